"""The default FFT providers of NumPy and PyTorch."""

import math
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from becalm._backends.fft.providers import FFT, Axes
from becalm._backends.kernels.blocks import ROW, SLAB, even_block, in_blocks
from becalm._backends.kernels.pointwise import Array

_DIVIDED = 2  # pocketfft's code for dividing by the length


class SciPyFFT(FFT):
    """`scipy.fft`, or a module with its interface."""

    module = "scipy.fft"
    spreads_rows = True

    @cached_property
    def functions(self) -> Any:
        return import_module(self.module)

    def _options(self, x: Array) -> dict[str, int]:
        return {"workers": self.threads_for(x)}

    def _call(self, name: str, x: Array, axes: Axes, overwrite: bool = False) -> Array:
        if len(axes) == 1:  # the one-dimensional functions cost less to call
            transform = getattr(self.functions, name)
            return transform(x, axis=axes[0], overwrite_x=overwrite, **self._options(x))
        transform = getattr(self.functions, name + "n")
        return transform(x, axes=axes, overwrite_x=overwrite, **self._options(x))

    def fft(self, x: Array, axes: Axes) -> Array:
        if self.spreads_rows and _rows_collide(x, axes):
            return self._call("fft", _with_longer_rows(x), axes, overwrite=True)
        return self._call("fft", x, axes)

    def ifft(self, x: Array, axes: Axes) -> Array:
        return self._call("ifft", x, axes, overwrite=True)

    def rfft(self, x: Array, axes: Axes) -> Array:
        return self._call("rfft", x, axes)

    def irfft(self, x: Array, axes: Axes, sizes: Axes) -> Array:
        if len(axes) > 1 and x.size < 2**14:  # where a second call would cost more than a copy
            return self.functions.irfftn(x, s=sizes, axes=axes, **self._options(x))
        if len(axes) > 1:  # in place, where irfftn would work on a copy
            x = self.ifft(x, axes[:-1])
        return self.functions.irfft(x, n=sizes[-1], axis=axes[-1], **self._options(x))

    def dct(self, x: Array, axis: int, sine: bool) -> Array:
        return self._call("dst" if sine else "dct", x, (axis,))

    def idct(self, x: Array, axis: int, sine: bool) -> Array:
        return self._call("idst" if sine else "idct", x, (axis,))


class PocketFFT(SciPyFFT):
    """SciPy's own transforms, called without its checks, which outlast a small transform.

    That module is private, so a SciPy that lacks it gets the public functions.
    """

    @cached_property
    def _direct(self) -> Any:
        try:
            return import_module("scipy.fft._pocketfft.pypocketfft")
        except ImportError:
            return None

    def _is_small(self, x: Array, kinds: str) -> bool:
        return bool(x.size < 2**14 and x.dtype.char in kinds and x.flags.aligned and self._direct)

    def fft(self, x: Array, axes: Axes) -> Array:
        return self._direct.c2c(x, axes) if self._is_small(x, "FD") else super().fft(x, axes)

    def ifft(self, x: Array, axes: Axes) -> Array:
        if self._is_small(x, "FD"):
            return self._direct.c2c(x, axes, False, _DIVIDED, x)
        return super().ifft(x, axes)

    def rfft(self, x: Array, axes: Axes) -> Array:
        return self._direct.r2c(x, axes) if self._is_small(x, "fd") else super().rfft(x, axes)

    def irfft(self, x: Array, axes: Axes, sizes: Axes) -> Array:
        if self._is_small(x, "FD"):
            return self._direct.c2r(x, axes, sizes[-1], False, _DIVIDED)
        return super().irfft(x, axes, sizes)

    def works_in_slabs(self, size: int) -> bool:
        return bool(size >= SLAB and self.threads > 1 and self._direct)

    def filtered(self, x: Array, axes: Axes, factor: Array) -> Array:
        """Each slab stays in one core's cache, and the threads meet once and not in each pass."""
        across = next(axis for axis in range(2, x.ndim) if axis not in axes)
        found, length, c2c = np.empty(x.shape, x.dtype), x.shape[across], self._direct.c2c

        def work(span: slice) -> None:
            place = (*[slice(None)] * across, span)
            is_lines = axes == (x.ndim - 1,)
            given = x[place] if is_lines else _with_longer_rows(x[place])
            slab = c2c(given, axes, True, 0, found[place] if is_lines else given)
            with np.errstate():  # which also restores the size of the buffer
                np.setbufsize(ROW)
                slab *= factor[place] if factor.shape[across] > 1 else factor
            c2c(slab, axes, False, _DIVIDED, slab)
            if not is_lines:
                found[place] = slab

        in_blocks(work, length, even_block(length, x.size, self.threads), self.threads)
        return found


def _rows_collide(x: Array, axes: Axes) -> bool:
    """Rows that lie a multiple of 1 KiB apart share a few sets of the cache.

    A transform across them then takes up to twice as long.
    """
    across = axes[0] < x.ndim - 1 and x.size >= 2**14 and x.dtype.kind == "c"
    return bool(across and x.strides[-2] % 1024 == 0)


def _with_longer_rows(x: Array) -> Array:
    """A copy, with a cache line's gap after each row."""
    length = x.shape[-1]
    spread = np.empty((*x.shape[:-1], length + 64 // x.itemsize), x.dtype)[..., :length]
    spread[...] = x
    return spread


class TorchFFT(FFT):
    """`torch.fft`, called directly."""

    @cached_property
    def functions(self) -> Any:
        return import_module("torch.fft")

    def fft(self, x: Array, axes: Axes) -> Array:
        return self.functions.fftn(x, dim=axes)

    def ifft(self, x: Array, axes: Axes) -> Array:
        return self.functions.ifftn(x, dim=axes)

    def rfft(self, x: Array, axes: Axes) -> Array:
        return self.functions.rfftn(x, dim=axes)

    def irfft(self, x: Array, axes: Axes, sizes: Axes) -> Array:
        if len(axes) == 3 and x.is_cpu and math.prod(sizes) > 2**19:
            # There irfftn reorders the whole spectrum twice, which can outlast the transform.
            x = self.functions.ifft(self.functions.ifft(x, dim=axes[0]), dim=axes[1])
            return self.functions.irfft(x, n=sizes[2], dim=axes[2])
        return self.functions.irfftn(x, s=sizes, dim=axes)
