"""How a function's result depends on the tensors that it closes over, whichever those are."""

from collections.abc import Callable
from typing import Any

import torch
from torch.autograd.graph import GradientEdge


def sensitivity(make: Callable[[], Any]) -> float:
    """Only the graph that `make` itself records is followed: what lies before may be a solve."""
    before = torch._C._autograd._get_sequence_nr()
    value = make()
    if getattr(value, "grad_fn", None) is None:
        return float(getattr(value, "requires_grad", False))
    inputs, pending, seen = [], [value.grad_fn], set()
    while pending:
        for edge in pending.pop().next_functions:
            if (node := edge[0]) is None or edge in seen:
                continue
            seen.add(edge)
            if node.next_functions and node._sequence_nr() >= before:
                pending.append(node)
            else:
                inputs.append(GradientEdge(*edge))
    found = 0.0
    for place, gradient in enumerate(
        torch.autograd.grad(value.sum(), inputs, retain_graph=True, allow_unused=True)
    ):
        if gradient is not None:
            index = torch.arange(gradient.numel(), device=gradient.device) + 0.37 * place
            found += float((gradient.flatten().real * (1.5 + torch.cos(2.4 * index))).sum())
    return found
