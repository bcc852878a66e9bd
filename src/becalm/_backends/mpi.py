"""A team of MPI ranks, each holding a slab of the grid."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from becalm._backends.pointwise import Array
from becalm._backends.team import T, Team

# How long a rank with an error waits for the others to meet the same one.
_PATIENCE_SECONDS = 5.0


class MPITeam(Team):
    def __init__(self, comm: Any) -> None:
        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be a communicator such as MPI.COMM_WORLD, got {comm!r}")
        self.rank, self.size = comm.rank, comm.size
        # Copies, so that neither the user's messages nor a pending collective can be mismatched.
        self._comm, self._alarm = comm.Dup(), comm.Dup()
        self.on_this_machine = self.collect(name := MPI.Get_processor_name()).count(name)

    def __reduce__(self) -> Any:
        raise TypeError("a state or backend spread over MPI ranks cannot be pickled: use save()")

    def sum(self, values: Array) -> Array:
        return self._from_all(values).sum(axis=0)

    def max(self, values: Array) -> Array:
        return self._from_all(values).max(axis=0)

    def _from_all(self, values: Array) -> Array:
        # Unlike Allreduce, this promises the same bits on every rank, and so the same branches.
        everyone = np.empty((self.size, *values.shape), values.dtype)
        self._comm.Allgather(np.ascontiguousarray(values), everyone)
        return everyone

    def any(self, flag: bool) -> bool:
        return bool(self.max(np.array([float(flag)]))[0])

    def collect(self, item: T) -> list[T]:
        return self._comm.allgather(item)

    def transpose(self, array: Array, whole: int, split: int, length: int) -> Array:
        array = np.ascontiguousarray(array)
        mine = self.share(array.shape[split])
        shape = list(array.shape)
        shape[whole], shape[split] = length, mine.stop - mine.start
        result = np.empty(shape, array.dtype)
        # What stays here is copied directly: MPI would pass it through a buffer.
        kept = (slice(None),) * whole + (self.share(length),)
        result[kept] = array[(slice(None),) * split + (mine,)]
        counts = [int(rank != self.rank) for rank in range(self.size)]
        offsets = [0] * self.size
        with self._blocks(array, split) as sent, self._blocks(result, whole) as received:
            self._comm.Alltoallw(
                [array, counts, offsets, sent], [result, counts, offsets, received]
            )
        return result

    @contextmanager
    def _blocks(self, array: Array, axis: int) -> Iterator[list[MPI.Datatype]]:
        """A datatype for each rank's share of the array, so that nothing needs packing."""
        element = MPI.Datatype.fromcode(array.dtype.char)
        blocks = []
        for rank in range(self.size):
            share = self.share(array.shape[axis], rank)
            sizes, starts = list(array.shape), [0] * array.ndim
            sizes[axis], starts[axis] = share.stop - share.start, share.start
            blocks.append(element.Create_subarray(array.shape, sizes, starts).Commit())
        try:
            yield blocks
        finally:
            for block in blocks:
                block.Free()

    def stream(self, array: Array, length: int) -> Iterator[tuple[slice, Array]]:
        if self.rank:
            for row in range(array.shape[1]):
                self._comm.Send(np.ascontiguousarray(array[:, row : row + 1]), dest=0)
            return
        yield self.share(length), array
        piece = np.empty_like(array[:, :1], order="C")
        for rank in range(1, self.size):
            for row in range(length)[self.share(length, rank)]:
                self._comm.Recv(piece, source=rank)
                yield slice(row, row + 1), piece

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.collect(error)
            raise
        for other in self.collect(None):
            if other is not None:
                raise other

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            all_failed = self._alarm.Ibarrier()
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while not all_failed.Test():
                if time.monotonic() > deadline:
                    print(f"becalm: rank {self.rank}: {error!r}", file=sys.stderr, flush=True)
                    time.sleep(0.2)  # lets the launcher forward the message
                    self._comm.Abort(1)
                time.sleep(0.005)
            raise
