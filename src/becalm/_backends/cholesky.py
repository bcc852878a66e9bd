"""The inverse of a small symmetric matrix that may not be quite positive, on the host."""

import numpy as np

from becalm._backends.kernels.pointwise import Array


def shifted_inverse(matrix: Array, least: float) -> tuple[Array, float]:
    """(A + s)⁻¹ and s. The shift is `least`, raised until half of it would make A positive."""
    from scipy.linalg.lapack import dpotrf, dpotri

    identity, shift = np.eye(len(matrix)), least
    while np.isfinite(shift) and dpotrf(matrix + shift / 2 * identity)[1]:
        shift *= 4
    upper = dpotri(dpotrf(matrix + shift * identity)[0])[0]
    return upper + np.triu(upper, 1).T, shift
