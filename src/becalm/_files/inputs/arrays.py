"""Fields from .npy and .mat files, text tables and result files, told apart by their content."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from becalm._backends import Array, Backend
from becalm._backends.ranks.communicator import Slab
from becalm._errors import InputError
from becalm._files.inputs.tables import read_table
from becalm._files.inputs.text import require_file
from becalm._files.results import is_result, read_result
from becalm._files.trajectories import is_trajectory, read_trajectory
from becalm._model.fields import check_values
from becalm._model.grid import Grid
from becalm._result import GroundState
from becalm._trajectory import Trajectory

_NAMES = {"potential": ("potential", "v"), "initial": ("initial", "psi", "psi0", "phi")}


def read_field(path: Path, role: str, grid: Grid, components: int | None, backend: Backend) -> Any:
    """What `Problem` takes as its "potential", or `solve` as its "initial"."""
    what = f"{role}_file"
    require_file(path, what)
    with path.open("rb") as stream:
        head = stream.read(128)
    if is_result(path):
        return _from_result(path, role, grid, backend)
    if head.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        values = _from_npy(path, what)
    elif head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        values = _from_mat(path, role, grid, head.startswith(b"MATLAB 7.3"))
    else:
        values = _from_table(path, what, grid)
    if values.dtype.kind not in "biufc":
        raise InputError(f"{what} {str(path)!r} must hold numbers, but holds {values.dtype}")
    if (
        grid.ndim == 1 and values.size == max(values.shape, default=1) == grid.shape[0]
    ):  # a row or a column
        values = values.reshape(-1)
    name = f"{what} {str(path)!r}"
    check_values(name, values, grid.shape, components, real=role == "potential")
    if values.shape[-grid.ndim :] != grid.shape:  # in a file, a missing axis is a slip
        raise InputError(f"{name} must have the grid's shape {grid.shape}, got {values.shape}")
    return values


def _from_result(path: Path, role: str, grid: Grid, backend: Backend) -> Any:
    state: GroundState | Trajectory = (
        read_trajectory(path, backend, frames=False)
        if is_trajectory(path)
        else read_result(path, backend)
    )
    if role == "initial":
        return state
    if state.problem.grid != grid:
        raise InputError(f"potential_file {str(path)!r} is on {state.problem.grid}, not on {grid}")
    values = state._origin.basis.unflat(state._origin.potential)[0, ...]
    values = values if values.shape[0] > 1 else values[0, ...]
    return Slab(values) if backend.ranks.size > 1 else values


def _from_npy(path: Path, what: str) -> Array:
    try:
        # Mapped, so that a rank reads only its slab, and a false header allocates nothing.
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # its parser raises many kinds
        raise InputError(
            f"{what} {str(path)!r} is not a whole .npy array of numbers ({error}). Write it again "
            "with numpy.save."
        ) from None


def _from_mat(path: Path, role: str, grid: Grid, hdf5: bool) -> Array:
    try:
        variables = _hdf5_variables(path) if hdf5 else _mat_variables(path)
    except Exception as error:  # its parser raises many kinds
        raise InputError(
            f"{role}_file {str(path)!r} is a truncated or damaged .mat file ({error})"
        ) from None
    points = math.prod(grid.shape)
    fitting = {k: v for k, v in variables.items() if v.size >= points and v.size % points == 0}
    chosen = [v for k, v in variables.items() if k.lower() in _NAMES[role]]
    chosen = chosen or list((fitting or variables).values())
    if len(chosen) != 1:
        raise InputError(
            f"{role}_file {str(path)!r} must hold one array of the grid's size, or one named "
            f"{' or '.join(_NAMES[role])}; it holds {', '.join(variables) or 'no array'}"
        )
    return chosen[0]


def _mat_variables(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat

    found = loadmat(path).items()
    return {k: v for k, v in found if isinstance(v, np.ndarray) and v.dtype.kind in "biufc"}


def _hdf5_variables(path: Path) -> dict[str, Array]:
    import h5py

    with h5py.File(path, "r") as file:
        found = {k: np.asarray(v).T for k, v in file.items() if isinstance(v, h5py.Dataset)}
    return {k: v["real"] + 1j * v["imag"] if v.dtype.names else v for k, v in found.items()}


def _from_table(path: Path, what: str, grid: Grid) -> Array:
    table, shape = read_table(path, what, grid.shape), grid.shape
    if grid.ndim == 1 and len(table) == shape[0] and table.shape[1] <= 2:
        return _values_beside_x(table, grid, f"{what} {str(path)!r}")
    if grid.ndim == 3 and table.shape == (shape[0] * shape[1], shape[2]):
        return table.reshape(shape)
    if grid.ndim > 1 and table.size == math.prod(shape) and 1 in table.shape:
        raise InputError(
            f"{what} {str(path)!r} is a single row or column, so the order of its axes is unknown. "
            "Write a row for each x (in 3D, for each x and y), or use a .npy file."
        )
    return table


def _values_beside_x(table: Array, grid: Grid, name: str) -> Array:
    """A column of x says where the values belong, and must then agree with the grid."""
    (x,), (h,) = grid.axes, grid.spacing
    others = [column for column in table.T if not np.allclose(column, x, rtol=0, atol=0.01 * h)]
    if not others:
        raise InputError(f"{name} holds only the grid's x. If that is meant, give the formula 'x'.")
    if len(others) > 1:
        raise InputError(
            f"{name} has two columns, but neither is the grid's x, which starts at {x[0]:g} in "
            f"steps of {h:g}"
        )
    return others[0]
