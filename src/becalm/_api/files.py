"""`save` and `load`."""

from os import PathLike
from pathlib import Path
from typing import Any

from becalm._api.accuracy import error_of, work_out_error
from becalm._backends import Backend
from becalm._backends.ranks.communicator import Communicator
from becalm._backends.registry import ranks_of
from becalm._errors import InputTypeError
from becalm._files.paths import as_path, writable_path
from becalm._files.results import read_whole, write_result
from becalm._files.trajectories import is_trajectory, read_trajectory, write_trajectory
from becalm._model.checks import shown
from becalm._result import GroundState
from becalm._spectrum import Spectrum
from becalm._trajectory import Trajectory

Saved = GroundState | Spectrum | Trajectory


def ranks_holding(result: Saved, advice: str = "") -> Communicator:
    if not isinstance(result, Saved):
        raise InputTypeError(
            f"state must be a GroundState, a Spectrum or a Trajectory, got {shown(result)}{advice}"
        )
    return (result.state if isinstance(result, Spectrum) else result)._origin.basis.backend.ranks


def write(result: Saved, path: Path) -> None:
    if isinstance(result, Trajectory):
        write_trajectory(result, path)
    else:
        write_result(result, path)


def save(state: GroundState | Spectrum | Trajectory, path: str | PathLike[str]) -> None:
    """Write a state, with its whole problem, to a netCDF-4 file. Under MPI all ranks call it.

    The file keeps `error`, which is worked out now if the state has converged. A `Spectrum`
    is written with its state, and a `Trajectory` with any frames.
    """
    with (ranks := ranks_holding(state, ": call save(state, path)")).together():
        target = writable_path(path, "path", ranks)
        if not isinstance(state, Trajectory):
            work_out_error(state.state if isinstance(state, Spectrum) else state)
        write(state, target)


# A union with Spectrum would fail the type checks of every caller that expects a state.
def load(path: str | PathLike[str], *, backend: str | Backend | None = None) -> GroundState | Any:
    """Read a result file, by default as NumPy arrays in the file's precision.

    Args:
        path: A file that `save` or a checkpoint wrote.
        backend: Where to put the state. With an MPI backend each rank reads only its own slab.

    Returns:
        A `GroundState`, or the `Spectrum` or `Trajectory` that was saved. To a type checker it is
            the first until `isinstance` shows otherwise.
    """
    with ranks_of(backend).together():
        if is_trajectory(source := as_path(path, "path")):
            return read_trajectory(source, backend)
        return read_whole(source, backend, error_of)
