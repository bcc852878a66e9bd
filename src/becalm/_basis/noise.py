"""Fields that change from point to point, as white noise does."""

import math
from collections.abc import Callable

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes, Multiplier

_LINES = 61  # of the grid on which to look
# Σ|second differences| over Σ|first differences|: 1.7 for white noise, 2 sin(kh/2) for a wave, and
# near 0 for a trap.
_ROUGH = 0.5
# A step is rough too. But noise turns between rising and falling at 2/3 of its points.
_TURNS = 0.1


def is_noisy(basis: Basis, field: Array) -> Array:
    """For each item, on the host."""
    length = basis.local_shape[-1]
    if length < 3:
        return basis.read(0 * field[:, :1, :1]) > 0
    lines = basis.backend.reshape(field, (field.shape[0], -1, length))
    lines = lines[:, :: -(-lines.shape[1] // _LINES), :]
    steps = lines[..., 1:] - lines[..., :-1]
    before, after = steps[..., :-1], steps[..., 1:]
    turns = basis.xp.astype((before > 0) & (after < 0) | (before < 0) & (after > 0), field.dtype)
    entries = abs(steps), abs(after - before), turns, basis.xp.ones_like(turns)
    sums = (basis.xp.sum(entry, axis=(1, 2), keepdims=True) for entry in entries)
    first, second, turned, points = basis.backend.fetch(*map(basis.backend.ranks.sum, sums))
    return (second > _ROUGH * first) & (turned > _TURNS * points)


def smoothed(basis: Basis, field: Array, ground: Array, smooth: Callable[[Array], Array]) -> Array:
    """What rises above `ground` by more than any wave can climb is a wall, and stays sharp."""
    ceiling = ground + basis.highest_kinetic
    low = basis.xp.where(field < ceiling, field, ceiling)
    return smooth(low) + (field - low)


def band_limited(field: Array, source: Basis, target: Basis) -> Array:
    """The field without the waves that the target's grid would take for longer ones."""

    def passed(modes: Modes) -> Array:
        spacings = zip(modes.k, source.grid.spacing, target.grid.spacing, strict=True)
        kept = [
            source.xp.astype(abs(k) * h < math.pi + (h == own), k.dtype) for k, own, h in spacings
        ]
        return math.prod(kept)

    least = -source.largest(lambda v: -v, field)
    return smoothed(source, field, least, Multiplier(source, passed))
