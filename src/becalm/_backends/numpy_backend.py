"""NumPy, with pointwise formulas in threaded blocks."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np

from becalm._backends.base import Backend
from becalm._backends.blas import one_blas_thread
from becalm._backends.kernels.blocks import ROW, SLAB, even_block, in_blocks, map_in_blocks, on_span
from becalm._backends.kernels.pointwise import Array, Mapped, Pass, PointwiseFormula

_BLOCK = 2**16  # points; the few temporaries of a formula then fit a core's cache
_vecdot: Any = np.vecdot  # whose stubs lack keepdims


def _sum(a: Array, b: Array | None) -> Array:
    if b is None:
        return np.add.reduce(a, 2, keepdims=True)
    if a.size == b.size == a.shape[2]:
        return _vecdot(a, b)[0, 0].real
    return _vecdot(a, b, keepdims=True).real


def _as_numbers(values: Sequence[Array]) -> list[Array]:
    return [value if value.ndim else np.array(value, ndmin=3) for value in values]


class NumPyBackend(Backend):
    default_fft = "scipy"

    def running(self, recording: bool = False) -> AbstractContextManager[object]:
        return one_blas_thread()

    def one_core(self) -> Self | None:
        """A named FFT may share its plans, and ranks must all keep to one order."""
        usable = self.threads > 1 and self.named_fft is None and self.ranks.size == 1
        return type(self)(*self._arguments(1)) if usable else None

    def asarray(self, values: Array) -> Array:
        if type(values) is np.ndarray and values.dtype == self.dtype and values.flags.c_contiguous:
            return values
        return super().asarray(values)

    def _upload(self, values: Array) -> Array:
        return values

    def scalar(self, array: Array) -> Array:
        return array.flat[0]

    def contiguous(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def to_host(self, array: Array) -> Array:
        return np.asarray(array)

    def fetch(self, *numbers: Array) -> Array:
        return np.concatenate(numbers, axis=1, dtype=float).reshape(len(numbers[0]), -1).T

    def gather(self, array: Array, indices: Array) -> Array:
        return array.take(indices, axis=-1)

    def unstack(self, array: Array) -> list[Array]:
        return list(array)

    def reshape(self, array: Array, shape: Sequence[int]) -> Array:
        return array.reshape(shape)

    def is_one_block(self, field: Array) -> bool:
        return bool(field.shape[2] <= 2 * _BLOCK)

    def field(self, formula: Callable[..., Array], fields: Sequence[Array]) -> Array:
        if fields[0].shape[2] <= 2 * _BLOCK:
            return formula(*fields)
        return super().field(formula, fields)

    def update(self, formula: Callable[..., Array], fields: Sequence[Array]) -> Array:
        first = fields[0]
        if first.size < SLAB:
            return formula(*fields)
        found, length = np.empty(first.shape, first.dtype), first.shape[2]

        def work(span: slice) -> None:
            found[..., span] = on_span(span, formula, fields)

        in_blocks(work, length, even_block(length, first.size, self.threads), self.threads)
        return found

    def turned(self, field: Array, rate: Array, time: Any) -> Array:
        """By the tangent of half the angle: NumPy has that in SIMD, but not a double's sine."""
        tangent = rate * (0.5 * time)
        np.tan(tangent, out=tangent)
        scale = tangent * tangent
        scale += 1
        np.divide(2, scale, out=scale)
        phase = np.empty(tangent.shape, field.dtype)
        np.subtract(scale, 1, out=phase.real)
        np.multiply(scale, tangent, out=phase.imag)
        return np.multiply(field, phase, out=phase if phase.shape == field.shape else None)

    def derive(self, formula: Callable[..., Sequence[Array]], *numbers: Array) -> Sequence[Array]:
        return _as_numbers(formula(*[n[0, 0, 0] if n.size == 1 else n for n in numbers]))

    def map(self, formula: PointwiseFormula, fields: Sequence[Array], weight: float) -> Mapped:
        """The sums of a lone gas are scalars until the end, at a tenth of an array's overhead."""
        if fields[0].shape[2] > 2 * _BLOCK or self.ranks.size > 1:
            return super().map(formula, fields, weight)
        results, dots, maxima, then = formula(*fields)
        sums = [weight * _sum(a, b) for a, b in dots]
        maxima = maxima and list(map(self.greatest, maxima))
        if then:
            return Mapped(results, _as_numbers(then(*sums, *maxima)), ())
        return Mapped(results, _as_numbers(sums), maxima)

    def _in_blocks(self, formula: PointwiseFormula, fields: Sequence[Array]) -> Mapped:
        return map_in_blocks(
            np, lambda *blocks: self._reduce(formula(*blocks)), fields, _BLOCK, self.threads
        )

    def _reduce(self, wanted: Pass) -> Mapped:
        sums = [
            np.add.reduce(a, 2, keepdims=True) if b is None else _vecdot(a, b, keepdims=True).real
            for a, b in wanted.dots
        ]
        return Mapped(
            wanted.fields, sums, wanted.maxima and list(map(self.greatest, wanted.maxima))
        )

    def greatest(self, field: Array) -> Array:
        return np.maximum.reduce(field, (1, 2), keepdims=True)

    def _dot(self, a: Array, b: Array) -> Array:
        if a.shape[2] <= 2 * _BLOCK:
            return _vecdot(a, b, keepdims=True).real
        return self._in_blocks(lambda a, b: Pass(dots=[(a, b)]), (a, b)).sums[0]

    def products(self, rows: Array, vector: Array) -> Array:
        if (length := vector.shape[2]) <= 4 * _BLOCK:
            return self.ranks.sum(vector @ rows.mT)
        partial = in_blocks(
            lambda span: vector[..., span] @ rows[..., span].mT, length, 2 * _BLOCK, self.threads
        )
        return self.ranks.sum(np.sum(partial, axis=0))

    def gram(self, rows: Array, others: Array) -> Array:
        if (length := rows.shape[1]) <= _BLOCK:
            return super().gram(rows, others)
        partial = in_blocks(
            lambda span: rows[:, span] @ others[:, span].T, length, _BLOCK // 8, self.threads
        )
        return self.ranks.sum(np.sum(partial, axis=0))

    def mixed(self, matrix: Array, rows: Array) -> Array:
        if (length := rows.shape[1]) <= _BLOCK:
            return matrix @ rows
        found = np.empty((len(matrix), length), rows.dtype)

        def work(span: slice) -> None:
            np.matmul(matrix, rows[:, span], out=found[:, span])

        in_blocks(work, length, _BLOCK // 8, self.threads)
        return found

    def store_pair(
        self, steps: Array, changes: Array, row: int, step: Array, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        steps[:, row : row + 1] = step
        change = np.subtract(before, after, out=changes[:, row : row + 1])
        return steps, changes, self.products(step, change)

    def combination(self, vector: Array, weights: Array, rows: Array) -> Array:
        if (length := vector.shape[2]) <= 4 * _BLOCK:
            return super().combination(vector, weights, rows)
        total, product = np.empty_like(vector), np.multiply if rows.shape[1] == 1 else np.matmul

        def work(span: slice) -> None:
            np.add(vector[..., span], product(weights, rows[..., span]), out=total[..., span])

        in_blocks(work, length, _BLOCK, self.threads)
        return total

    def scale(self, array: Array, factor: Array) -> Array:
        if array.size <= 4 * _BLOCK:
            if array.flags.c_contiguous:
                return np.multiply(array, factor, out=array)
            with np.errstate():  # which also restores the size of the buffer
                np.setbufsize(ROW)
                return np.multiply(array, factor, out=array)
        factor = np.broadcast_to(factor, array.shape)

        def work(rows: slice) -> None:
            array[:, :, rows] *= factor[:, :, rows]

        rows = array.shape[2]
        in_blocks(work, rows, -(-rows // self.threads), self.threads)
        return array

    def real_vector(self, field: Array) -> Array:
        return np.ascontiguousarray(field).reshape(len(field), 1, -1).view(self.dtype)

    def from_real_vector(self, vector: Array, like: Array) -> Array:
        return vector.view(like.dtype).reshape(like.shape)
