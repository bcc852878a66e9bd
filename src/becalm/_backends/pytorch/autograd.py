"""Where a solve meets autograd, forward mode and `torch.func`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn

import torch

from becalm._backends.derivatives import uncompiled
from becalm._backends.kernels.pointwise import Array

Work = Callable[..., Sequence[Array]]


def _refuse_second_derivatives() -> NoReturn:
    raise NotImplementedError(
        "second derivatives of a ground state are not available, so neither is "
        "create_graph=True: take finite differences of the gradient instead"
    )


def refuse_tracing() -> None:
    """A trace would replay the steps that one input took, and give any other a wrong answer."""
    proxies = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY)
    if proxies is not None or torch._C._is_tracing():
        raise NotImplementedError(
            "a solve cannot be traced, as torch.jit.trace, torch.export and torch.func.linearize "
            "would, since its steps depend on the values. Use torch.compile, or torch.func.jvp."
        )


class _OnValues(torch.autograd.Function):
    @staticmethod
    def forward(work: Work, *arrays: Array) -> tuple[Array, ...]:
        return tuple(uncompiled(work)(*(array.detach() for array in arrays)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> NoReturn:
        _refuse_second_derivatives()

    @staticmethod
    def jvp(ctx: Any, *changes: Array) -> NoReturn:
        _refuse_second_derivatives()

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], work: Work, *arrays: Array) -> Any:
        size = info.batch_size
        mapped = (
            array.expand(size, *array.shape) if axis is None else array.movedim(axis, 0)
            for array, axis in zip(arrays, axes[1:], strict=True)
        )
        results = _apply(_OnValues, work, *(array.flatten(0, 1) for array in mapped))
        return tuple(result.unflatten(0, (size, -1)) for result in results), 0


def _apply(function: Any, *arguments: Any) -> Any:
    return function.apply(*arguments)


def on_values(work: Work, *arrays: Array) -> list[Array]:
    """Call `work` once, on ordinary tensors and outside every transform.

    Its arguments and results have one more axis, in front, for the copies that `vmap` makes.
    Any derivative of a result is refused.
    """
    return [result[0] for result in _apply(_OnValues, work, *(array[None] for array in arrays))]


def copies(array: Array, *others: Array, read: Callable[[Array], Any] = torch.clone) -> Any:
    """What `read` makes of the copies of a tensor: one for each that `vmap` makes of them all."""
    found = []

    def keep(values: Array, *_: Array) -> list[Array]:
        found.append(read(values))
        return []

    on_values(keep, *(each.detach() for each in (array, *others)))
    return found[0]


def present_transforms() -> Callable[[], AbstractContextManager[None]]:
    """A way back into them from `on_values`, for a function that closes over their tensors."""
    stack: Any = torch._C._functorch
    layers: list[Any] = []
    while stack.peek_interpreter_stack() is not None:
        layers.insert(0, stack.pop_dynamic_layer_stack())

    def enter() -> None:
        for layer in layers:
            stack.push_dynamic_layer_stack(layer)

    @contextmanager
    def within() -> Iterator[None]:
        enter()
        try:
            yield
        finally:
            for _ in layers:
                stack.pop_dynamic_layer_stack()

    enter()
    return within


class _Implicit(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(source: Array, value: Array, keys: Array, *_: Any) -> Array:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        source, _, keys, ctx.linear, ctx.transformed = inputs
        ctx.save_for_backward(source, keys)
        ctx.save_for_forward(source, keys)

    @staticmethod
    def jvp(ctx: Any, change: Array, *_: Any) -> Array:
        # The graph holds the state's first-order response only, so a derivative of this result
        # would silently lack terms. Passing the source makes any such derivative meet the refusal.
        source, keys = ctx.saved_tensors
        (result,) = on_values(lambda v, k, _: [ctx.linear(v, k)], change, keys, source)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> tuple[Array | None, ...]:
        if torch.is_grad_enabled() and not ctx.transformed:  # torch.func always asks for a graph
            _refuse_second_derivatives()
        if torch._C._functorch.is_legacy_batchedtensor(gradient):
            raise NotImplementedError(
                "vectorize=True and is_grads_batched=True cannot pass through a ground state: use "
                "torch.func.jacrev, or torch.vmap over torch.autograd.grad"
            )
        return _Implicit.jvp(ctx, gradient), None, None, None, None


def with_derivative(
    value: Array,
    source: Array,
    keys: Array,
    linear: Callable[[Array, Array], Array],
    transformed: bool,
) -> Array:
    """`value`, which to first order changes by a symmetric map of the change in `source`.

    `linear` gets ordinary tensors: vectors of shape (copies, batch, ...), and each one's key.
    """
    return _apply(_Implicit, source, value.detach(), keys, linear, transformed)
