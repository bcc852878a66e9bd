"""The interface of an FFT provider, its portable form, and the registry of providers."""

import math
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from becalm._backends.kernels.pointwise import Array, is_complex
from becalm._errors import InputError, InputTypeError, unknown_name

Axes = tuple[int, ...]


class FFT:
    """Transforms by the array library's own `xp.fft`, scaled as NumPy scales them.

    The inverse transforms may overwrite their input; the forward ones leave it alone.
    """

    may_be_dense = False  # whether a matrix may stand in for it, as it is not one that a user named
    pads_at_once = False  # whether transforming lines of zeros costs less than further calls

    def __init__(self, xp: Any, threads: int) -> None:
        self.xp, self.threads = xp, threads

    @property
    def functions(self) -> Any:
        return self.xp.fft

    def threads_for(self, x: Array) -> int:
        """Small transforms are over before a second thread has woken."""
        return self.threads if x.size >= 2**15 else 1

    def fft(self, x: Array, axes: Axes) -> Array:
        return self.functions.fftn(x, axes=axes)

    def ifft(self, x: Array, axes: Axes) -> Array:
        return self.functions.ifftn(x, axes=axes)

    def rfft(self, x: Array, axes: Axes) -> Array:
        return self.functions.rfftn(x, axes=axes)

    def irfft(self, x: Array, axes: Axes, sizes: Axes) -> Array:
        return self.functions.irfftn(x, s=sizes, axes=axes)

    def works_in_slabs(self, size: int) -> bool:
        """Whether it has a `filtered` for arrays of this size."""
        return False

    def filtered(self, x: Array, axes: Axes, factor: Array) -> Array:
        """`ifft(factor * fft(x))` along some axes of the grid, in slabs across another."""
        raise NotImplementedError

    def dct(self, x: Array, axis: int, sine: bool) -> Array:
        """The cosine or sine transform of type 2: the FFT of x beside its mirror image."""
        xp, n = self.xp, x.shape[axis]
        mirror = xp.flip(x, axis=axis)
        doubled = xp.concat([x, -mirror if sine else mirror], axis=axis)
        spectrum = (self.fft if is_complex(x) else self.rfft)(doubled, (axis,))
        modes = cut(spectrum, axis, int(sine), n + sine)
        modes = modes * self._half_cell_shift(modes, axis, sine)
        return modes if is_complex(x) else xp.real(modes)

    def idct(self, x: Array, axis: int, sine: bool) -> Array:
        xp, n = self.xp, x.shape[axis]
        if is_complex(x):
            return self.idct(xp.real(x), axis, sine) + 1j * self.idct(xp.imag(x), axis, sine)
        modes = x * xp.conj(self._half_cell_shift(x, axis, sine))
        absent = xp.zeros_like(cut(modes, axis, 0, 1))
        spectrum = xp.concat([absent, modes] if sine else [modes, absent], axis=axis)
        return cut(self.irfft(spectrum, (axis,), (2 * n,)), axis, 0, n)

    def hermitian(self, symbol: Array, sizes: Axes) -> Array:
        """A real symbol on the halved spectrum of last axes of these sizes, made fit for `irfft`.

        That should drop any part of the symbol that is odd in k, which shows on the Nyquist planes.
        """
        return symbol

    def upload(self, values: Array, dtype: Any, device: Any) -> Array:
        return self.xp.asarray(values, dtype=dtype, device=device)

    def _half_cell_shift(self, like: Array, axis: int, sine: bool) -> Array:
        xp, n = self.xp, like.shape[axis]
        phases = np.exp(-0.5j * math.pi * (np.arange(n) + sine) / n) * (1j if sine else 1)
        dtype = xp.result_type(like.dtype, xp.complex64)
        shift = self.upload(phases, dtype, like.device)
        return xp.reshape(shift, (n,) + (1,) * (like.ndim - axis - 1))


def cut(x: Array, axis: int, start: int, stop: int) -> Array:
    """A slice of one axis. PyTorch's fake CUDA tensors can be narrowed, but not indexed."""
    if hasattr(x, "narrow"):
        return x.narrow(axis, start, stop - start)
    return x[(*[slice(None)] * axis, slice(start, stop), ...)]


class _Registered(FFT):
    """A user's provider."""

    def __init__(self, xp: Any, threads: int, provider: Any) -> None:
        super().__init__(xp, threads)
        self._provider = provider

    @property
    def functions(self) -> Any:
        return self._provider


class _Entry(NamedTuple):
    path: str
    library: str | None  # the only array library that it serves
    package: str  # what it imports
    extra: str


_BUILT_IN = {
    "scipy": _Entry("fft.libraries:PocketFFT", "numpy", "scipy", ""),
    "numpy": _Entry("fft.providers:FFT", "numpy", "numpy", ""),
    "torch": _Entry("fft.libraries:TorchFFT", "torch", "torch", "torch"),
    "cupy": _Entry("cuda.fft:CuPyFFT", "cupy", "cupyx", "cuda12' or 'cuda13"),
    "xp": _Entry("fft.providers:FFT", None, "numpy", ""),
    "ducc": _Entry("fft.optional:DuccFFT", "numpy", "ducc0", "ducc"),
    "fftw": _Entry("fft.optional:FFTW", "numpy", "pyfftw", "fftw"),
    "mkl": _Entry("fft.optional:MKLFFT", "numpy", "mkl_fft", "mkl"),
}
_USERS: dict[str, Any] = {}


def register_fft(name: str, provider: Any) -> None:
    """Make an FFT available as `get_backend(fft=name)`.

    Args:
        name: A name that no built-in provider has.
        provider: A module or object with `fftn`, `ifftn` and `rfftn`, called as `f(x, axes=axes)`,
            and `irfftn`, called as `f(x, s=sizes, axes=axes)`. They scale as `numpy.fft` does,
            keep the precision, and return a new array of the backend's library.
    """
    if not isinstance(name, str) or name in _BUILT_IN:
        raise InputError(f"name must be a string other than {', '.join(_BUILT_IN)}, got {name!r}")
    needed = ("fftn", "ifftn", "rfftn", "irfftn")
    if missing := [f for f in needed if not callable(getattr(provider, f, None))]:
        raise InputTypeError(
            f"provider {provider!r} lacks {', '.join(missing)}, as numpy.fft has them"
        )
    _USERS[name] = provider


@cache
def _installed(package: str) -> bool:
    return find_spec(package) is not None


def fft_providers() -> dict[str, bool]:
    """Every provider's name, and whether it is installed."""
    built_in = {name: _installed(entry.package) for name, entry in _BUILT_IN.items()}
    return built_in | dict.fromkeys(_USERS, True)


def load_fft(name: str, library: str, xp: Any, threads: int) -> FFT:
    if name in _USERS:
        return _Registered(xp, threads, _USERS[name])
    if name not in _BUILT_IN:
        raise unknown_name("fft", name, [*_BUILT_IN, *_USERS])
    entry = _BUILT_IN[name]
    if entry.library not in (None, library):
        raise InputError(f"fft {name!r} works on {entry.library} arrays, not on {library} arrays")
    if not _installed(entry.package):
        raise ImportError(
            f"fft {name!r} needs the package {entry.package}: install becalm's "
            f"'{entry.extra}' extra"
        )
    module, attribute = entry.path.split(":")
    provider: FFT = getattr(import_module(f"becalm._backends.{module}"), attribute)(xp, threads)
    return provider
