"""Result files. The manual's page on files gives their format."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from becalm._backends import Array, Backend
from becalm._errors import InputError
from becalm._files import netcdf
from becalm._files.description import describe_settings, restore_settings
from becalm._files.labels import put_labels
from becalm._files.resume import Resume, Usable, get_resume, put_resume
from becalm._files.setting import Header, Setting, as_batch, get_header, get_setting, put_setting
from becalm._files.spectra import GROUP, get_modes, put_modes
from becalm._ground.history import COLUMNS, History
from becalm._ground.methods import Settings
from becalm._problem import mixture_size, units_of
from becalm._result import Estimator, GroundState, Origin, flat_psi, ground_state, shown_fields
from becalm._spectrum import Spectrum

_SCALARS = ("energy", "residual", "angular_momentum")


def _unknown(_: GroundState) -> float:
    return math.inf


def is_result(path: Path) -> bool:
    """Whether it is meant to be one, be it damaged or not."""
    with path.open("rb") as stream:
        return stream.read(4) == b"\x89HDF" or path.suffix.lower() == ".nc"


def read_result(
    path: Path, backend: str | Backend | None, estimator: Estimator = _unknown
) -> GroundState:
    """`estimator` gives the error if the file has none. A mere start needs no estimator."""
    with netcdf.reading(path) as file:
        return _read_state(file, backend, estimator)


def read_whole(
    path: Path, backend: str | Backend | None, estimator: Estimator
) -> GroundState | Spectrum:
    """With the modes, if the file has any."""
    with netcdf.reading(path) as file:
        state = _read_state(file, backend, estimator)
        with netcdf.decoding():
            has_modes = GROUP in list(file)  # `in` takes a damaged group for an absent one
        return get_modes(file, state) if has_modes else state


def read_precision(path: Path) -> str:
    with netcdf.reading(path) as file:
        return "float32" if get_header(file).dtype == np.float32 else "float64"


def write_result(result: GroundState | Spectrum, path: Path, resume: Resume | None = None) -> None:
    """With the state's error, if that is known already."""
    state = result.state if isinstance(result, Spectrum) else result
    basis, potential, fields, *_ = state._origin
    mixed = bool(mixture_size(state.problem))
    with netcdf.writing(path, basis.backend.ranks) as file:
        put_setting(file, Setting(state.problem, basis, potential, fields))
        if file is not None:
            _put_summary(file, state)
        netcdf.put_field(file, "psi", basis, flat_psi(state), mixed)
        if resume:
            put_resume(file, resume)
        if isinstance(result, Spectrum):
            put_modes(file, result)
        if file is not None:
            put_labels(file, units_of(state.problem), basis.dimensions)


def _put_summary(file: Any, state: GroundState) -> None:
    basis, settings = state._origin.basis, state._origin.settings
    to_host = basis.backend.to_host
    described = {"solver": describe_settings(settings), "energy_parts": list(state.energies)}
    file.attrs.update(converged=int(state.converged), iterations=state.iterations)
    file.attrs.update({name: json.dumps(value) for name, value in described.items()})
    netcdf.put_warnings(file, state.warnings)
    netcdf.put_vector(file, "populations", "component", to_host(state.populations))
    netcdf.put_vector(file, "rms", "axis", to_host(state.rms))
    netcdf.put_vector(file, "minima", "minimum", np.array(state.minima, dtype=float))
    file.create_variable("mu", ("component",) * state.mu.ndim, data=to_host(state.mu))
    scalars = {name: getattr(state, name) for name in _SCALARS}
    for name, value in (scalars | {f"energy_{k}": v for k, v in state.energies.items()}).items():
        file.create_variable(name, (), data=to_host(value))
    if state._error is not None:
        file.create_variable("error", (), data=np.float64(state._error))
    for name in COLUMNS:
        netcdf.put_vector(file, f"history_{name}", "iteration", getattr(state.history, name))


class _Summary(NamedTuple):
    """All that a file holds but its fields, checked, and on the host."""

    settings: Settings
    observables: dict[str, Array]
    energies: dict[str, Array]
    history: History
    verdict: dict[str, Any]


def _read_summary(file: Any, header: Header) -> _Summary:
    grid, components, get = header.grid, header.components, netcdf.get_numbers
    steps = len(file["history_energy"])
    error = float(get(file, "error", ())) if "error" in file else None
    if error is not None and not error >= 0:
        raise InputError(f"its error is {error}")
    return _Summary(
        restore_settings(netcdf.get_json(file, "solver", dict)),
        observables={
            **{name: get(file, name, ()) for name in _SCALARS},
            "mu": get(file, "mu", (components,), ()),
            "rms": get(file, "rms", (grid._dimensions,)),
            "populations": get(file, "populations", (components,)),
        },
        energies={
            k: get(file, f"energy_{k}", ()) for k in netcdf.get_json(file, "energy_parts", list)
        },
        history=History(*(get(file, f"history_{name}", (steps,)) for name in COLUMNS)),
        verdict={
            "converged": bool(netcdf.get_integer(file, "converged")),
            "error": error,
            "minima": tuple(get(file, "minima", (len(file["minima"]),)).tolist()),
            "warnings": netcdf.get_warnings(file),
        },
    )


def _read_state(file: Any, requested: str | Backend | None, estimator: Estimator) -> GroundState:
    if (header := get_header(file)).is_trajectory:
        raise netcdf.UnreadableError(
            "holds a trajectory, where a stationary state or its checkpoint is needed: name "
            "another file"
        )
    with netcdf.decoding():
        summary = _read_summary(file, header)
    problem, basis, potential, fields = get_setting(file, header, requested)
    backend, psi = basis.backend, as_batch(basis, netcdf.get_field(file, "psi", basis))

    def placed(numbers: dict[str, Array]) -> dict[str, Array]:
        moved = {name: backend.asarray(value) for name, value in numbers.items()}
        return {k: value if value.ndim else backend.scalar(value) for k, value in moved.items()}

    observables = placed(summary.observables) | {"energies": placed(summary.energies)}
    with backend.running():
        density = basis.density(psi)
    for name, field in (("psi", psi), ("density", density)):
        (observables[name],) = shown_fields(problem, basis, field)
    origin = Origin(basis, potential, fields, summary.settings, estimator)
    return ground_state(problem, observables, origin, summary.history, **summary.verdict)


def read_checkpoint(path: Path, backend: Backend, usable: Usable) -> tuple[GroundState, Resume]:
    with backend.ranks.together(), netcdf.reading(path) as file:
        state = _read_state(file, backend, _unknown)
        return state, get_resume(file, state._origin.basis, usable)
