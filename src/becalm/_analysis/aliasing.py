"""Features of a potential that fall between the grid's points, of which the state shows no sign.

A formula or a function can be sampled there. A quick look finds where it differs from what its
values on the grid imply, and only then is the effect on the energy worked out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from becalm._backends import Array, Pass, tiny
from becalm._basis.basis import Basis
from becalm._basis.resample import resample
from becalm._basis.spectral import Modes, Multiplier
from becalm._errors import ResolutionWarning
from becalm._model.grid import Grid, fast_size

# Of the energy scale. A kink such as |x| on an ordinary grid costs about this much.
_MATTERS = 1e-4
# Points along an axis, by dimension, for the quick look. They cost under a tenth of a small solve.
# As primes they keep in step with no grid, so no wave can hide from both.
_LOOK = {1: 2003, 2: 199, 3: 47}
_FINE = {1: 2**14, 2: 2**18, 3: 2**19}  # points in all, for the effect on the energy
# The gas cannot enter where V lies this many of the grid's highest kinetic energies above μ, so
# all such heights are alike. Greater ones would magnify the ripples of an interpolated state.
_WALL = 4

# V at the points of any basis, or None if it cannot be had there. The field is what to use for a
# component whose potential is an array.
Sampler = Callable[[Basis, Array], Array | None]


class Sampled(NamedTuple):
    """A batch of one."""

    sampler: Sampler
    potential: Array
    psi: Array
    mu: Array  # on the device
    scale: float


def aliasing_warning(basis: Basis, item: Sampled) -> Warning | None:
    probe = Basis(_probe_grid(basis.grid), basis.backend, basis.components)
    implied = resample(item.potential, basis, probe, spectral=False)
    if (values := item.sampler(probe, implied)) is None:
        return None
    if (
        probe.read(probe.largest(lambda a, b: abs(a - b), values, implied))[0]
        < _MATTERS * item.scale
    ):
        return None
    ceiling = item.mu + _WALL * basis.highest_kinetic
    values, implied = (_at_most(basis, field, ceiling) for field in (values, implied))
    density = abs(resample(basis.density(item.psi), basis, probe, spectral=False))
    misfit = abs(values - implied)
    # A well that reaches below μ may hold the gas, even if the state is far from it.
    well = basis.xp.minimum(item.mu - values, implied - values - item.scale)
    _, (bound,), (depth,) = probe.map(
        lambda density, misfit, well: Pass(
            dots=[(density, misfit * (1 + misfit / basis.highest_kinetic))], maxima=[well]
        ),
        *basis.xp.broadcast_arrays(density, misfit, well),
    )
    bound, depth = basis.backend.fetch(probe.total(bound), depth)[:, 0]
    if depth > 0:
        return _warning(basis.grid, "a well that the grid does not see, and that may hold the gas")
    matters = _MATTERS * item.scale
    if bound > matters and (effect := _effect(basis, item, ceiling)) > matters:
        return _warning(basis.grid, f"structure that changes the energy by about {effect:.1e}")
    return None


def _warning(grid: Grid, what: str) -> Warning:
    return ResolutionWarning(
        f"the grid is too coarse for the potential: between its points there is {what}. Try "
        f"shape={tuple(4 * n for n in grid.shape)}, or let accuracy=1e-6 choose the grid."
    )


def _probe_grid(grid: Grid) -> Grid:
    """It stays within the grid's outer points, since a trap is not smooth across the edge."""
    box = [(x[0] + (x[1] - x[0]) / math.pi, x[-1]) for x in grid.axes]
    size = _LOOK[grid.ndim]
    return Grid(box, [size + 4 * (n == size) for n in grid.shape])


def _at_most(basis: Basis, field: Array, ceiling: Array) -> Array:
    return basis.xp.where(field < ceiling, field, ceiling)


def _effect(basis: Basis, item: Sampled, ceiling: Array) -> float:
    """To second order in what the grid misses of V."""
    fine = basis.with_shape(_finer_shape(basis.grid.shape))
    values = item.sampler(fine, resample(item.potential, basis, fine, spectral=False))
    if values is None:
        return 0.0
    psi = resample(item.psi, basis, fine)
    seen, values = (_at_most(basis, field, ceiling) - item.mu for field in (item.potential, values))
    first = fine.inner(fine.density(psi), values) - basis.inner(basis.density(item.psi), seen)

    def beyond_the_grid(modes: Modes) -> Array:
        """The inverse of the kinetic energy, for the waves that the grid cannot hold."""
        beyond = sum(
            basis.xp.astype(abs(k) > math.pi / h, k.dtype)
            for k, h in zip(modes.k, basis.grid.spacing, strict=True)
        )
        return beyond / (beyond + tiny(beyond)) / (0.5 * modes.squared() + basis.lowest_kinetic)

    force = values * psi
    second = fine.inner(force, Multiplier(fine, beyond_the_grid)(force))
    return float(basis.read(abs(first) + second)[0])


def _finer_shape(shape: Sequence[int]) -> list[int]:
    """At least twice the points in all, and no multiple of the grid's, which would alias alike."""
    growth = max(_FINE[len(shape)] / math.prod(shape), 2) ** (1 / len(shape))
    sizes = [fast_size(growth * n) for n in shape]
    return [fast_size(m + 1) if m % n == 0 else m for m, n in zip(sizes, shape, strict=True)]
