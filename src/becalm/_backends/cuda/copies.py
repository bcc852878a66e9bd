"""Many small copies as one launch."""

from collections.abc import Sequence
from itertools import accumulate

import cupy
import numpy as np

from becalm._backends.kernels.pointwise import Array

# A launch carries its table among its parameters, which spares an upload. They may take 4 KiB.
_COPIES, _ITEMS = 64, 192
_TABLE = np.dtype([("copies", np.int64, (_COPIES, 6)), ("items", np.int32, _ITEMS)])
_THREADS, _MOST_BLOCKS = 128, 1024

_KERNEL = cupy.RawKernel(
    f"const int COPIES = {_COPIES}, ITEMS = {_ITEMS};"
    """
typedef long long index_t;
struct Copy { const int* from; int* to; index_t rows, words, from_step, to_step; };
struct Table { Copy copies[COPIES]; int items[ITEMS]; };

extern "C" __global__ void copy_rows(const Table table, index_t picks) {
  const Copy copy = table.copies[blockIdx.y];
  const index_t first = index_t(blockIdx.x) * blockDim.x + threadIdx.x;
  for (index_t i = first; i < copy.rows * copy.words; i += gridDim.x * blockDim.x) {
    const index_t row = i / copy.words, word = i % copy.words;
    const index_t picked = picks ? table.items[row] : row;
    copy.to[row * copy.to_step + word] = copy.from[picked * copy.from_step + word];
  }
}
""",
    "copy_rows",
)


def has_plain_rows(array: object) -> bool:
    """Whether these functions can take the array: each item is whole words, with no gaps."""
    return bool(
        isinstance(array, cupy.ndarray)
        and array.ndim * array.size > 0
        and array.itemsize % 4 == 0
        and array.data.device_id == cupy.cuda.runtime.getDevice()
        and (array.flags.c_contiguous or array[:1].flags.c_contiguous)
    )


def can_concatenate(arrays: Sequence[Array], axis: int) -> bool:
    if not all(map(has_plain_rows, arrays)):
        return False
    return len({(a.dtype, a.shape[:axis], a.shape[axis + 1 :]) for a in arrays}) == 1


def concatenate(groups: Sequence[Sequence[Array]], axis: int) -> list[Array]:
    """The arrays of each group, joined along the items or the next axis."""
    wholes, targets = [], []
    for arrays in groups:
        ends, shape = [0, *accumulate(array.shape[axis] for array in arrays)], arrays[0].shape
        whole = cupy.empty((*shape[:axis], ends[-1], *shape[axis + 1 :]), arrays[0].dtype)
        targets += [whole[:, span] if axis else whole[span] for span in map(slice, ends, ends[1:])]
        wholes.append(whole)
    _copy([array for arrays in groups for array in arrays], targets)
    return wholes


def take_items(arrays: Sequence[Array], items: Array) -> list[Array]:
    """The same items of each array, for a host vector of indices that are within them all."""
    taken = [cupy.empty((len(items), *array.shape[1:]), array.dtype) for array in arrays]
    if len(items) == len(arrays) == 1:  # one stretch of memory, which needs no kernel
        taken[0].data.copy_from_device_async(arrays[0][int(items[0]) :].data, taken[0].nbytes)
        return taken
    for start in range(0, len(items), _ITEMS):
        some = slice(start, start + _ITEMS)
        _copy(arrays, [array[some] for array in taken], items[some])
    return taken


def _copy(sources: Sequence[Array], targets: Sequence[Array], items: Sequence[int] = ()) -> None:
    rows = [
        (a.data.ptr, b.data.ptr, len(b), b.nbytes // len(b) // 4, _step(a), _step(b))
        for a, b in zip(sources, targets, strict=True)
    ]
    for start in range(0, len(rows), _COPIES):
        table, some = np.zeros(1, _TABLE), rows[start : start + _COPIES]
        table["copies"][0, : len(some)], table["items"][0, : len(items)] = some, items
        most = max(count * words for _, _, count, words, *_ in some)
        blocks = min(-(-most // (8 * _THREADS)), _MOST_BLOCKS)
        _KERNEL((blocks, len(some)), (_THREADS,), (table, len(items)))


def _step(array: Array) -> int:
    return int(array.strides[0]) // 4
