"""A pointwise formula, with its sums and all that follows from them, as one launch."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import cupy

from becalm._backends.batch import groups
from becalm._backends.cuda.source import Layout, kernel_source, reduced_numbers
from becalm._backends.cuda.workspace import kept
from becalm._backends.kernels.pointwise import Array, Mapped, PointwiseFormula
from becalm._backends.kernels.tracing import Axis, Kind, Program, Stage, Trace, trace

# These have not been tuned on a GPU. They give 256² points about a block for each multiprocessor.
_THREADS, _POINTS_OF_A_THREAD, _MOST_BLOCKS = 128, 4, 1024
# What every CUDA device grants a kernel, less a margin, in numbers of 8 bytes.
_SHARED_MEMORY, _PARAMETERS = 6000, 480
_MOST_COMPONENTS = 128  # a thread holds all components of each value
_C_TYPES = {"f": "float", "d": "double"}


@lru_cache(maxsize=1024)
def _kernel(program: Program, layout: Layout) -> tuple[Any, int] | None:
    """With the count of the numbers that it reduces. CuPy caches the compiled code on disk."""
    values, reduced = program.values, reduced_numbers(program)
    words = {"number": int(not layout.numbers_in_table), "array": 4, "matrix": 4}
    parameters = sum(words.get(value.operation, 0) for value in values) + 4 * len(program.results)
    widest = max(reduced, *(value.components for value in values))
    if parameters > _PARAMETERS or widest > _MOST_COMPONENTS:
        return None
    # A user's formula must round as on the host, or the edge of a region could move by a point.
    options = ("--fmad=false",) if layout.numbers_in_table else ()
    return cupy.RawKernel(kernel_source(program, layout), "fused", options), reduced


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
    layout = Layout(_C_TYPES[real], _C_TYPES[real])
    return _run(traced, layout, _arguments(traced.arguments), into)


def fused_on_grid(
    formulas: Sequence[PointwiseFormula], axes: Sequence[Array], real: str
) -> list[Mapped] | None:
    """Formulas of the coordinates, computed in double precision and stored in that of `real`.

    Those that differ only in their numbers take one launch between them.
    """
    sizes = [axis.size for axis in axes]
    fields = [Axis(x, math.prod(sizes[n + 1 :]), math.prod(sizes)) for n, x in enumerate(axes)]
    try:
        traces = [trace(formula, fields) for formula in formulas]
    except TypeError:
        return None
    found, layout = {}, Layout("double", _C_TYPES[real], numbers_in_table=True)
    for items in groups(traced.program for traced in traces).values():
        first = traces[items[0]]._replace(batch=len(items))
        numbers = [[a for a in traces[n].arguments if type(a) is float] for n in items]
        arrays = _arguments([a for a in first.arguments if type(a) is not float])
        mapped = _run(first, layout, arrays and [cupy.asarray(numbers), *arrays])
        if mapped is None:
            return None
        for row, item in enumerate(items):
            found[item] = Mapped(*([array[row : row + 1] for array in part] for part in mapped))
    return [found[item] for item in range(len(traces))]


def _run(
    traced: Trace, layout: Layout, arguments: list[Any] | None, into: Sequence[Array] = ()
) -> Mapped | None:
    compiled = _kernel(traced.program, layout)
    if compiled is None or arguments is None:
        return None
    places = traced.program.results[len(into) :]
    results = [*into, *(_empty(traced, place, layout.stored[0]) for place in places)]
    for result in results:
        arguments += result, *result.strides
    _launch(*compiled, traced, layout.computed[0], arguments)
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
