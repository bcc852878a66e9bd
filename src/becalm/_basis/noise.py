"""Fields that change from point to point, as white noise does."""

import math

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes, Multiplier

_LINES = 61  # of the grid on which to look; enough to find noise that covers 2% of it
# Σ|second differences| over Σ|first differences|: 1.7 for white noise, 2 sin(kh/2) for a wave, and
# near 0 for a trap. Treating a smooth field as noisy costs a transform, and nothing else.
_NOISY = 0.5


def is_noisy(basis: Basis, field: Array) -> Array:
    """For each item, on the host."""
    length = basis.local_shape[-1]
    if length < 3:
        return basis.read(0 * field[:, :1, :1]) > 0
    lines = basis.backend.reshape(field, (field.shape[0], -1, length))
    lines = lines[:, :: -(-lines.shape[1] // _LINES), :]
    steps = lines[..., 1:] - lines[..., :-1]
    sums = (
        basis.xp.sum(abs(d), axis=(1, 2), keepdims=True)
        for d in (steps, steps[..., 1:] - steps[..., :-1])
    )
    first, second = basis.backend.fetch(*map(basis.backend.ranks.sum, sums))
    return second > _NOISY * first


def band_limited(field: Array, source: Basis, target: Basis) -> Array:
    """The field without the waves that the target's grid would take for longer ones."""

    def passed(modes: Modes) -> Array:
        spacings = zip(modes.k, source.grid.spacing, target.grid.spacing, strict=True)
        kept = [
            source.xp.astype(abs(k) * h < math.pi + (h == own), k.dtype) for k, own, h in spacings
        ]
        return math.prod(kept)

    return Multiplier(source, passed)(field)
