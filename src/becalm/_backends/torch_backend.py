"""PyTorch, on any of its devices."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from becalm._backends.base import Backend
from becalm._backends.kernels.blocks import map_in_blocks
from becalm._backends.kernels.pointwise import Array, Mapped, Pass, PointwiseFormula
from becalm._backends.pytorch.autograd import copies, refuse_tracing
from becalm._backends.pytorch.precision import full_precision
from becalm._backends.pytorch.sensitivity import sensitivity
from becalm._backends.pytorch.updates import as_update
from becalm._backends.settings import BorrowedSetting
from becalm._errors import InputError

_BLOCK = 2**17  # points; the few temporaries of a formula then fit the cores' caches
_FOR_BLAS = 2**12  # points, below which a temporary product costs nothing


def _set_threads(threads: int) -> Callable[[], object]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    return lambda: torch.set_num_threads(before)


def _real(field: Array) -> Array:
    return torch.view_as_real(field.resolve_conj()) if field.is_complex() else field


_THREADS = BorrowedSetting(_set_threads)
_is_transforming = torch._C._are_functorch_transforms_active


class TorchBackend(Backend):
    default_fft = "torch"

    def devices(self) -> list[Any]:
        gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
        return ["cpu", *gpus, *(["mps"] if torch.backends.mps.is_available() else [])]

    def _find_device(self, device: Any) -> Any:
        if isinstance(device, torch.device) and (device.type == "cpu" or device.index is not None):
            return device  # as a tensor reports it
        try:
            return torch.empty(0, dtype=self.dtype, device=device or "cpu").device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = "no CUDA device was found" if "cuda" in str(device) else str(error)
            raise InputError(
                f"device {device!r} cannot hold {self.precision} tensors ({cause.splitlines()[0]})."
                f" The devices here are: {', '.join(self.devices())}."
            ) from error

    @property
    def largest_batch(self) -> float:
        return super().largest_batch if self.device.type == "cpu" else math.inf

    def free_memory(self) -> int:
        if self.device.type != "cuda":
            return super().free_memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + cached

    @contextmanager
    def running(self, recording: bool = False) -> Iterator[None]:
        with ExitStack() as stack:
            if not recording:
                refuse_tracing()
                stack.enter_context(torch.no_grad())
            stack.enter_context(full_precision(self.device))  # a double solve has single parts
            if self._asked_threads or self.threads < torch.get_num_threads():
                stack.enter_context(_THREADS.set_to(self.threads))
            yield

    def _upload(self, values: Array) -> Array:
        # A copy, since a tensor must not share the memory of a read-only array.
        return torch.from_numpy(values.copy()).to(self.device)

    def to_host(self, array: Array) -> Array:
        if array.dtype == torch.bfloat16:  # which NumPy lacks
            array = array.float()
        if not _is_transforming():
            return array.numpy(force=True)
        values = copies(array, read=self.to_host)
        if len(values) > 1:
            raise InputError(
                "vmap has a value for each item, and this needs a single one, as accuracy, error, "
                "files and pictures do. Call it outside vmap, or use solve_many."
            )
        return values[0, ...]

    def _beside(self, arrays: Sequence[Array]) -> Array:
        return torch.cat(list(arrays), dim=1)

    def copy(self, array: Array) -> Array:
        return array.clone()

    def unstack(self, array: Array) -> list[Array]:
        # Indexing would cost a whole batch of zeros for each item, on the way back. A lone item is
        # an ordinary view, which the user may change in place.
        return [array.squeeze(0)] if len(array) == 1 else list(array.unbind())

    @property
    def is_recording(self) -> bool:
        return torch.is_grad_enabled()

    def tracks(self, value: object) -> bool:
        return isinstance(value, torch.Tensor) and value.requires_grad and torch.is_grad_enabled()

    def sensitivity(self, make: Callable[[], Array]) -> float:
        return sensitivity(make)

    def detach(self, array: Array) -> Array:
        return array.detach()

    def is_one_block(self, field: Array) -> bool:
        if field.shape[2] <= 2 * _BLOCK or self.device.type != "cpu":
            return True
        return torch.is_grad_enabled() or _is_transforming()

    def scale(self, array: Array, factor: Array) -> Array:
        # vmap cannot put the copies of a factor into an array that has none.
        return array * factor if _is_transforming() else array.mul_(factor)

    def turned(self, field: Array, rate: Array, time: Any) -> Array:
        angle = rate * time
        return field * torch.complex(angle.cos(), angle.sin())

    def field(self, formula: Callable[..., Array], fields: Sequence[Array]) -> Array:
        update = None if self.is_one_block(fields[0]) else as_update(formula, fields)
        return super().field(formula, fields) if update is None else update

    def _in_blocks(self, formula: PointwiseFormula, fields: Sequence[Array]) -> Mapped:
        # One block at a time: PyTorch's own threads share the work within each.
        return map_in_blocks(
            self.xp, lambda *blocks: self._reduce(formula(*blocks)), fields, _BLOCK, threads=1
        )

    def _reduce(self, wanted: Pass) -> Mapped:
        sums = [a.sum(2, keepdim=True) if b is None else self._dot(a, b) for a, b in wanted.dots]
        return Mapped(wanted.fields, sums, list(map(self.greatest, wanted.maxima)))

    def greatest(self, field: Array) -> Array:
        return field.amax((1, 2), keepdim=True)

    def _dot(self, a: Array, b: Array) -> Array:
        # BLAS adds in sequence, which in single precision would lose digits on a large grid.
        lone = a.shape[:2] == b.shape[:2] == (1, 1) and a.shape[2] > _FOR_BLAS
        if lone and self.precision == "float64":
            return torch.dot(_real(a).reshape(-1), _real(b).reshape(-1)).reshape(1, 1, 1)
        if a.is_complex():
            return (_real(a) * _real(b)).sum((2, 3)).unsqueeze(2)
        return (a * b).sum(2, keepdim=True)

    def real_vector(self, field: Array) -> Array:
        return _real(field).reshape(len(field), 1, -1)

    def from_real_vector(self, vector: Array, like: Array) -> Array:
        if like.is_complex():
            vector = torch.view_as_complex(vector.reshape(-1, 2))
        return vector.reshape(like.shape)
