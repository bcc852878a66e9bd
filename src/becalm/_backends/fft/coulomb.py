"""The Fourier transform of 1/(4πr), cut off outside a box of any aspect ratio.

1/(4πr) is the integral of the heat kernel over all times t. The heat kernel is a product over the
axes, and so is its cut-off transform, which has a closed form. The trapezoidal rule in log t
converges geometrically, and reaches round-off at this step.
"""

from collections.abc import Sequence

import numpy as np

from becalm._backends.base import Backend
from becalm._backends.kernels.pointwise import Array

_STEP = 0.25


def truncated_coulomb(backend: Backend, waves: Sequence[Array], reach: Sequence[float]) -> Array:
    """On the product of three host vectors of wavenumbers, cut off beyond ±reach on each axis."""
    # A table of times that ignores the wavenumbers is the same on every rank.
    times = np.exp(
        np.arange(np.log(1e-22 * min(reach) ** 2), np.log(1e28 * max(reach) ** 2), _STEP)
    )
    first, second, third = (_heat(k, times, size) for k, size in zip(waves, reach, strict=True))
    return backend.outer_sum(first * (_STEP * times), second, third)


def _heat(waves: Array, times: Array, reach: float) -> Array:
    """The transform of the 1D heat kernel over (−reach, reach), for each wavenumber and time."""
    from scipy.special import wofz

    k, root = waves[:, None], np.sqrt(times)
    edge = reach / (2 * root)
    with np.errstate(under="ignore"):
        beyond = np.exp(-(edge**2) - 1j * k * reach) * wofz(1j * edge - k * root)
        values = np.exp(-((k * root) ** 2)) - beyond.real
    return np.where(abs(values) < 1e-80, 0.0, values)  # products that underflow are slow
