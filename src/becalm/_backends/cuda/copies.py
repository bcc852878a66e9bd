"""Many small copies as one launch."""

from collections.abc import Sequence
from itertools import accumulate

import cupy
import numpy as np

from becalm._backends.kernels.pointwise import Array

_AT_ONCE = 80  # copies, whose table then fits among a kernel's parameters
_THREADS, _MOST_BLOCKS = 128, 1024

# A copy is some rows of 4-byte words. With `items`, those rows of the source are picked.
_KERNEL = cupy.RawKernel(
    """
struct Copy { const int* from; int* to; long long rows, width, from_step, to_step; };
struct Copies { Copy each[%d]; };

extern "C" __global__ void copy_rows(const Copies copies, const long long* items) {
  const Copy copy = copies.each[blockIdx.y];
  const long long first = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  for (long long i = first; i < copy.rows * copy.width; i += gridDim.x * blockDim.x) {
    const long long row = i / copy.width, word = i - row * copy.width;
    const long long picked = items ? items[row] : row;
    copy.to[row * copy.to_step + word] = copy.from[picked * copy.from_step + word];
  }
}
""".replace("%d", str(_AT_ONCE)),
    "copy_rows",
)


def has_plain_rows(array: Array) -> bool:
    """Whether these functions can take the array: each item is whole words, with no gaps."""
    return bool(
        array.size > 0
        and array.itemsize % 4 == 0
        and array.data.device_id == cupy.cuda.runtime.getDevice()
        and (array.flags.c_contiguous or array[:1].flags.c_contiguous)
    )


def _copy(sources: Sequence[Array], targets: Sequence[Array], items: Array = None) -> None:
    rows = [
        (
            a.data.ptr,
            b.data.ptr,
            len(b),
            b.nbytes // len(b) // 4,
            a.strides[0] // 4,
            b.strides[0] // 4,
        )
        for a, b in zip(sources, targets, strict=True)
    ]
    for start in range(0, len(rows), _AT_ONCE):
        table, some = np.zeros((_AT_ONCE, 6), np.int64), rows[start : start + _AT_ONCE]
        table[: len(some)] = some
        blocks = min(-(-int((table[:, 2] * table[:, 3]).max()) // (8 * _THREADS)), _MOST_BLOCKS)
        by_value = table.reshape(-1).view([("each", np.int64, table.size)])
        _KERNEL((blocks, len(some)), (_THREADS,), (by_value, 0 if items is None else items))


def concatenate(arrays: Sequence[Array], axis: int) -> Array:
    """Along the items or the next axis, for arrays of one type."""
    ends = [0, *accumulate(array.shape[axis] for array in arrays)]
    shape = arrays[0].shape
    whole = cupy.empty((*shape[:axis], ends[-1], *shape[axis + 1 :]), arrays[0].dtype)
    spans = map(slice, ends, ends[1:])
    _copy(arrays, [whole[:, span] if axis else whole[span] for span in spans])
    return whole


def take_items(arrays: Sequence[Array], items: Array) -> list[Array]:
    """The same items of each array. `items` is on the device."""
    taken = [cupy.empty((len(items), *array.shape[1:]), array.dtype) for array in arrays]
    _copy(arrays, taken, items)
    return taken
