"""CuPy, on a CUDA device."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import cupy

from becalm._backends.base import Backend
from becalm._backends.cuda import copies, matrices
from becalm._backends.cuda.fft import CuPyFFT
from becalm._backends.cuda.fusion import fused_map
from becalm._backends.cuda.workspace import kept
from becalm._backends.fft.providers import FFT
from becalm._backends.kernels.pointwise import Array, Mapped, Pass, PointwiseFormula
from becalm._backends.kernels.tracing import SYMBOLS, Symbol
from becalm._errors import InputError

_SMALL_TABLE = 2**16  # bytes; up to this, an upload costs its wait for the device and little else

_SCALE = cupy.ElementwiseKernel("R factor, float64 gain", "T x", "x *= factor * R(gain)", "scale")
_COMBINE = cupy.ElementwiseKernel(
    "raw T vector, raw T weights, raw T rows, int64 count, int64 length",
    "T total",
    """
    const long long item = i / length, first = item * count * length + i % length;
    T sum = 0;
    for (long long n = 0; n < count; ++n)
      sum += weights[item * count + n] * rows[first + n * length];
    total = vector[i] + sum;
    """,
    "combination",
)


class CuPyBackend(Backend):
    default_fft = "cupy"
    fuses = True

    def devices(self) -> list[Any]:
        # CuPy imports without a driver, and this is the one question that it can then answer.
        if not cupy.is_available():
            return []
        return [f"cuda:{index}" for index in range(cupy.cuda.runtime.getDeviceCount())]

    def _find_device(self, device: object) -> Any:
        devices = self.devices()
        if not devices:
            raise InputError(
                "backend 'cupy' cannot run: no CUDA device was found. Check the driver with "
                "nvidia-smi, or use backend 'numpy'."
            )
        if isinstance(device, cupy.cuda.Device):
            return device
        if device in (None, "cuda"):
            return cupy.cuda.Device()
        index = str(device).removeprefix("cuda:")
        if f"cuda:{index}" not in devices:
            raise InputError(f"device must be one of {', '.join(devices)}, got {device!r}")
        return cupy.cuda.Device(int(index))

    def _arguments(self, threads: int | None) -> tuple[Any, ...]:
        namespace, device, *rest = super()._arguments(threads)
        return namespace, device.id, *rest

    @property
    def largest_batch(self) -> float:
        return math.inf

    def free_memory(self) -> int:
        with self.device:
            return int(self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes())

    def running(self, recording: bool = False) -> AbstractContextManager[object]:
        current: AbstractContextManager[object] = cupy.cuda.Device(self.device.id)
        return current

    # Moving data

    def _upload(self, values: Array) -> Array:
        """A small table that was sent before is copied on the device, which nothing waits for."""
        if not 0 < values.nbytes <= _SMALL_TABLE:
            return super()._upload(values)
        with self.running():
            table = kept((values.dtype, values.tobytes()), lambda: cupy.asarray(values))
            own = cupy.empty(values.shape, values.dtype)
            own.data.copy_from_device_async(table.data, values.nbytes)
        return own

    def to_host(self, array: Array) -> Array:
        return cupy.asnumpy(array)

    def _beside(self, arrays: Sequence[Array]) -> Array:
        alike = len({(array.dtype, len(array), array.shape[2:]) for array in arrays}) == 1
        if len(arrays) > 1 and alike and all(map(copies.has_plain_rows, arrays)):
            return copies.concatenate(arrays, axis=1)
        return super()._beside(arrays)

    def padded(self, array: Array, axes: Sequence[int]) -> Array:
        shape = [2 * n if axis in axes else n for axis, n in enumerate(array.shape)]
        return self.assign(self.zeros(shape, like=array), tuple(map(slice, array.shape)), array)

    # Each of the rest is a single launch.

    def namespace(self, value: Array) -> Any:
        return SYMBOLS if type(value) is Symbol else self.xp

    def field(self, formula: Callable[..., Array], fields: Sequence[Array]) -> Array:
        return self.map(lambda *f: Pass([formula(*f)]), fields, 1.0).fields[0]

    def derive(self, formula: Callable[..., Sequence[Array]], *numbers: Array) -> Sequence[Array]:
        return self.map(lambda *n: Pass(formula(*n)), numbers, 1.0).fields

    def map(self, formula: PointwiseFormula, fields: Sequence[Array], weight: float) -> Mapped:
        return fused_map(formula, fields, weight) or super().map(formula, fields, weight)

    def dot(self, a: Array, b: Array, weight: float = 1.0) -> Array:
        return self.map(lambda a, b: Pass(dots=[(a, b)]), (a, b), weight).sums[0]

    def products(self, rows: Array, vector: Array) -> Array:
        return self.dot(rows, vector).mT

    def from_products(
        self,
        rows: Array,
        used: int,
        vector: Array,
        formula: Callable[..., Sequence[Array]],
        *numbers: Array,
    ) -> Sequence[Array]:
        def with_products(rows: Array, vector: Array, *numbers: Array) -> Pass:
            return Pass(dots=[(rows, vector)], then=lambda sums: formula(sums, *numbers))

        return self.map(with_products, (rows, vector, *numbers), 1.0).sums

    def store_pair(
        self, steps: Array, changes: Array, row: int, step: Array, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        def formula(step: Array, before: Array, after: Array) -> Pass:
            return Pass([step, change := before - after], [(step, change)])

        rows = steps[:, row : row + 1], changes[:, row : row + 1]
        if stored := fused_map(formula, (step, before, after), 1.0, into=rows):
            return steps, changes, stored.sums[0]
        return super().store_pair(steps, changes, row, step, before, after)

    def combination(self, vector: Array, weights: Array, rows: Array) -> Array:
        return _COMBINE(
            vector, weights, rows, *rows.shape[1:], cupy.empty(vector.shape, rows.dtype)
        )

    def scale_spectrum(self, spectrum: Array, symbol: Array, length: int) -> tuple[Array, FFT]:
        if isinstance(self.fft, CuPyFFT) and getattr(symbol, "dtype", None) == self.dtype:
            return _SCALE(symbol, 1 / length, spectrum), self.fft.unscaled
        return super().scale_spectrum(spectrum, symbol, length)

    def multiply_along(self, matrix: Array, array: Array, axis: int) -> Array:
        return matrices.multiply_along(matrix, array, axis)

    def real_vector(self, field: Array) -> Array:
        return cupy.ascontiguousarray(field).reshape(len(field), 1, -1).view(self.dtype)

    def from_real_vector(self, vector: Array, like: Array) -> Array:
        return vector.view(like.dtype).reshape(like.shape)
