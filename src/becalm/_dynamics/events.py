"""Where fields switch, and where they change too fast for long steps to see it.

A step sees its fields only at its stages, so no estimate of its error could show a pulse that falls
between them. The fields are therefore read in advance, at equal intervals over the whole run.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable

from becalm._backends import Array, host
from becalm._errors import InputError

Signals = Callable[[float], Array]

_INTERVALS = 2048  # so that a pulse of a thousandth of the run holds two readings
_ORDER = 8  # of the differences, which vanish for what a step of six readings follows
_SPAN = 6
_FAINT = 1e-7  # of a signal's range; in a thousandth of the run, that is below any tolerance
_NOISE = 1e3  # round-offs of a signal, after its eighth difference has grown them by about 100
_MOST_SWITCHES = 1000
_SUDDEN = 4  # halvings that a change must outlast, to count as a switch
SINGLE = 2.0**-23
CLOSE = 2.0**-44  # of the run: times that are one, and how far within a span its fields are read


def _readings(signals: Signals, end: float) -> tuple[Array, Array]:
    """The times, and the signals at each."""
    times = host.linspace(0, end, _INTERVALS + 1)
    times[[0, -1]] += CLOSE * end * host.array([1, -1])
    return times, host.array([signals(t) for t in times.tolist()])


def digest(signals: Signals, end: float) -> list[float]:
    """A few numbers that tell one dependence on t from another, be it only by a pulse."""
    values = _readings(signals, end)[1]
    weights = 1.5 + host.cos(host.arange(len(values)) ** 2.0)
    parts = host.array_split(weights[:, None] * values, 64)
    found: list[float] = host.ravel([part.sum(axis=0) for part in parts]).tolist()
    return found


def glances(end: float) -> list[float]:
    """A few times that cover a run, and that no period of a drive can match."""
    return [0.0, *(end * (n * 0.5**0.5 % 1) for n in range(1, 16)), end]


def _rounding(values: Array) -> Array:
    """The noise of signals that were worked out in single precision, and 0 for the others.

    Its higher differences grow, while those of a signal that the readings follow fall.
    """
    lower = abs(host.diff(values, _ORDER - 2, axis=0))[1:-1]
    higher, size = abs(host.diff(values, _ORDER, axis=0)), abs(values).max(axis=0)
    is_noise = (higher > lower) & (higher > 1e-10 * size) & (higher < 10 * _NOISE * SINGLE * size)
    return host.where(is_noise.sum(axis=0) > _INTERVALS // 32, _NOISE * SINGLE * size, 0.0)


class Events:
    """The `switches` are the jumps and kinks, on which steps must end."""

    def __init__(self, end: float) -> None:
        self.switches: list[float] = []
        self.are_rounded = False  # whether some field has only single precision
        self._end, self._longest = end, host.full(_INTERVALS, math.inf)

    def next_switch(self, time: float, until: float) -> float:
        """The first one between these times, or else the later time."""
        margin = CLOSE * self._end / 2
        place = bisect_right(self.switches, time + margin)
        found = self.switches[place] if place < len(self.switches) else until
        return found if found < until - margin else until

    def longest_step(self, time: float, size: float) -> float:
        """The given size, or less if a step of it would reach into a fast change."""
        spacing = self._end / _INTERVALS
        first = min(int(time / spacing), _INTERVALS - 1)
        limits = self._longest[first : math.ceil(min(time + size, self._end) / spacing) + 1]
        distances = (first + host.arange(len(limits))) * spacing - time
        return min(size, float(host.maximum(limits, distances).min()))

    def scan(self, signals: Signals, eps: float) -> None:
        """`eps` is the precision of the signals."""
        times, values = _readings(signals, self._end)
        rounding = _rounding(values)
        noise = host.maximum(_NOISE * eps * abs(values).max(axis=0) + 1e-300, rounding)
        self.are_rounded = bool(rounding.any())
        threshold = noise + _FAINT * host.ptp(values, axis=0)
        rough = (abs(host.diff(values, _ORDER, axis=0)) > threshold).any(axis=1)
        search = _Search(lambda t: signals(t) / noise, self._end, self.switches)
        for first in range(0, _INTERVALS - _ORDER + 1, _ORDER // 2):
            if rough[first]:
                search.within(float(times[first]), float(times[first + _ORDER]))
        self._limit(host.searchsorted(self.switches, times), values / threshold)

    def _limit(self, spans: Array, values: Array) -> None:
        """`spans` tells which two switches each reading lies between."""
        stride = 1
        while _ORDER * stride <= _INTERVALS:
            differences, width = values, _ORDER * stride
            for _ in range(_ORDER):
                differences = differences[stride:] - differences[:-stride]
            rough = (abs(differences) > 1).any(axis=1) & (spans[width:] == spans[:-width])
            covered = host.convolve(rough, host.ones(width)) > 0
            limit = _SPAN * stride * self._end / _INTERVALS
            self._longest[covered] = self._longest[covered].clip(max=limit)
            stride *= 2


class _Search:
    """Follows the greatest fourth difference into ever shorter windows (Pachón et al., 2010).

    With each halving it falls by 16 where a signal is smooth, by 2 at a kink, and not at a jump.
    The signals are in units of their noise.
    """

    def __init__(self, signals: Signals, end: float, found: list[float]) -> None:
        self._signals, self._end, self._found = signals, end, found
        self._widths: dict[float, float] = {}

    def within(self, start: float, stop: float) -> None:
        pending = [(start, stop)]
        while pending:
            start, stop = pending.pop()
            place = bisect_left(self._found, start)
            known = self._found[place] if place < len(self._found) else math.inf
            if stop - start < 16 * CLOSE * self._end:
                continue
            if (switch := known if known <= stop else self._zoom(start, stop)) is not None:
                width = self._widths[switch]
                pending += [(start, switch - width), (switch + width, stop)]

    def _zoom(self, start: float, stop: float) -> float | None:
        times = host.linspace(start, stop, 9)
        values, sizes = host.array([self._signals(t) for t in times.tolist()]), []
        while times[-1] - times[0] > CLOSE * self._end / 4:
            differences = abs(host.diff(values, 4, axis=0)).max(axis=1)
            sizes.append(differences.max())
            if sizes[-1] < 1 or (len(sizes) > 2 and sizes[-1] < sizes[-3] / 100):
                break
            first = int(differences.argmax())
            times, kept = (
                host.linspace(times[first], times[first + 4], 9),
                values[first : first + 5],
            )
            values = host.repeat(kept, 2, axis=0)[:-1]
            values[1::2] = [self._signals(t) for t in times[1::2].tolist()]
        if len(sizes) <= _SUDDEN:
            return None
        if len(self._found) == _MOST_SWITCHES:
            raise InputError(
                f"the fields jump or kink more than {_MOST_SWITCHES} times by t = {times[4]:g}, as "
                "a moving sharp edge does at each point that it passes: smooth them, or give dt"
            )
        insort(self._found, switch := float(times[4]))
        self._widths[switch] = max(float(times[-1] - times[0]), CLOSE * self._end)
        return switch
