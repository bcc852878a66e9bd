"""PyTorch's ways to round matrix products, switched off for a solve.

They leave three digits, in which no residual can meet its tolerance.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from becalm._backends.settings import BorrowedSetting


def _switches() -> list[Any]:
    """Those for each kind of device, which came with PyTorch 2.9."""
    found = (getattr(torch.backends, name) for name in ("cuda", "mkldnn"))
    products = (getattr(library, "matmul", None) for library in found)
    return [switch for switch in products if hasattr(switch, "fp32_precision")]


def _exact_products(_: int) -> Callable[[], object]:
    undo = ExitStack()
    for switch in (switches := _switches()):
        undo.callback(_restore, switch, switch.fp32_precision)
    with suppress(RuntimeError):  # the older switch for them all cannot be read if they differ
        if (before := torch.get_float32_matmul_precision()) != "highest":
            undo.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
    for switch in switches:
        if switch.fp32_precision != "none":
            switch.fp32_precision = "ieee"
    return undo.close


def _restore(switch: Any, value: str) -> None:
    """A switch reports what it inherits, so it is first given the chance to inherit again."""
    for choice in ("none", value):
        if switch.fp32_precision != value:
            switch.fp32_precision = choice


_PRODUCTS = BorrowedSetting(_exact_products)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_PRODUCTS.set_to(1))
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
