"""A run's frames, kept on disk as they come.

The file is raw, since HDF5 may not survive a kill while it is open. It has a record for each frame
and each point of the first axis: the values there, and their checksum. Under MPI rank 0 writes,
and each rank reads its slab.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._errors import InputError
from becalm._files.netcdf import StoredFields


class FrameFile:
    def __init__(self, basis: Basis, path: Path, stream: IO[bytes] | None, durable: bool) -> None:
        self._basis, self._path, self._stream, self._durable = basis, path, stream, durable
        self._record, self._rows = _record(basis), basis.grid.shape[0]

    def put(self, index: int, psi: Array) -> None:
        """All ranks call it, with their slabs."""
        basis, stream = self._basis, self._stream
        with basis.backend.ranks.together():
            slab = basis.backend.to_host(psi).reshape(basis.components, *basis.local_shape)
            for span, piece in basis.backend.ranks.stream(slab, self._rows):
                assert stream is not None  # pieces arrive only on rank 0
                records = np.empty(piece.shape[1], self._record)
                records["values"] = piece.swapaxes(0, 1)
                records["sum"] = _sums(records, first := index * self._rows + span.start)
                stream.seek(first * self._record.itemsize)
                stream.write(records.data)
            if stream is not None:
                stream.flush()
                if self._durable:  # a checkpoint that counts on this frame may follow at once
                    os.fsync(stream.fileno())

    def get(self, index: int) -> Array:
        """This rank's slab, on the host, with an axis of components."""
        rows = self._basis.rows
        records = np.zeros(rows.stop - rows.start, self._record)
        with ExitStack() as stack:
            # A network's disk shows another machine's writes only to those who open it afterwards.
            stream = self._stream or stack.enter_context(self._path.open("rb"))
            stream.seek((first := index * self._rows + rows.start) * self._record.itemsize)
            content = stream.read(records.nbytes)
        records.view(np.uint8)[: len(content)] = np.frombuffer(content, np.uint8)
        if (records["sum"] != _sums(records, first)).any():
            raise InputError(
                f"frame {index} is missing from {str(self._path)!r}, or damaged. Delete any "
                "checkpoint and run again, or go on with --no-keep."
            )
        return records["values"].swapaxes(0, 1)

    def stack(self, count: int, shape: tuple[int, ...]) -> StoredFields:
        """The first frames, each in this shape."""
        last: dict[int, Array] = {}  # components are asked for one by one

        def read(index: tuple[int, ...]) -> Array:
            if index[0] not in last:
                last.clear()
                last[index[0]] = self.get(index[0]).reshape(shape)
            return last[index[0]][index[1:]]

        return StoredFields((count, *shape), self._basis.backend, read)


def _record(basis: Basis) -> np.dtype[np.void]:
    kind = np.result_type(basis.backend.precision, np.complex64)
    return np.dtype([("values", kind, (basis.components, *basis.grid.shape[1:])), ("sum", "u8")])


def _sums(records: Array, first: int) -> Array:
    """With each record's place, so that neither zeros nor another's record pass."""
    words = records.view(np.uint64).reshape(len(records), records.itemsize // 8)[:, :-1]
    return words.sum(axis=1) + np.arange(first + 1, first + 1 + len(records), dtype=np.uint64)


def frames_path(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}.frames")


@contextmanager
def frame_file(basis: Basis, path: Path, lasting: bool) -> Iterator[FrameFile]:
    """At `path`, if it is to outlast the block; and otherwise somewhere beside it."""
    ranks = basis.backend.ranks
    with ExitStack() as stack:
        stream: IO[bytes] | None = None
        with ranks.together():
            if ranks.rank == 0 and lasting:
                path.touch()
                stream = stack.enter_context(path.open("r+b"))
            elif ranks.size == 1:  # with no name, so that not even a kill leaves it behind
                stream = stack.enter_context(tempfile.TemporaryFile(dir=path.resolve().parent))
            elif ranks.rank == 0:
                stream = stack.enter_context(
                    tempfile.NamedTemporaryFile(
                        prefix=".becalm-", suffix=".draft", dir=path.resolve().parent
                    )
                )
                path = Path(stream.name)
            path = ranks.collect(path)[0]
        yield FrameFile(basis, path, stream, lasting)


def require_disk(basis: Basis, count: int, path: Path, lasting: bool, output: Path | None) -> None:
    """Room for `frame_file`, and for the copy of its frames in the output."""
    if basis.backend.ranks.rank:
        return
    size = count * basis.grid.shape[0] * _record(basis).itemsize
    held = path.stat().st_size if lasting and path.exists() else 0
    needs: dict[int, int] = {}  # by disk
    for file, need in ((path, max(0, size - held)), (output, size)):
        if file is None:
            continue
        folder = file.resolve().parent
        disk = folder.stat().st_dev
        needs[disk] = needs.get(disk, 0) + need
        if needs[disk] > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"keeping {count} frames needs {needs[disk] / 2**30:.3g} GiB in {str(folder)!r}, "
                f"but {free / 2**30:.3g} GiB are free: report fewer times, write to another disk, "
                "or leave keep out"
            )
