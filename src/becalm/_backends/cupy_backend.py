"""CuPy, on a CUDA device."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import cupy

from becalm._backends.base import Backend
from becalm._backends.cuda import copies, matrices
from becalm._backends.cuda.fft import CuPyFFT
from becalm._backends.cuda.fusion import fused_map, fused_on_grid
from becalm._backends.cuda.workspace import kept
from becalm._backends.fft.providers import FFT
from becalm._backends.kernels.pointwise import Array, Mapped, Pass, PointwiseFormula
from becalm._backends.kernels.tracing import SYMBOLS, Symbol
from becalm._errors import InputError

_SMALL_TABLE = 2**16  # bytes; up to this, an upload costs its wait for the device and little else
_SCRATCH = 2**22  # numbers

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


_working: set[int] = set()  # a device that failed is tried again, as it may only have been busy


def _device_count() -> int:
    """CuPy imports without a driver, and then raises errors whose class differs by release."""
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except Exception:
        return 0


def _current_device() -> int:
    try:
        return int(cupy.cuda.runtime.getDevice())
    except Exception:  # `_fault` will say why
        return 0


def _fault(index: int) -> str | None:
    """Why a device that the driver lists cannot run a kernel."""
    if index not in _working:
        try:
            with cupy.cuda.Device(index):
                cupy.ones(1).get()
        except Exception as error:
            return (str(error).strip() or type(error).__name__).splitlines()[0]
        _working.add(index)
    return None


class CuPyBackend(Backend):
    default_fft = "cupy"
    fuses = True

    def devices(self) -> list[Any]:
        return [f"cuda:{index}" for index in range(_device_count()) if not _fault(index)]

    def _find_device(self, device: object) -> Any:
        names = [f"cuda:{index}" for index in range(_device_count())]
        if not names:
            raise InputError(
                "backend 'cupy' cannot run: no CUDA device was found. Check the driver with "
                "nvidia-smi, or use backend 'numpy'."
            )
        if device is None or str(device) == "cuda":
            device = _current_device()
        index = str(getattr(device, "id", device)).removeprefix("cuda:")
        if f"cuda:{index}" not in names:
            raise InputError(f"device must be one of {', '.join(names)}, got {device!r}")
        if fault := _fault(int(index)):
            raise InputError(
                f"backend 'cupy' cannot use cuda:{index} ({fault}). Check with nvidia-smi that it "
                "is free and that the extra, cuda12 or cuda13, suits the driver; or use another "
                "device, or backend 'numpy'."
            )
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
            return cupy.asarray(values)
        table = kept((values.dtype, values.tobytes()), lambda: cupy.asarray(values.ravel()))
        return self.copy(table).reshape(values.shape)

    def copy(self, array: Array) -> Array:
        if not (array.flags.c_contiguous and array.device == self.device and array.size):
            return super().copy(array)
        own = cupy.empty(array.shape, array.dtype)
        own.data.copy_from_device_async(array.data, array.nbytes)
        return own

    def adopt(self, array: Array) -> Array:
        if not isinstance(array, cupy.ndarray) or array.device == self.device:
            return array
        with self.running():
            return cupy.asarray(self.to_host(array))

    def asarray(self, values: Array) -> Array:
        if type(values) is cupy.ndarray and values.dtype in (self.dtype, self.complex_dtype):
            return values
        with self.running():
            return super().asarray(values)

    def reshape(self, array: Array, shape: Sequence[int]) -> Array:
        if type(array) is cupy.ndarray and not array.flags.c_contiguous:
            with self.running():  # it may need a copy
                return array.reshape(shape)
        return array.reshape(shape)

    def to_host(self, array: Array) -> Array:
        return cupy.asnumpy(array)

    def _beside(self, arrays: Sequence[Array]) -> Array:
        if len(arrays) > 1 and copies.can_concatenate(arrays, axis=1):
            return copies.concatenate([arrays], axis=1)[0]
        return super()._beside(arrays)

    # Set-up

    def on_grid(
        self, formulas: Sequence[PointwiseFormula], axes: Sequence[Array]
    ) -> list[Mapped] | None:
        coordinates = [self._upload(x.reshape(1, 1, -1)) for x in axes]
        return fused_on_grid(formulas, coordinates, self.dtype(0).dtype.char)

    def outer_sum(self, first: Array, second: Array, third: Array) -> Array:
        first, second, third = map(cupy.asarray, (first, second, third))
        total = cupy.empty((len(first), len(second), len(third)), self.dtype)
        planes = max(1, _SCRATCH // second.size)
        for start in range(0, len(first), planes):
            lines = (first[start : start + planes, None] * second).reshape(-1, second.shape[1])
            total[start : start + planes] = (lines @ third.T).reshape(-1, *total.shape[1:])
        return total

    # Each of the rest is a single launch.

    def padded(self, array: Array, shape: Sequence[int]) -> Array:
        return self.assign(self.zeros(shape, like=array), tuple(map(slice, array.shape)), array)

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
