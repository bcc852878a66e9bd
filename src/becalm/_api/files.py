"""`save` and `load`."""

from os import PathLike

from becalm._api.accuracy import error_of, work_out_error
from becalm._backends import Backend
from becalm._backends.registry import ranks_of
from becalm._errors import InputTypeError
from becalm._files.paths import as_path, writable_path
from becalm._files.results import read_result, write_result
from becalm._model.checks import shown
from becalm._result import GroundState


def save(state: GroundState, path: str | PathLike[str]) -> None:
    """Write a state, with its whole problem, to a netCDF-4 file. Under MPI all ranks call it.

    The file keeps `error`, which is worked out now if the state has converged.
    """
    if not isinstance(state, GroundState):
        raise InputTypeError(
            f"state must be a GroundState, got {shown(state)}: call save(state, path)"
        )
    ranks = state._origin.basis.backend.ranks
    with ranks.together():
        target = writable_path(path, "path", ranks)
        work_out_error(state)
        write_result(state, target)


def load(path: str | PathLike[str], *, backend: str | Backend | None = None) -> GroundState:
    """Read a result file, by default as NumPy arrays in the file's precision.

    Args:
        path: A file that `save` or a checkpoint wrote.
        backend: Where to put the state. With an MPI backend each rank reads only its own slab.
    """
    with ranks_of(backend).together():
        return read_result(as_path(path, "path"), backend, error_of)
