"""Transforms of real fields that are even along some periodic axes, and kept on half of each."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from becalm._backends.base import Backend
from becalm._backends.fft.transform import Transform
from becalm._backends.kernels.pointwise import Array


def mirror_weights(size: int) -> Array:
    """How many of an axis's points each of its first size/2 + 1 stands for."""
    weights = np.full(size // 2 + 1, 2.0)
    weights[[0, -1]] = 1
    return weights


@lru_cache(maxsize=32)
def _cosines(size: int, inverse: bool) -> Array:
    """The Fourier transform of an even axis, from half its points to half its modes."""
    half = np.arange(size // 2 + 1)
    matrix = np.cos(2 * math.pi / size * (np.outer(half, half) % size)) * mirror_weights(size)
    return matrix / size if inverse else matrix


class EvenTransform(Transform):
    """A `Transform` of every axis. On halves this short, a dense matrix beats the FFT."""

    def __init__(
        self, backend: Backend, shape: Sequence[int], boundary: Sequence[str], even: Sequence[int]
    ) -> None:
        others = [axis for axis in range(len(shape)) if axis not in even]
        super().__init__(backend, shape, boundary, others, real=True)
        self._even = even
        self._there, self._back = (
            [backend.asarray(_cosines(shape[axis], inverse)) for axis in even]
            for inverse in (False, True)
        )

    def modes(self, axis: int) -> Array:
        if axis not in self._even:
            return super().modes(axis)
        return 2.0 * np.arange(self._shape[axis] // 2 + 1)

    def multiplicity(self, axis: int) -> Array:
        return (
            mirror_weights(self._shape[axis]) if axis in self._even else super().multiplicity(axis)
        )

    def forward(self, x: Array) -> Array:
        return super().forward(self._multiply(self._there, x))

    def inverse(self, x: Array, symbol: Array = None) -> Array:
        return self._multiply(self._back, super().inverse(x, symbol))

    def _multiply(self, matrices: Sequence[Array], x: Array) -> Array:
        for axis, matrix in zip(self._even, matrices, strict=True):
            x = self._backend.multiply_along(matrix, x, axis + 2)
        return x
