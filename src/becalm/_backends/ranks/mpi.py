"""MPI ranks, each holding a slab of the grid."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from becalm._backends.kernels.pointwise import Array
from becalm._backends.ranks.communicator import Communicator, T
from becalm._errors import InputTypeError

# How long a rank with an error waits for the others to meet the same one.
_PATIENCE_SECONDS = 5.0


class MPICommunicator(Communicator):
    def __init__(self, comm: Any) -> None:
        if not isinstance(comm, MPI.Intracomm):
            raise InputTypeError(
                f"comm must be a communicator such as MPI.COMM_WORLD, got {comm!r}"
            )
        self.rank, self.size = comm.rank, comm.size
        # Copies, so that neither the user's messages nor a pending collective can be mismatched.
        self._comm, self._alarm = comm.Dup(), comm.Dup()
        self.on_this_machine = self.collect(name := MPI.Get_processor_name()).count(name)

    def __reduce__(self) -> Any:
        raise InputTypeError(
            "a state or backend spread over MPI ranks cannot be pickled: use save()"
        )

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
        """An all-to-all in pairs. Packed by NumPy, it takes 60% of the time of MPI's datatypes."""

        def block(of: Array, axis: int, rank: int) -> Array:
            return of[(*[slice(None)] * axis, self.share(of.shape[axis], rank))]

        if self.size == 1:
            return array
        kept = block(array, split, self.rank)
        result = np.empty((*kept.shape[:whole], length, *kept.shape[whole + 1 :]), array.dtype)
        block(result, whole, self.rank)[...] = kept
        for step in range(1, self.size):
            to, source = (self.rank + step) % self.size, (self.rank - step) % self.size
            place = block(result, whole, source)
            buffer = place if place.flags.c_contiguous else np.empty(place.shape, place.dtype)
            sent = np.ascontiguousarray(block(array, split, to))
            self._comm.Sendrecv(sent, to, recvbuf=buffer, source=source)
            if buffer is not place:
                place[...] = buffer
        return result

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
