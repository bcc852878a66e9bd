"""A matrix applied along one axis of an array, as a single call of cuBLAS."""

import math

import cupy
import numpy as np

from becalm._backends.kernels.pointwise import Array

_CUDA_TYPES = {"f": 0, "d": 1, "F": 4, "D": 5}  # cudaDataType


def multiply_along(matrix: Array, array: Array, axis: int) -> Array:
    """For a contiguous matrix of the array's type."""
    array, shape, (rows, columns) = cupy.ascontiguousarray(array), array.shape, matrix.shape
    outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    if inner == 1:
        product = array.reshape(outer, columns) @ matrix.T
    elif outer == 1:
        product = matrix @ array.reshape(columns, inner)
    else:
        product = _times_each(matrix, array.reshape(outer, columns, inner))
    return product.reshape(*shape[:axis], rows, *shape[axis + 1 :])


def _times_each(matrix: Array, stack: Array) -> Array:
    """`matrix @ stack`, for which CuPy would first build three tables of addresses.

    cuBLAS reads by columns, so it sees each of them transposed.
    """
    from cupy_backends.cuda.libs import cublas

    (outer, columns, inner), rows, kind = stack.shape, len(matrix), _CUDA_TYPES[stack.dtype.char]
    product = cupy.empty((outer, rows, inner), stack.dtype)
    one, zero = np.ones((), stack.dtype), np.zeros((), stack.dtype)
    cublas.gemmStridedBatchedEx(
        cupy.cuda.device.get_cublas_handle(), 0, 0, inner, rows, columns, one.ctypes.data,
        stack.data.ptr, kind, inner, columns * inner,
        matrix.data.ptr, kind, columns, 0, zero.ctypes.data,
        product.data.ptr, kind, inner, rows * inner,
        outer, kind, cublas.CUBLAS_GEMM_DEFAULT,
    )  # fmt: skip
    return product
