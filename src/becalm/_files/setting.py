"""What every result file has: its format, and its problem with the grid and the fields."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from becalm._backends import Array, Backend
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import choose_backend
from becalm._basis.basis import Basis
from becalm._files import netcdf
from becalm._files.description import describe_problem, restore_grid, restore_problem
from becalm._model.checks import map_leaves
from becalm._model.grid import Grid, RadialGrid
from becalm._operators.assembly import basis_of
from becalm._problem import Problem
from becalm._terms.contact import as_field
from becalm._terms.spin.matrices import checked_spin
from becalm._version import __version__

_FORMAT, _FORMAT_VERSION = "becalm result", 3
TRAJECTORY = "trajectory"  # the attribute `content` of such a file. A state's has none


class Setting(NamedTuple):
    """The fields are flat, each a batch of one."""

    problem: Problem
    basis: Basis
    potential: Array
    fields: dict[str, Array]


def put_setting(file: Any, setting: Setting) -> None:
    """All ranks call it. It makes the dimensions that other fields need."""
    problem, basis, potential, fields = setting
    if file is not None:
        file.attrs.update(
            format=_FORMAT,
            format_version=_FORMAT_VERSION,
            becalm_version=__version__,
            problem=json.dumps(describe_problem(problem)),
        )
        netcdf.put_axes(file, basis.grid)
        file.dimensions.update(component=basis.components, axis=basis.dimensions)
        if isinstance(basis.grid, RadialGrid):
            weights = basis.grid.rings * math.prod(basis.grid.spacing[1:])
            netcdf.put_vector(file, "weights", "r", weights)
    netcdf.put_field(file, "potential", basis, potential, potential.shape[1] > 1)
    for name, values in fields.items():
        netcdf.put_field(file, f"{netcdf.FIELD}{name}", basis, values, False)


class Header(NamedTuple):
    described: dict[str, Any]  # the problem
    grid: Grid
    components: int
    dtype: Any
    is_trajectory: bool


def get_header(file: Any) -> Header:
    with netcdf.decoding():
        if netcdf.text_of(file.attrs.get("format")) != _FORMAT:
            raise netcdf.UnreadableError(
                "is not a becalm result file: it lacks becalm's format attribute"
            )
        if (version := netcdf.get_integer(file, "format_version")) > _FORMAT_VERSION:
            raise netcdf.UnreadableError(
                f"has format version {version}, from a newer becalm; this one reads up to version "
                f"{_FORMAT_VERSION}. Upgrade becalm."
            )
        described = netcdf.get_json(file, "problem", dict)
        grid, beta = restore_grid(described), described["beta"]
        spin = checked_spin(described.get("spin")) or 0
        components = len(beta) if isinstance(beta, list) else 2 * spin + 1
        is_trajectory = netcdf.text_of(file.attrs.get("content")) == TRAJECTORY
        return Header(described, grid, components, file["psi_real"].dtype, is_trajectory)


def get_setting(file: Any, header: Header, requested: str | Backend | None) -> Setting:
    """Only what fails within `decoding` is blamed on the file, so the backend stays outside."""
    backend = choose_backend(requested, [np.empty(0, header.dtype)])
    basis = Basis(header.grid, backend, header.components)
    potential = netcdf.get_field(file, "potential", basis)
    fields = {
        name.removeprefix(netcdf.FIELD): netcdf.get_field(file, name, basis.for_one_component())
        for name in file
        if name.startswith(netcdf.FIELD)
    }

    def as_given(rows: Array) -> Any:
        values = rows if len(rows) > 1 else rows[0]
        return Slab(values) if backend.ranks.size > 1 else values

    with netcdf.decoding():
        given = map_leaves(as_given, fields)
        if "beta" in given:
            given["beta"] = as_field(given["beta"], header.grid)
        problem = restore_problem(header.described, as_given(potential), given)
    basis = basis_of(problem, backend)
    placed = {name: as_batch(basis, rows) for name, rows in fields.items()}
    return Setting(problem, basis, as_batch(basis, potential), placed)


def as_batch(basis: Basis, rows: Array) -> Array:
    """A slab from a file, flat and on the device."""
    return basis.flat(basis.backend.asarray(rows[None]))
