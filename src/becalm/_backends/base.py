"""The backend for any array-API library. Those for NumPy, PyTorch and CuPy refine it."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from importlib import import_module
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from becalm._backends.fft.providers import FFT, load_fft
from becalm._backends.kernels.blocks import on_span
from becalm._backends.kernels.pointwise import (
    Array,
    Mapped,
    Pass,
    PointwiseFormula,
    is_complex,
    overlap,
)
from becalm._backends.machine import default_threads, free_host_memory, widen_heap
from becalm._backends.ranks.communicator import Communicator
from becalm._errors import unknown_name

# Points. By then Python's share of a step is small, so a larger batch would only take memory.
_CPU_BATCH = 2**19


class Backend:
    """An array library with a device, a precision and an FFT. `get_backend` makes one."""

    default_fft = "xp"
    fuses = False  # whether each formula becomes one kernel, as calls cost more than arithmetic

    def __init__(
        self,
        namespace: str,
        device: object = None,
        precision: str = "float64",
        fft: str | None = None,
        threads: int | None = None,
        ranks: Communicator | None = None,
    ) -> None:
        self._namespace = namespace
        self.name = namespace.removeprefix("array_api_compat.")
        self.xp: Any = import_module(namespace)
        self.precision = precision
        self.dtype = getattr(self.xp, precision)
        self.complex_dtype = self.xp.complex128 if precision == "float64" else self.xp.complex64
        self.eps = float(np.finfo(precision).eps)
        self.device = self._find_device(device)
        self.ranks = ranks or Communicator()
        self._asked_threads = threads
        self.threads = threads or default_threads(self.ranks.on_this_machine)
        self.named_fft, self.fft_name = fft, fft or self.default_fft
        self.fft: FFT = load_fft(self.fft_name, self.name, self.xp, self.threads)
        self.fft.may_be_dense = fft is None
        widen_heap()

    def __repr__(self) -> str:
        return (
            f"Backend({self.name!r}, device={str(self.device)!r}, dtype={self.precision!r}, "
            f"fft={self.fft_name!r}, threads={self.threads})"
        )

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), self._arguments(self._asked_threads)

    def _arguments(self, threads: int | None) -> tuple[Any, ...]:
        return self._namespace, self.device, self.precision, self.named_fft, threads, self.ranks

    def for_worker(self) -> Self:
        """This backend for one of many workers: on one thread, unless more were asked for."""
        return type(self)(*self._arguments(self._asked_threads or 1))

    def one_core(self) -> Self | None:
        """A twin on one thread, if each of this backend's threads may use it at the same time."""
        return None

    def in_single_precision(self) -> Self:
        namespace, device, _, *rest = self._arguments(self._asked_threads)
        return type(self)(namespace, device, "float32", *rest)

    # Devices

    def devices(self) -> list[Any]:
        return list(self.xp.__array_namespace_info__().devices())

    def _find_device(self, device: object) -> Any:
        if device is None:
            return self.xp.empty(0).device
        if not isinstance(device, str):
            return device
        for known in self.devices():
            if device == str(known) or repr(device) in str(known):
                return known
        raise unknown_name(f"{self.name} device", device, map(str, self.devices()))

    @property
    def largest_batch(self) -> float:
        """The points in a batch beyond which a larger one is no faster."""
        return _CPU_BATCH

    def free_memory(self) -> int:
        return free_host_memory() // self.ranks.on_this_machine

    def running(self, recording: bool = False) -> AbstractContextManager[object]:
        """The library's settings for a solve, which are put back afterwards.

        Gradients are recorded within it only if `recording`.
        """
        return nullcontext()

    # Moving data

    def asarray(self, values: Array) -> Array:
        """An array of this library or of the host, on this device and in this precision."""
        if isinstance(values, np.ndarray | np.generic | list | tuple | float | int | complex):
            kind = np.result_type(self.precision, 1j if np.iscomplexobj(values) else 1.0)
            return self._upload(np.asarray(values, dtype=kind, order="C"))
        dtype = self.complex_dtype if is_complex(values) else self.dtype
        return values if values.dtype == dtype else self.xp.astype(values, dtype)

    def _upload(self, values: Array) -> Array:
        return self.xp.asarray(values, device=self.device)

    def as_complex(self, array: Array) -> Array:
        return array if is_complex(array) else self.xp.astype(array, self.complex_dtype)

    def reshape(self, array: Array, shape: Sequence[int]) -> Array:
        # The method, where there is one, costs a fraction of the function's call.
        return array.reshape(shape) if hasattr(array, "reshape") else self.xp.reshape(array, shape)

    def scalar(self, array: Array) -> Array:
        """The one entry of an array, as a 0-d value."""
        return self.reshape(array, ())

    def contiguous(self, array: Array) -> Array:
        """The array without gaps in memory, where the library knows of such things."""
        return array

    def zeros(self, shape: Sequence[int], like: Array | None = None) -> Array:
        dtype = self.dtype if like is None else like.dtype
        return self.xp.zeros(tuple(shape), dtype=dtype, device=self.device)

    @cached_property
    def _default_device(self) -> Any:
        return self._find_device(None)

    def to_host(self, array: Array) -> Array:
        """A NumPy array with the same values. Every transfer to the host comes through here."""
        return np.asarray(self.xp.asarray(array, device=self._default_device))

    def fetch(self, *numbers: Array) -> Array:
        """Small arrays of shape (batch, n, ...), as the rows of a host table, in one transfer.

        An array gives n rows, each with an entry for each item, in double precision.
        """
        joined = self.to_host(self._beside(numbers))
        return joined.reshape(len(joined), -1).T.astype(float)

    def _beside(self, arrays: Sequence[Array]) -> Array:
        return arrays[0] if len(arrays) == 1 else self.xp.concat(arrays, axis=1)

    def fetch_each(self, arrays: Sequence[Array]) -> list[Array]:
        """Small arrays of shape (batch, n), on the host, in one transfer."""
        table, ends = self.fetch(*arrays).T, accumulate(array.shape[1] for array in arrays)
        return [table[:, start:end] for start, end in pairwise([0, *ends])]

    def gather(self, array: Array, indices: Array) -> Array:
        """The entries of the last axis at a host array of indices, whose axes take its place."""
        chosen = self.xp.asarray(indices.ravel(), device=self.device)
        picked = self.xp.take(array, chosen, axis=array.ndim - 1)
        return self.reshape(picked, (*array.shape[:-1], *indices.shape))

    def copy(self, array: Array) -> Array:
        """A copy, through which gradients flow."""
        return self.xp.asarray(array, copy=True)

    def adopt(self, array: Array) -> Array:
        """An array that was unpickled, on this device if its library put it on another."""
        return array

    def unstack(self, array: Array) -> list[Array]:
        """The items of a batch, without its axis."""
        return [array[item, ...] for item in range(array.shape[0])]

    def assign(self, array: Array, index: Any, value: Array) -> Array:
        """Set array[index], in place where the library allows it."""
        if hasattr(array, "at"):
            return array.at[index].set(value)
        array[index] = value
        return array

    def padded(self, array: Array, shape: Sequence[int]) -> Array:
        """With zeros at the end of each axis, up to this shape."""
        for axis, (size, length) in enumerate(zip(array.shape, shape, strict=True)):
            if length > size:
                rest = (*array.shape[:axis], length - size, *array.shape[axis + 1 :])
                array = self.xp.concat([array, self.zeros(rest, like=array)], axis=axis)
        return array

    # Autograd, where the library has it

    @property
    def is_recording(self) -> bool:
        """Whether an operation on a value that wants a gradient would now be recorded."""
        return False

    def tracks(self, value: object) -> bool:
        """Whether a gradient is being recorded for this value."""
        return False

    def sensitivity(self, make: Callable[[], Array]) -> float:
        """The derivative of what is made, along a fixed direction in all that it is made from."""
        return 0.0

    def detach(self, array: Array) -> Array:
        return array

    # Pointwise formulas and reductions

    def is_one_block(self, field: Array) -> bool:
        """Whether formulas are simply evaluated on whole arrays of this size."""
        return True

    def namespace(self, value: Array) -> Any:
        """The array API for a value within a formula."""
        return self.xp

    def turned(self, field: Array, rate: Array, time: Any) -> Array:
        """Within a formula: a complex field times exp(i·rate·time), for real rates and times."""
        angle = rate * time
        xp = self.namespace(angle)
        return field * (xp.cos(angle) + 1j * xp.sin(angle))

    def field(self, formula: Callable[..., Array], fields: Sequence[Array]) -> Array:
        """Evaluate a pointwise formula that returns a single field."""
        if self.is_one_block(fields[0]):
            return formula(*fields)
        return self._in_blocks(lambda *f: Pass([formula(*f)]), fields).fields[0]

    def update(self, formula: Callable[..., Array], fields: Sequence[Array]) -> Array:
        """`field`, for a formula of many operations whose result is like its first argument."""
        return self.field(formula, fields)

    def on_grid(
        self, formulas: Sequence[PointwiseFormula], axes: Sequence[Array]
    ) -> list[Mapped] | None:
        """Formulas of the coordinates along these host axes; None if the host is to do them."""
        return None

    def outer_sum(self, first: Array, second: Array, third: Array) -> Array:
        """Σₜ firstᵢₜ secondⱼₜ thirdₖₜ of three host tables, added up in double precision."""
        total = np.empty((len(first), len(second), len(third)))
        for plane, weights in zip(total, first, strict=True):
            np.matmul(second * weights, third.T, out=plane)
        return self.asarray(total)

    def derive(self, formula: Callable[..., Sequence[Array]], *numbers: Array) -> Sequence[Array]:
        """Evaluate arithmetic on small arrays, which a GPU does in one launch."""
        return formula(*numbers)

    def map(self, formula: PointwiseFormula, fields: Sequence[Array], weight: float) -> Mapped:
        """Evaluate a pointwise formula. Its maxima and weighted sums cover the whole grid."""
        if self.is_one_block(fields[0]):
            wanted = formula(*fields)
            results, sums, maxima = self._reduce(wanted)
        else:
            wanted = on_span(slice(1), formula, fields)
            results, sums, maxima = self._in_blocks(formula, fields)
        if self.ranks.size > 1:
            sums, maxima = list(map(self.ranks.sum, sums)), list(map(self.ranks.max, maxima))
        sums = [value * weight for value in sums]
        if wanted.then:
            return Mapped(results, wanted.then(*sums, *maxima), ())
        return Mapped(results, sums, maxima)

    def _in_blocks(self, formula: PointwiseFormula, fields: Sequence[Array]) -> Mapped:
        return self._reduce(formula(*fields))

    def _reduce(self, wanted: Pass) -> Mapped:
        xp = self.xp
        sums = [
            xp.sum(a, axis=2, keepdims=True) if b is None else self._dot(a, b)
            for a, b in wanted.dots
        ]
        return Mapped(wanted.fields, sums, list(map(self.greatest, wanted.maxima)))

    def greatest(self, field: Array) -> Array:
        """For each item, on this rank."""
        return self.xp.max(field, axis=(1, 2), keepdims=True)

    def _dot(self, a: Array, b: Array) -> Array:
        return self.xp.sum(overlap(a, b), axis=2, keepdims=True)

    def dot(self, a: Array, b: Array, weight: float = 1.0) -> Array:
        """The weighted sum of Re(conj(a) b) over the grid, for each component."""
        return self.ranks.sum(self._dot(a, b)) * weight

    def profiles(self, array: Array, how: str, split: int = 0) -> list[Array]:
        """For each grid axis, the "sum", "min" or "max" over the other axes.

        The array has shape (rows, *grid), and ranks share its grid axis `split`.
        """
        reduce, found = getattr(self.xp, how), []
        while array.ndim > 2:
            found.append(reduce(array, axis=tuple(range(2, array.ndim))))
            array = reduce(array, axis=1)
        found.append(array)
        if self.ranks.size == 1:
            return found
        return [
            np.concatenate(pieces, axis=1) if axis == split else reduce(np.stack(pieces), axis=0)
            for axis, pieces in enumerate(zip(*self.ranks.collect(found), strict=True))
        ]

    def products(self, rows: Array, vector: Array) -> Array:
        """The inner product of each row with a real vector, as a row."""
        return self.ranks.sum(vector @ rows.mT)

    def gram(self, rows: Array, others: Array) -> Array:
        """The plain product of each of some long rows with each of the others."""
        return self.ranks.sum(rows @ others.mT)

    def mixed(self, matrix: Array, rows: Array) -> Array:
        """A small matrix times long rows."""
        return matrix @ rows

    def from_products(
        self,
        rows: Array,
        used: int,
        vector: Array,
        formula: Callable[..., Sequence[Array]],
        *numbers: Array,
    ) -> Sequence[Array]:
        """`formula(products, *numbers)`, with the products as a column. Unused rows are zero."""
        batch, count, _ = rows.shape
        if used == count:
            return formula(self.products(rows, vector).mT, *numbers)
        products = self.products(rows[:, :used, :], vector)
        products = self.assign(self.zeros((batch, 1, count)), (..., slice(used)), products)
        return formula(products.mT, *numbers)

    def store_pair(
        self, steps: Array, changes: Array, row: int, step: Array, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        """The matrices with `step` and `before − after` in this row, and the product of those."""
        index, change = (slice(None), slice(row, row + 1), slice(None)), before - after
        steps, changes = self.assign(steps, index, step), self.assign(changes, index, change)
        return steps, changes, self.products(step, change)

    def combination(self, vector: Array, weights: Array, rows: Array) -> Array:
        """A real vector plus the rows, weighted by a row of numbers."""
        return vector + (weights * rows if rows.shape[1] == 1 else weights @ rows)

    def scale(self, array: Array, factor: Array) -> Array:
        """Multiply an array that the caller owns by a real factor, in place where possible."""
        array *= factor
        return array

    def scale_spectrum(self, spectrum: Array, symbol: Array, length: int) -> tuple[Array, FFT]:
        """`scale`, and the FFT that is to take the result back over `length` points."""
        return self.scale(spectrum, symbol), self.fft

    def multiply_along(self, matrix: Array, array: Array, axis: int) -> Array:
        """A square matrix of the array's type, times each line along an axis."""
        shape = array.shape
        if axis + 1 == len(shape):
            product = self.reshape(array, (shape[0], -1, shape[-1])) @ matrix.mT
        else:
            product = matrix @ self.reshape(array, (math.prod(shape[:axis]), shape[axis], -1))
        return self.reshape(product, shape)

    def real_vector(self, field: Array) -> Array:
        """Each item of a field as one real row, in which the inner product is the plain one."""
        if is_complex(field):
            field = self.xp.stack([self.xp.real(field), self.xp.imag(field)], axis=-1)
        return self.xp.reshape(field, (field.shape[0], 1, -1))

    def from_real_vector(self, vector: Array, like: Array) -> Array:
        if is_complex(like):
            vector = vector[..., 0::2] + 1j * vector[..., 1::2]
        return self.xp.reshape(vector, like.shape)
