"""PyTorch, on any of its devices."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from becalm._backends.base import Backend
from becalm._backends.kernels.blocks import map_in_blocks
from becalm._backends.kernels.pointwise import Array, Mapped, Pass, PointwiseFormula
from becalm._backends.settings import BorrowedSetting
from becalm._errors import InputError

_BLOCK = 2**17


def _set_threads(threads: int) -> Callable[[], object]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    return lambda: torch.set_num_threads(before)


_THREADS = BorrowedSetting(_set_threads)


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

    def free_memory(self) -> int:
        if self.device.type != "cuda":
            return super().free_memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + cached

    @contextmanager
    def running(self, recording: bool = False) -> Iterator[None]:
        with ExitStack() as stack:
            if not recording:
                stack.enter_context(torch.no_grad())
            if self._asked_threads or self.threads < torch.get_num_threads():
                stack.enter_context(_THREADS.set_to(self.threads))
            yield

    def _upload(self, values: Array) -> Array:
        # A copy, since a tensor must not share the memory of a read-only array.
        return torch.from_numpy(values.copy()).to(self.device)

    def to_host(self, array: Array) -> Array:
        return array.numpy(force=True)

    def fetch(self, *vectors: Array) -> list[float]:
        return torch.cat(vectors).tolist()

    def tracks(self, value: object) -> bool:
        if not isinstance(value, torch.Tensor):
            return False
        forward_mode: Any = torch.autograd.forward_ad
        if forward_mode.unpack_dual(value).tangent is not None:
            raise NotImplementedError(
                "solve has no forward-mode derivative: use backward() or torch.autograd.grad"
            )
        return value.requires_grad and torch.is_grad_enabled()

    def detach(self, array: Array) -> Array:
        return array.detach()

    def _evaluate(self, formula: PointwiseFormula, fields: Sequence[Array]) -> Mapped:
        whole = self.device.type != "cpu" or torch.is_grad_enabled()
        if whole or fields[0].shape[1] <= 2 * _BLOCK:
            return self._reduce(formula(*fields))
        # One block at a time: PyTorch's own threads share the work within each.
        return map_in_blocks(
            self.xp, lambda *blocks: self._reduce(formula(*blocks)), fields, _BLOCK, threads=1
        )

    def _reduce(self, wanted: Pass) -> Mapped:
        sums = [a.sum(dim=1) if b is None else self._dot(a, b) for a, b in wanted.dots]
        return Mapped(wanted.fields, sums, [a.max().reshape(1) for a in wanted.maxima])

    def _dot(self, a: Array, b: Array) -> Array:
        # BLAS adds in sequence, which in single precision would lose digits on a large grid.
        if a.shape[0] == b.shape[0] == 1 and self.precision == "float64":
            return torch.dot(self.real_vector(a), self.real_vector(b)).reshape(1)
        return super()._dot(a, b)

    def real_vector(self, field: Array) -> Array:
        real = torch.view_as_real(field.resolve_conj()) if field.is_complex() else field
        return real.reshape(-1)

    def from_real_vector(self, vector: Array, like: Array) -> Array:
        if like.is_complex():
            vector = torch.view_as_complex(vector.reshape(-1, 2))
        return vector.reshape(like.shape)
