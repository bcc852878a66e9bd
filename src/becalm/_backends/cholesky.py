"""Inverses of symmetric matrices that may not be quite positive, on the host.

Each is that of A + s, where the shift s starts from a least value, and is raised until half of it
would make A positive.
"""

import numpy as np

from becalm._backends.blas import one_blas_thread
from becalm._backends.kernels.pointwise import Array


def shifted_inverse(matrix: Array, least: float) -> tuple[Array, float]:
    """The inverse of a small matrix, and the shift."""
    from scipy.linalg.lapack import dpotrf, dpotri

    identity, shift = np.eye(len(matrix)), least
    with one_blas_thread():
        while np.isfinite(shift) and dpotrf(matrix + shift / 2 * identity)[1]:
            shift *= 4
        upper = dpotri(dpotrf(matrix + shift * identity)[0])[0]
    return upper + np.triu(upper, 1).T, shift


def banded_factor(bands: Array, diagonal: Array, least: float) -> Array:
    """The Cholesky factor of a banded matrix plus a diagonal.

    Both it and `bands` have a row for each unknown: its entries from the diagonal onwards.
    """
    from scipy.linalg.lapack import dpbtrf

    matrix, diagonal, shift = bands.copy().T, bands[:, 0] + diagonal, least
    matrix[0] = diagonal + shift / 2
    while np.isfinite(shift) and dpbtrf(matrix, lower=1)[1]:
        shift *= 4
        matrix[0] = diagonal + shift / 2
    matrix[0] += shift / 2
    return dpbtrf(matrix, lower=1, overwrite_ab=1)[0].T


def banded_solve(factors: Array, vectors: Array) -> Array:
    """With a factor for each real vector along the last axis."""
    from scipy.linalg.lapack import dpbtrs

    solution = dpbtrs(factors.reshape(-1, factors.shape[-1]).T, vectors.ravel(), lower=1)[0]
    return solution.reshape(vectors.shape)
