"""FFT providers that run only when named: ducc0 and FFTW are GPL, and MKL is proprietary."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

from becalm._backends.fft.libraries import SciPyFFT
from becalm._backends.fft.providers import FFT, Axes
from becalm._backends.kernels.pointwise import Array, is_complex
from becalm._backends.machine import cache_folder, write_cache


class DuccFFT(FFT):
    @cached_property
    def functions(self) -> Any:
        return import_module("ducc0").fft

    def fft(self, x: Array, axes: Axes) -> Array:
        return self.functions.c2c(x, axes, nthreads=self.threads_for(x))

    def ifft(self, x: Array, axes: Axes) -> Array:
        threads = self.threads_for(x)
        return self.functions.c2c(x, axes, forward=False, inorm=2, out=x, nthreads=threads)

    def rfft(self, x: Array, axes: Axes) -> Array:
        return self.functions.r2c(x, axes, nthreads=self.threads_for(x))

    def irfft(self, x: Array, axes: Axes, sizes: Axes) -> Array:
        options = {"nthreads": self.threads_for(x), "allow_overwriting_input": True}
        return self.functions.c2r(x, axes, sizes[-1], forward=False, inorm=2, **options)

    def dct(self, x: Array, axis: int, sine: bool) -> Array:
        return self._real_to_real(x, axis, sine, kind=2, scaling=0)

    def idct(self, x: Array, axis: int, sine: bool) -> Array:
        return self._real_to_real(x, axis, sine, kind=3, scaling=2)

    def _real_to_real(self, x: Array, axis: int, sine: bool, kind: int, scaling: int) -> Array:
        def transform(part: Array) -> Array:
            function = self.functions.dst if sine else self.functions.dct
            return function(part, kind, (axis,), inorm=scaling, nthreads=self.threads_for(x))

        return transform(x.real) + 1j * transform(x.imag) if is_complex(x) else transform(x)


class MKLFFT(SciPyFFT):
    """MKL has no sine or cosine transform in this interface, so walls take the portable ones."""

    module = "mkl_fft.interfaces.scipy_fft"
    spreads_rows = False
    dct, idct = FFT.dct, FFT.idct

    def irfft(self, x: Array, axes: Axes, sizes: Axes) -> Array:
        return self.functions.irfftn(x, s=sizes, axes=axes, **self._options(x))


class FFTW(FFT):
    """Measured plans, whose wisdom is kept on disk so that each size is planned only once."""

    def fft(self, x: Array, axes: Axes) -> Array:
        return self._execute("fftn", x, axes)

    def ifft(self, x: Array, axes: Axes) -> Array:
        return self._execute("ifftn", x, axes)

    def rfft(self, x: Array, axes: Axes) -> Array:
        return self._execute("rfftn", x, axes)

    def irfft(self, x: Array, axes: Axes, sizes: Axes) -> Array:
        return self._execute("irfftn", x, axes, sizes)

    def dct(self, x: Array, axis: int, sine: bool) -> Array:
        return self._real_to_real("dst" if sine else "dct", x, axis)

    def idct(self, x: Array, axis: int, sine: bool) -> Array:
        return self._real_to_real("idst" if sine else "idct", x, axis)

    def _real_to_real(self, name: str, x: Array, axis: int) -> Array:
        _load_wisdom()
        if is_complex(x):
            return self._real_to_real(name, x.real, axis) + 1j * self._real_to_real(
                name, x.imag, axis
            )
        transform = getattr(import_module("pyfftw.interfaces.scipy_fft"), name)
        return transform(x, axis=axis, workers=self.threads_for(x))

    def _execute(self, name: str, x: Array, axes: Axes, sizes: Axes | None = None) -> Array:
        threads, owner = self.threads_for(x), threading.get_ident()
        return _plan(name, x.shape, x.dtype, axes, sizes, threads, owner)(x)


def _wisdom_files() -> list[Path]:
    return [cache_folder() / f"fftw-wisdom-{kind}" for kind in ("double", "single", "long")]


@cache
def _load_wisdom() -> None:
    with suppress(OSError):  # none yet
        import_module("pyfftw").import_wisdom([path.read_bytes() for path in _wisdom_files()])


@lru_cache(maxsize=32)
def _plan(
    name: str, shape: Axes, dtype: Any, axes: Axes, sizes: Axes | None, threads: int, owner: int
) -> Callable[[Array], Array]:
    """A plan has an input buffer, so each calling thread, its `owner`, gets its own."""
    pyfftw = import_module("pyfftw")
    _load_wisdom()
    known = pyfftw.export_wisdom()
    build = getattr(pyfftw.builders, name)
    buffer = pyfftw.empty_aligned(shape, dtype)
    plan = build(buffer, s=sizes, axes=axes, threads=threads, planner_effort="FFTW_MEASURE")
    if (wisdom := pyfftw.export_wisdom()) != known:
        with suppress(OSError):  # a read-only home only costs planning time
            for path, content in zip(_wisdom_files(), wisdom, strict=True):
                write_cache(path, content)

    def execute(x: Array) -> Array:
        plan.input_array[...] = x
        return plan(output_array=pyfftw.empty_aligned(plan.output_shape, plan.output_dtype))

    return execute
