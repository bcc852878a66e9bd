"""Result files. The manual's page on files gives their format."""

import dataclasses
import json
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from becalm._backends import Array, Backend
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import choose_backend
from becalm._basis.basis import Basis
from becalm._errors import WARNINGS, InputTypeError
from becalm._files import netcdf
from becalm._files.description import (
    describe_problem,
    describe_settings,
    restore_grid,
    restore_problem,
    restore_settings,
)
from becalm._files.paths import as_path, writable_path
from becalm._model.checks import shown
from becalm._model.grid import Grid
from becalm._model.problem import mixture_size
from becalm._operators.observables import Observables
from becalm._solvers.driver import Bookmark, Candidate, Minimum, Snapshot
from becalm._solvers.history import History, Record
from becalm._solvers.result import GroundState, Origin, flat_psi, ground_state
from becalm._version import __version__

_FORMAT, _FORMAT_VERSION = "becalm result", 1
_SCALARS = ("energy", "residual", "angular_momentum")


class Resume(NamedTuple):
    """What makes a result file a checkpoint."""

    snapshot: Snapshot
    bookmark: Bookmark
    signature: list[float]  # of the user's start


def save(state: GroundState, path: str | PathLike[str]) -> None:
    """Write a state, with its whole problem, to a netCDF-4 file. Under MPI all ranks call it."""
    if not isinstance(state, GroundState):
        raise InputTypeError(
            f"state must be a GroundState, got {shown(state)}: call save(state, path)"
        )
    ranks = state._origin.basis.backend.ranks
    with ranks.guard():
        write_result(state, writable_path(path, "path", ranks))


def load(path: str | PathLike[str], *, backend: str | Backend | None = None) -> GroundState:
    """Read a result file, by default as NumPy arrays in the file's precision.

    Args:
        path: A file that `save` or a checkpoint wrote.
        backend: Where to put the state. With an MPI backend each rank reads only its own slab.
    """
    with netcdf.reading(as_path(path, "path")) as file:
        return _read_state(file, backend)


def write_result(state: GroundState, path: Path, resume: Resume | None = None) -> None:
    basis, potential, _ = state._origin
    mixed = bool(mixture_size(state.problem))
    with netcdf.writing(path, basis.backend.ranks) as file:
        if file is not None:
            _put_summary(file, state)
        netcdf.put_field(file, "psi", basis, flat_psi(state), mixed)
        netcdf.put_field(file, "potential", basis, potential, potential.shape[0] > 1)
        if resume:
            _put_resume(file, resume, basis.grid)


def _put_summary(file: Any, state: GroundState) -> None:
    basis, _, settings = state._origin
    to_host = basis.backend.to_host
    described = {
        "problem": describe_problem(state.problem),
        "solver": describe_settings(settings),
        "warnings": [[type(warning).__name__, str(warning)] for warning in state.warnings],
        "energy_parts": list(state.energies),
    }
    file.attrs.update(format=_FORMAT, format_version=_FORMAT_VERSION, becalm_version=__version__)
    file.attrs.update(converged=int(state.converged), iterations=state.iterations)
    file.attrs.update({name: json.dumps(value) for name, value in described.items()})
    netcdf.put_axes(file, basis.grid)
    netcdf.put_vector(file, "populations", "component", to_host(state.populations))
    netcdf.put_vector(file, "rms", "axis", to_host(state.rms))
    netcdf.put_vector(file, "minima", "minimum", np.array(state.minima, dtype=float))
    file.create_variable("mu", ("component",) * state.mu.ndim, data=to_host(state.mu))
    scalars = {name: getattr(state, name) for name in _SCALARS}
    for name, value in (scalars | {f"energy_{k}": v for k, v in state.energies.items()}).items():
        file.create_variable(name, (), data=to_host(value))
    for name in Record._fields:
        netcdf.put_vector(file, f"history_{name}", "iteration", getattr(state.history, name))


def _put_resume(file: Any, resume: Resume, finest: Grid) -> None:
    (basis, psi), mark, group = resume.snapshot, resume.bookmark, None
    if file is not None:
        group = file.create_group("resume")
        place = vars(mark) | {"candidates": [candidate.minimum for candidate in mark.candidates]}
        group.attrs.update(bookmark=json.dumps(place), signature=json.dumps(resume.signature))
        netcdf.put_axes(group, basis.grid)
    if basis.grid != finest:
        netcdf.put_field(group, "psi", basis, psi, True)
    for index, candidate in enumerate(mark.candidates):
        netcdf.put_field(group, f"candidate{index}", basis, candidate.psi, True)


def _read_state(file: Any, requested: str | Backend | None) -> GroundState:
    if netcdf.text_of(file.attrs.get("format")) != _FORMAT:
        raise netcdf.UnreadableError(
            "is not a becalm result file: it lacks becalm's format attribute"
        )
    if (version := int(np.ravel(file.attrs["format_version"])[0])) > _FORMAT_VERSION:
        raise netcdf.UnreadableError(
            f"has format version {version}, from a newer becalm; this one reads up to version "
            f"{_FORMAT_VERSION}. Upgrade becalm."
        )
    described, solver, warnings, parts = (
        json.loads(netcdf.text_of(file.attrs[name]))
        for name in ("problem", "solver", "warnings", "energy_parts")
    )
    backend = choose_backend(requested, [np.empty(0, file["psi_real"].dtype)])
    basis = Basis(restore_grid(described), backend, len(file["populations"]))
    potential = netcdf.get_field(file, "potential", basis)
    values = potential if len(potential) > 1 else potential[0]
    problem = restore_problem(described, Slab(values) if backend.ranks.size > 1 else values)
    psi = basis.flat(backend.asarray(netcdf.get_field(file, "psi", basis)))

    def read(name: str) -> Array:
        values = backend.asarray(file[name][()])
        return values if values.ndim else backend.scalar(values)

    seen = Observables(
        density=basis.density(psi),
        energies={name: read(f"energy_{name}") for name in parts},
        **{name: read(name) for name in (*_SCALARS, "mu", "rms", "populations")},
    )
    origin = Origin(basis, basis.flat(backend.asarray(potential)), restore_settings(solver))
    history = History(*(file[f"history_{name}"][()] for name in Record._fields))
    kinds = {kind.__name__: kind for kind in WARNINGS}
    return dataclasses.replace(
        ground_state(problem, psi, seen, origin, history),
        converged=bool(np.ravel(file.attrs["converged"])[0]),
        minima=tuple(file["minima"][()].tolist()),
        warnings=tuple(kinds[kind](message) for kind, message in warnings),
    )


def read_checkpoint(path: Path, backend: Backend) -> tuple[GroundState, Resume]:
    with backend.ranks.together(), netcdf.reading(path) as file:
        state = _read_state(file, backend)
        if "resume" not in file:
            raise netcdf.UnreadableError("is a saved result, not a checkpoint: name another file")
        group, grid = file["resume"], state.problem.grid
        shape = [len(group[name]) for name in "xyz"[: grid.ndim]]
        basis = Basis(Grid(grid.box, shape, grid.boundary), backend, state._origin.basis.components)

        def read(name: str) -> Array:
            return basis.flat(backend.asarray(netcdf.get_field(group, name, basis)))

        place, signature = (
            json.loads(netcdf.text_of(group.attrs[k])) for k in ("bookmark", "signature")
        )
        place["candidates"] = [
            Candidate(Minimum(*met), read(f"candidate{index}"))
            for index, met in enumerate(place["candidates"])
        ]
        place["minima"] = [Minimum(*met) for met in place["minima"]]
        psi = read("psi") if "psi_real" in group else flat_psi(state)
        return state, Resume(Snapshot(basis, psi), Bookmark(**place), signature)
