"""The processes that share one grid. This communicator has a single rank; MPI's has many."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

from becalm._backends.kernels.pointwise import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Slab:
    """A field of which this process holds only its own rows."""

    values: Array


class Communicator:
    """Fields are split along their first grid axis, and spectra along their second."""

    rank = 0
    size = 1
    on_this_machine = 1

    def share(self, length: int, rank: int | None = None) -> slice:
        """The part of an axis that belongs to a rank, by default to this one."""
        rank = self.rank if rank is None else rank
        return slice(length * rank // self.size, length * (rank + 1) // self.size)

    def sum(self, values: Array) -> Array:
        return values

    def max(self, values: Array) -> Array:
        return values

    def any(self, flag: bool) -> bool:
        return flag

    def collect(self, item: T) -> list[T]:
        """Every rank's item, in order of rank."""
        return [item]

    def transpose(self, array: Array, whole: int, split: int, length: int) -> Array:
        """Make axis `whole` complete, at its full `length`, by splitting axis `split` instead."""
        return array

    def stream(self, array: Array, length: int) -> Iterator[tuple[slice, Array]]:
        """On the first rank, the pieces of a host array that is split along its axis 1."""
        yield slice(0, length), array

    def together(self) -> AbstractContextManager[None]:
        """An error on any rank within the block leaves it on all. All ranks must enter it."""
        return nullcontext()
