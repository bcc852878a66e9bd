"""Pointwise formulas evaluated block by block, so that temporaries stay in the cache."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from becalm._backends.kernels.pointwise import Array, Mapped

T = TypeVar("T")

SLAB = 2**15  # complex points, which with a few temporaries fit a core's cache
ROW = 256  # NumPy copies rows with gaps between them if they are shorter than its buffer

_span: ContextVar[slice | None] = ContextVar("span", default=None)


def here(field: Array) -> Array:
    """Within a formula: a field that is not among its arguments, at the points that those are."""
    span = _span.get()
    return field if span is None or field.shape[2] == 1 else field[..., span]


def on_span(span: slice, evaluate: Callable[..., T], fields: Sequence[Array]) -> T:
    token = _span.set(span)
    try:
        return evaluate(*map(here, fields))
    finally:
        _span.reset(token)


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool without its threads."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="becalm")


def even_block(length: int, size: int, threads: int) -> int:
    """Of an axis of an array of this size, so that each thread gets as many slabs."""
    count = threads * -(-size // (SLAB * threads))
    return -(-length // count)


def in_blocks(work: Callable[[slice], T], length: int, block: int, threads: int) -> list[T]:
    """Do the work on each block. The blocks, and so the round-off, ignore the thread count."""
    blocks = [slice(start, min(start + block, length)) for start in range(0, length, block)]
    count = min(threads, len(blocks))

    def portion(thread: int) -> list[T]:
        first, last = (len(blocks) * n // count for n in (thread, thread + 1))
        return [work(span) for span in blocks[first:last]]

    others = [_pool(threads - 1, os.getpid()).submit(portion, n) for n in range(1, count)]
    return portion(0) + [result for other in others for result in other.result()]


def map_in_blocks(
    xp: Any, evaluate: Callable[..., Mapped], fields: Sequence[Array], block: int, threads: int
) -> Mapped:
    """The result of `evaluate(*fields)`, with no temporary larger than a block."""
    length, device = fields[0].shape[2], fields[0].device
    samples = on_span(slice(1), evaluate, fields).fields
    outputs = [xp.empty((*s.shape[:2], length), dtype=s.dtype, device=device) for s in samples]

    def work(span: slice) -> Mapped:
        mapped = on_span(span, evaluate, fields)
        for output, values in zip(outputs, mapped.fields, strict=True):
            output[..., span] = values
        return mapped._replace(fields=())

    return join_blocks(xp, outputs, in_blocks(work, length, block, threads))


def join_blocks(xp: Any, outputs: Sequence[Array], blocks: Sequence[Mapped]) -> Mapped:
    sums = zip(*(block.sums for block in blocks), strict=True)
    maxima = zip(*(block.maxima for block in blocks), strict=True)
    return Mapped(
        outputs,
        [xp.sum(xp.stack(partial), axis=0) for partial in sums],
        [xp.max(xp.stack(partial), axis=0) for partial in maxima],
    )
