"""A pointwise formula, with its sums and all that follows from them, as one launch."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import cupy

from becalm._backends.cuda.source import kernel_source, reduced_numbers
from becalm._backends.cuda.workspace import kept
from becalm._backends.kernels.pointwise import Array, Mapped, PointwiseFormula
from becalm._backends.kernels.tracing import Kind, Program, Stage, Trace, trace

# These have not been tuned on a GPU. They give 256² points about a block for each multiprocessor.
_THREADS, _POINTS_OF_A_THREAD, _MOST_BLOCKS = 128, 4, 1024
# What every CUDA device grants a kernel, less a margin, in numbers of 8 bytes.
_SHARED_MEMORY, _PARAMETERS = 6000, 480
_MOST_COMPONENTS = 128  # a thread holds all components of each value


@lru_cache(maxsize=1024)
def _kernel(program: Program, real: str) -> tuple[Any, int] | None:
    """With the count of the numbers that it reduces. CuPy caches the compiled code on disk."""
    values, reduced = program.values, reduced_numbers(program)
    parameters = sum(1 if v.operation == "number" else 4 for v in values if not v.operands)
    if (
        parameters + 4 * len(program.results) > _PARAMETERS
        or max(reduced, *(value.components for value in values)) > _MOST_COMPONENTS
    ):
        return None
    source = kernel_source(program, "float" if real == "f" else "double")
    return cupy.RawKernel(source, "fused"), reduced


def fused_map(
    formula: PointwiseFormula, fields: Sequence[Array], weight: float, into: Sequence[Array] = ()
) -> Mapped | None:
    """The formula's results, or None if it has to be left to CuPy.

    The first of its fields are written `into` those arrays.
    """
    try:
        traced = trace(formula, fields, weight)
    except Exception:  # as from a user's term that calls CuPy. A true fault recurs on the arrays.
        return None
    real = fields[0].dtype.char.lower()
    compiled, arguments = _kernel(traced.program, real), _arguments(traced.arguments)
    if compiled is None or arguments is None:
        return None
    results = [*into, *(_empty(traced, n, real) for n in traced.program.results[len(into) :])]
    for result in results:
        arguments += result, *result.strides
    _launch(*compiled, traced, real, arguments)
    end = len(results) - traced.maxima
    return Mapped(results[: traced.fields], results[traced.fields : end], results[end:])


def _arguments(values: Sequence[Any]) -> list[Any] | None:
    """None if an array is on another device, which CuPy checks only for its own kernels."""
    found: list[Any] = []
    device = cupy.cuda.runtime.getDevice()
    for value in values:
        if type(value) is float:
            found.append(value)
        elif value.data.device_id == device:
            between_items, *within = value.strides
            found += value, between_items if len(value) > 1 else 0, *within
        else:
            return None
    return found


def _empty(traced: Trace, place: int, real: str) -> Array:
    value = traced.program.values[place]
    shape = traced.batch, value.components, traced.points if value.stage == Stage.LOOP else 1
    return cupy.empty(shape, real.upper() if value.kind == Kind.COMPLEX else real)


def _launch(kernel: Any, reduced: int, traced: Trace, real: str, arguments: list[Any]) -> None:
    batch, points, threads = traced.batch, traced.points, _THREADS
    while threads >= 2 * points or threads * reduced > _SHARED_MEMORY:
        threads //= 2
    blocks = min(-(-points // (threads * _POINTS_OF_A_THREAD)), _MOST_BLOCKS)
    if reduced:
        room = 1 << batch.bit_length()
        done = kept(("finished blocks", room), lambda: cupy.zeros(room, cupy.uint32))
        arguments = [cupy.empty(batch * blocks * reduced, real), done, *arguments]
    launch = (batch * blocks,), (threads,), (points, blocks, *arguments)
    kernel(*launch, shared_mem=8 * threads * reduced)
