"""MPI ranks, each holding a slab of the grid.

Every exchange begins with a roll call: a packet of one size from each rank to all. A rank that has
failed answers the next roll call, whichever it is, so the others learn of it and do not wait.
"""

import pickle
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from becalm._backends.kernels.pointwise import Array
from becalm._backends.ranks.communicator import Communicator, T
from becalm._errors import InputTypeError

_PAYLOAD = 120  # bytes that travel with a roll call, so that a small sum needs no second message
_CACHED = MPI.Comm.Create_keyval()


def communicator_of(comm: Any) -> "MPICommunicator":
    """One for each of the user's, kept as its attribute: MPI has room for only a few thousand."""
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputTypeError(f"comm must be a communicator such as MPI.COMM_WORLD, got {comm!r}")
    ranks: Any = comm.Get_attr(_CACHED)
    if ranks is None:
        comm.Set_attr(_CACHED, ranks := MPICommunicator(comm))
    found: MPICommunicator = ranks
    return found


def _free(comm: Any) -> None:
    if not MPI.Is_finalized():
        comm.Free()


class _FailedElsewhere(BaseException):
    """On its way to the innermost `together`, past handlers that the failed rank never entered."""


class MPICommunicator(Communicator):
    def __init__(self, comm: Any) -> None:
        self.rank, self.size = comm.rank, comm.size
        self._comm = comm.Dup()  # so that the user's messages cannot be taken for ours
        weakref.finalize(self, _free, self._comm)
        self.on_this_machine = self.collect(name := MPI.Get_processor_name()).count(name)

    def __reduce__(self) -> Any:
        raise InputTypeError(
            "a state or backend spread over MPI ranks cannot be pickled: use save()"
        )

    def _roll_call(self, payload: bytes = b"", failed: bool = False) -> Array:
        """A row of bytes from each rank."""
        packets = np.empty((self.size, _PAYLOAD + 8), np.uint8)
        self._comm.Allgather(payload.ljust(_PAYLOAD + 7) + bytes([failed]), packets)
        if packets[:, -1].any() and not failed:
            raise _FailedElsewhere
        return packets[:, : len(payload)]

    def sum(self, values: Array) -> Array:
        return self._from_all(values).sum(axis=0)

    def max(self, values: Array) -> Array:
        return self._from_all(values).max(axis=0)

    def _from_all(self, values: Array) -> Array:
        # Unlike Allreduce, this promises the same bits on every rank, and so the same branches.
        shape, payload = (self.size, *values.shape), values.tobytes()
        if len(payload) <= _PAYLOAD:
            return self._roll_call(payload).view(values.dtype).reshape(shape)
        everyone = np.empty(shape, values.dtype)
        self._roll_call()
        self._comm.Allgather(payload, [everyone, MPI.BYTE])
        return everyone

    def any(self, flag: bool) -> bool:
        return bool(self._roll_call(bytes([bool(flag)])).any())

    def collect(self, item: T) -> list[T]:
        pickled = pickle.dumps(item)
        self._roll_call()
        return list(map(pickle.loads, self._comm.allgather(pickled)))

    def transpose(self, array: Array, whole: int, split: int, length: int) -> Array:
        """An all-to-all in pairs. Packed by NumPy, it takes 60% of the time of MPI's datatypes."""

        def block(of: Array, axis: int, rank: int) -> Array:
            return of[(*[slice(None)] * axis, self.share(of.shape[axis], rank))]

        if self.size == 1:
            return array
        kept = block(array, split, self.rank)
        result = np.empty((*kept.shape[:whole], length, *kept.shape[whole + 1 :]), array.dtype)
        block(result, whole, self.rank)[...] = kept
        # Nothing may fail after the roll call, so the room for packing is found before it.
        outbox, inbox = (
            np.empty(max(block(of, axis, rank).size for rank in range(self.size)), array.dtype)
            for of, axis in ((array, split), (result, whole))
        )
        self._roll_call()
        for step in range(1, self.size):
            to, source = (self.rank + step) % self.size, (self.rank - step) % self.size
            piece, place = block(array, split, to), block(result, whole, source)
            sent, received = _contiguous(piece, outbox), _contiguous(place, inbox)
            if sent is not piece:
                sent[...] = piece
            self._comm.Sendrecv(sent, to, recvbuf=received, source=source)
            if received is not place:
                place[...] = received
        return result

    def stream(self, array: Array, length: int) -> Iterator[tuple[slice, Array]]:
        if self.rank == 0:
            yield self.share(length), array
        piece = np.empty_like(array[:, :1], order="C")
        for rank in range(1, self.size):
            for index, row in enumerate(range(length)[self.share(length, rank)]):
                if self.rank == rank:
                    piece[...] = array[:, index : index + 1]
                self._roll_call()  # the first rank may have failed to store the last row
                if self.rank == rank:
                    self._comm.Send(piece, dest=0)
                elif self.rank == 0:
                    self._comm.Recv(piece, source=rank)
                    yield slice(row, row + 1), piece

    @contextmanager
    def together(self) -> Iterator[None]:
        self._roll_call()  # an earlier failure belongs to the block around this one
        try:
            yield
            self._roll_call()
        except _FailedElsewhere:
            raise self._first_error(None) from None
        except GeneratorExit:
            raise
        except BaseException as error:
            self._roll_call(failed=True)
            if type(first := self._first_error(error)) is type(error):
                raise
            raise first from error

    def _first_error(self, own: BaseException | None) -> BaseException:
        """That of the lowest rank, since all must take the same handlers from here on."""
        sent = None if own is None else (repr(own), _pickled(own))
        rank, (text, pickled) = next(
            (rank, each) for rank, each in enumerate(self._comm.allgather(sent)) if each
        )
        if own is not None and rank == self.rank:
            return own
        error: BaseException = RuntimeError(text)
        with suppress(Exception):
            error = pickle.loads(pickled)
        error.add_note(f"It came from MPI rank {rank}: {text}")
        return error


def _pickled(error: BaseException) -> bytes:
    """The error, or else its message in the nearest class that can travel."""
    with suppress(Exception):
        pickle.loads(pickled := pickle.dumps(error))
        return pickled
    for kind in type(error).__mro__:
        with suppress(Exception):
            pickle.loads(pickled := pickle.dumps(kind(f"{type(error).__name__}: {error}")))
            return pickled
    return b""


def _contiguous(block: Array, room: Array) -> Array:
    return block if block.flags.c_contiguous else room[: block.size].reshape(block.shape)
