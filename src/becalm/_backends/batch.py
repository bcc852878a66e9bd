"""Taking items out of a batch, and putting batches together.

Whatever belongs to a batch has the items on its first axis, on the device or on the host. `items`
is always a host vector of indices.
"""

import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextvars import ContextVar
from functools import cache, cached_property
from typing import Any, Self, TypeVar

import numpy as np
from array_api_compat import array_namespace

from becalm._backends.kernels.pointwise import Array

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


class Batched:
    """An object whose arrays, also those within tuples and other such objects, are batches.

    Its cached properties count as derived, and are worked out anew in each copy.
    """

    def take(self, items: Array) -> Self:
        """A copy that holds these items."""
        state = self.__getstate__()
        return self.with_attributes(
            **dict(zip(state, _take_each(state.values(), items), strict=True))
        )

    def keep(self, items: Array) -> None:
        """Drop all other items."""
        self.__dict__ = vars(self.take(items))

    def with_attributes(self, **changes: Any) -> Self:
        """A copy with these changes. One to a cached property spares working it out anew."""
        twin = object.__new__(type(self))
        vars(twin).update(self.__getstate__(), **changes)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        kind: type = type(self)
        derived = _derived(kind)
        return {name: value for name, value in vars(self).items() if name not in derived}


@cache
def _derived(kind: type) -> frozenset[str]:
    return frozenset(n for n in dir(kind) if isinstance(getattr(kind, n, None), cached_property))


def is_everything(items: Array, size: int) -> bool:
    return len(items) == size and (size == 1 or bool((items == np.arange(size)).all()))


def take(value: T, items: Array) -> T:
    """Some items of an array, a tuple or a `Batched`. Anything else is shared by all items."""
    found: Any = value
    if isinstance(value, Batched):
        found = value.take(items)
    elif isinstance(value, tuple):
        found = _like(value, _take_each(value, items))
    elif _is_batch(found) and not is_everything(items, found.shape[0]):
        if _on_cuda(found):
            found = _take_on_cuda(found, items)
        elif isinstance(found, np.ndarray) or not hasattr(found, "__array_namespace__"):
            found = found[items]
        else:
            xp = found.__array_namespace__()
            found = xp.take(found, xp.asarray(items, device=found.device), axis=0)
    taken: T = found
    return taken


def merge(pieces: Sequence[tuple[Array, T]]) -> T:
    """One batch, in order of index, from pairs of indices and the values of those items."""
    indices, values = zip(*(piece for piece in pieces if len(piece[0])), strict=True)
    if len(values) == 1:
        whole: T = values[0]
    else:
        whole = take(join(values), np.concatenate(indices).argsort())
    return whole


def join(values: Sequence[T]) -> T:
    """Batches, one after another."""
    if len(values) > 1 and (copies := _cuda_copies()):
        columns = zip(*map(_arrays, values), strict=False)
        if groups := [arrays for arrays in columns if copies.can_concatenate(arrays, 0)]:
            ready = zip(groups, copies.concatenate(groups, 0), strict=True)
            return _join(values, {tuple(map(id, arrays)): whole for arrays, whole in ready})
    return _join(values, {})


def _join(values: Sequence[T], ready: dict[tuple[int, ...], Array]) -> T:
    first: Any = values[0]
    if isinstance(first, Batched):
        others = {name: [vars(value)[name] for value in values] for name in first.__getstate__()}
        first = first.with_attributes(**{name: _join(each, ready) for name, each in others.items()})
    elif isinstance(first, tuple):
        first = _like(first, (_join(each, ready) for each in zip(*values, strict=True)))
    elif ready and (key := tuple(map(id, values))) in ready:
        first = ready.pop(key)
    elif _is_batch(first) and len(values) > 1:
        xp: Any = np if isinstance(first, np.ndarray) else array_namespace(first)
        first = xp.concat(list(values))
    joined: T = first
    return joined


def put(whole: T, size: int, items: Array, part: T) -> T:
    """A batch of this size with some of its items, in rising order, replaced."""
    if len(items) == size:
        return part
    others = np.delete(np.arange(size), items)
    return merge([(others, take(whole, others)), (items, part)])


def choose(condition: Array, chosen: T, otherwise: T) -> T:
    """Each item from the first batch or the second, by a host vector of truth values."""
    (items,) = condition.nonzero()
    return put(otherwise, len(condition), items, take(chosen, items)) if len(items) else otherwise


def which(condition: Array) -> list[int]:
    """The items for which a host vector is true."""
    items: list[int] = condition.nonzero()[0].tolist()
    return items


def groups(keys: Iterable[K]) -> dict[K, Array]:
    """The items that have each key."""
    found: dict[K, list[int]] = {}
    for item, key in enumerate(keys):
        found.setdefault(key, []).append(item)
    return {key: np.array(items) for key, items in found.items()}


def by_group(keys: Iterable[K], work: Callable[[K, Array], T]) -> T:
    """Do the work for the items of each key, and merge the results."""
    return merge([(items, work(key, items)) for key, items in groups(keys).items()])


def in_pieces(items: Array, largest: int) -> list[Array]:
    """The items in the fewest pieces of about equal size."""
    return np.array_split(items, -(-len(items) // max(largest, 1)))


def _is_batch(value: Any) -> bool:
    return hasattr(value, "dtype") and getattr(value, "ndim", 0) > 0


def _like(model: tuple[Any, ...], entries: Iterable[Any]) -> tuple[Any, ...]:
    made: tuple[Any, ...] = getattr(model, "_make", tuple)(entries)
    return made


# On CuPy, all the arrays within a value are copied in one launch, before it is taken apart.

_taken: ContextVar[tuple[Array, dict[int, Array]] | None] = ContextVar("taken", default=None)


def _cuda_copies() -> Any:
    """None unless CuPy's backend is in use."""
    return sys.modules.get("becalm._backends.cuda.copies")


def _on_cuda(array: Array) -> bool:
    return bool((copies := _cuda_copies()) and copies.has_plain_rows(array))


def _arrays(value: Any) -> list[Array]:
    if isinstance(value, Batched):
        value = tuple(value.__getstate__().values())
    if isinstance(value, tuple):
        return [array for entry in value for array in _arrays(entry)]
    return [value] if _is_batch(value) else []


def _take_each(values: Collection[Any], items: Array) -> list[Any]:
    if not _cuda_copies() or _taken.get():
        return [take(value, items) for value in values]
    arrays = {id(a): a for a in _arrays(tuple(values)) if _on_cuda(a) and _picks_from(items, a)}
    taken = _cuda_copies().take_items(list(arrays.values()), items)
    token = _taken.set((items, dict(zip(arrays, taken, strict=True))))
    try:
        return [take(value, items) for value in values]
    finally:
        _taken.reset(token)


def _take_on_cuda(array: Array, items: Array) -> Array:
    wanted, taken = _taken.get() or (None, {})
    if wanted is items and id(array) in taken:
        return taken[id(array)]
    return (
        _cuda_copies().take_items([array], items)[0] if _picks_from(items, array) else array[items]
    )


def _picks_from(items: Array, array: Array) -> bool:
    within = len(items) and items.dtype.kind == "i" and 0 <= items.min() <= items.max() < len(array)
    return bool(within) and not is_everything(items, len(array))
