"""Small arrays that stay on a device from one launch to the next."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import cupy

from becalm._backends.kernels.pointwise import Array

_MOST_BYTES, _MOST_ARRAYS = 2**25, 512


class _Kept(threading.local):
    def __init__(self) -> None:
        self.arrays: OrderedDict[Hashable, Array] = OrderedDict()
        self.size = 0


_kept = _Kept()


def kept(key: Hashable, make: Callable[[], Array]) -> Array:
    """The array that `make` last gave for this key, unless it has been unused for long.

    Each thread, device and stream has its own, so no two launches can use one at the same time.
    """
    key = key, cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr
    arrays = _kept.arrays
    if key in arrays:
        arrays.move_to_end(key)
        return arrays[key]
    arrays[key] = array = make()
    _kept.size += array.nbytes
    while _kept.size > _MOST_BYTES or len(arrays) > _MOST_ARRAYS:
        _kept.size -= arrays.popitem(last=False)[1].nbytes
    return array
