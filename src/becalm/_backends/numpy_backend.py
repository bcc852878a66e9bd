"""NumPy, with pointwise formulas in threaded blocks, fused by Numba where that is installed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from becalm._backends.base import Backend
from becalm._backends.kernels.blocks import in_blocks, map_in_blocks
from becalm._backends.kernels.fusion import fused_map, fusion_pays
from becalm._backends.kernels.pointwise import Array, Mapped, Pass, PointwiseFormula
from becalm._backends.settings import BorrowedSetting

_BLOCK = 2**16


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _limit_blas(threads: int) -> Callable[[], object]:
    restore: Callable[[], object] = _blas().limit(limits=threads).restore_original_limits
    return restore


_BLAS_THREADS = BorrowedSetting(_limit_blas)


class NumPyBackend(Backend):
    default_fft = "scipy"

    def running(self, recording: bool = False) -> AbstractContextManager[object]:
        # Idle BLAS threads spin, and would take the cores from the FFT's threads and from ours.
        return _BLAS_THREADS.set_to(1)

    def _upload(self, values: Array) -> Array:
        return values

    def scalar(self, array: Array) -> Array:
        return array.flat[0]

    def contiguous(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def to_host(self, array: Array) -> Array:
        return np.asarray(array)

    def fetch(self, *vectors: Array) -> list[float]:
        numbers: list[float] = np.concatenate(vectors).tolist()
        return numbers

    def assign_difference(self, matrix: Array, row: int, a: Array, b: Array) -> Array:
        np.subtract(a, b, out=matrix[row])
        return matrix

    def _evaluate(self, formula: PointwiseFormula, fields: Sequence[Array]) -> Mapped:
        if fields[0].shape[1] <= 2 * _BLOCK:
            return self._reduce(formula(*fields))
        if fusion_pays(fields[0].size * self.ranks.size, self.long_run):
            fused = fused_map(formula, fields, self.threads)
            if fused is not None:
                return fused
        return map_in_blocks(
            np, lambda *blocks: self._reduce(formula(*blocks)), fields, _BLOCK, self.threads
        )

    def _reduce(self, wanted: Pass) -> Mapped:
        sums = [a.sum(axis=1) if b is None else np.vecdot(a, b).real for a, b in wanted.dots]
        return Mapped(wanted.fields, sums, [a.max().reshape(1) for a in wanted.maxima])

    def _dot(self, a: Array, b: Array) -> Array:
        if a.shape[1] <= 2 * _BLOCK:
            return np.vecdot(a, b).real
        return self._evaluate(lambda a, b: Pass(dots=[(a, b)]), (a, b)).sums[0]

    def products(self, rows: Array, vector: Array) -> Array:
        if vector.size <= 4 * _BLOCK:
            return self.ranks.sum(rows @ vector)
        partial = in_blocks(lambda s: rows[:, s] @ vector[s], vector.size, 2 * _BLOCK, self.threads)
        return self.ranks.sum(np.sum(partial, axis=0))

    def combination(self, vector: Array, weights: Array, rows: Array) -> Array:
        if vector.size <= 4 * _BLOCK:
            return vector + np.dot(weights, rows)
        total = np.empty_like(vector)

        def work(span: slice) -> None:
            added = weights[0] * rows[0, span] if len(rows) == 1 else weights @ rows[:, span]
            np.add(vector[span], added, out=total[span])

        in_blocks(work, vector.size, _BLOCK, self.threads)
        return total

    def scale(self, array: Array, factor: Array) -> Array:
        if array.size <= 4 * _BLOCK:
            return np.multiply(array, factor, out=array)
        factor = np.broadcast_to(factor, array.shape)

        def work(rows: slice) -> None:
            array[:, rows] *= factor[:, rows]

        rows = array.shape[1]
        in_blocks(work, rows, -(-rows // self.threads), self.threads)
        return array

    def real_vector(self, field: Array) -> Array:
        return np.ascontiguousarray(field).reshape(-1).view(self.dtype)

    def from_real_vector(self, vector: Array, like: Array) -> Array:
        return vector.view(like.dtype).reshape(like.shape)
