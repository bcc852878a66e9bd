"""CuPy, on a CUDA device."""

import math
from contextlib import AbstractContextManager
from typing import Any

import cupy

from becalm._backends.base import Backend
from becalm._backends.kernels.pointwise import Array
from becalm._errors import InputError


class CuPyBackend(Backend):
    default_fft = "cupy"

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

    def to_host(self, array: Array) -> Array:
        return cupy.asnumpy(array)

    def real_vector(self, field: Array) -> Array:
        return cupy.ascontiguousarray(field).reshape(len(field), 1, -1).view(self.dtype)

    def from_real_vector(self, vector: Array, like: Array) -> Array:
        return vector.view(like.dtype).reshape(like.shape)
