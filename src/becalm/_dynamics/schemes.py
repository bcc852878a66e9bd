"""Splitting methods: in what order the parts act, for how long, and at what times."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from becalm._algorithms.sphere import Sphere
from becalm._backends import Array
from becalm._dynamics.flows import Parts
from becalm._dynamics.norms import restored


def _symmetric(*half: float) -> tuple[float, ...]:
    """The first half of b₁ a₁ b₂ …, less its last two entries, which make each sum 1."""
    others, middle = half[len(half) % 2 :: 2], half[1 - len(half) % 2 :: 2]
    first = (*half, 0.5 - sum(others))
    return (*first, 1 - 2 * sum(middle), *first[::-1])


class Scheme(NamedTuple):
    """The times of two parts in turn. With `counts`, steps of those numbers are extrapolated."""

    order: int
    times: Sequence[float]
    counts: Sequence[int] = (1,)


STRANG = Scheme(2, (0.5, 1.0, 0.5))
# SRKN₁₁ᵇ of Blanes and Moan, J. Comput. Appl. Math. 142 (2002). It has order 6 for a kinetic energy
# and a phase, and order 4 for any parts.
BLANES_MOAN = Scheme(
    6,
    _symmetric(
        *(0.0414649985182624, 0.123229775946271, 0.198128671918067, 0.290553797799558),
        *(-0.0400061921041533, -0.127049212625417, 0.0752539843015807, -0.246331761062075),
        *(-0.0115113874206879, 0.357208872795928),
    ),
)
# A splitting of an order above 2 has steps backwards, which damping cannot take.
EXTRAPOLATED = Scheme(5, STRANG.times, (1, 2, 3))


class Stage(NamedTuple):
    part: int
    share: float  # of a step
    time: float  # in steps


def stages(times: Sequence[float], pointwise: int, spatial: int) -> list[Stage]:
    """Of one step. More than two parts act forwards and backwards in turn (McLachlan, 1995).

    The clock stands between the pointwise parts and the others, so that the order is kept where
    either depends on t.
    """
    found: list[Stage] = []
    shares = accumulate(times[:-1], lambda before, time: time - before)
    clock, order = 0.0, [*range(pointwise), None, *range(pointwise, pointwise + spatial)]
    for turn, share in enumerate(shares):
        for part in order[:: -1 if turn % 2 else 1]:
            if part is None:
                clock += share
            elif found and found[-1].part == part:
                found[-1] = found[-1]._replace(share=found[-1].share + share)
            else:
                found.append(Stage(part, share, clock))
    return found


class Splitting:
    def __init__(self, kept: Sphere, parts: Parts, scheme: Scheme, margin: float) -> None:
        """Fields are read at least `margin` within a span, on whose ends they may jump."""
        self.order, self._kept, self._margin = scheme.order, kept, margin
        self._flows = [*parts.pointwise, *parts.spatial]
        self._stages = stages(scheme.times, len(parts.pointwise), len(parts.spatial))
        self._weights = {n: _weight(n, scheme.counts) for n in scheme.counts}

    def __call__(self, psi: Array, start: float, span: float, count: int) -> Array:
        """The state after a span of time, in so many equal steps.

        Round-off moves the norm steadily, as the same factors come again and again. Left alone,
        that would shift μ, and so give the phase an error that grows as t².
        """
        if len(self._weights) == 1:
            return restored(self._kept, self._composed(psi, start, span, count))
        basis, size = self._kept.space, span / count
        for step in range(count):
            total = 0 * psi
            for n, weight in self._weights.items():
                total = basis.plus(total, weight, self._composed(psi, start + step * size, size, n))
            psi = restored(self._kept, total)
        return psi

    def _composed(self, psi: Array, start: float, span: float, count: int) -> Array:
        size, margin = span / count, min(self._margin, span / 2)
        for part, share, steps in self._merged(count):
            time = start + min(max(steps * size, margin), span - margin)
            psi = self._flows[part](psi, share * size, time)
        return psi

    def _merged(self, count: int) -> Iterator[tuple[int, float, float]]:
        """Each step ends with the stage that the next begins with."""
        first, *inner, last = self._stages
        yield first
        for step in range(count):
            for part, share, time in inner:
                yield part, share, step + time
            yield last.part, last.share + first.share * (step + 1 < count), step + 1.0


def _weight(count: int, counts: Sequence[int]) -> float:
    """In Richardson's extrapolation of a symmetric method."""
    weight = 1.0
    for other in set(counts) - {count}:
        weight *= count**2 / (count**2 - other**2)
    return weight
