"""The two autograd nodes that implicit differentiation needs."""

from collections.abc import Callable
from typing import Any

import torch

from becalm._backends.kernels.pointwise import Array


class _Custom(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: Array, value: Array, pull_back: Any) -> Array:
        ctx.pull_back = pull_back
        return value.detach().clone()

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> tuple[Array, None, None]:
        # The graph holds the state's first-order response only, so a derivative of this
        # gradient would silently lack terms.
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "second derivatives of a ground state are not available, so neither is "
                "create_graph=True: take finite differences of the gradient instead"
            )
        return ctx.pull_back(gradient), None, None


def with_gradient(value: Array, source: Array, pull_back: Callable[[Array], Array]) -> Array:
    """`value`, whose gradient reaches `source` through `pull_back`, and only once."""
    return _Custom.apply(source, value, pull_back)  # type: ignore[no-untyped-call]
