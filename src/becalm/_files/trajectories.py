"""The file of a trajectory, and the group that makes it a checkpoint."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from becalm._backends import Array, Backend
from becalm._basis.basis import Basis
from becalm._dynamics.options import Options
from becalm._errors import InputError
from becalm._files import netcdf
from becalm._files.labels import put_labels
from becalm._files.setting import (
    TRAJECTORY,
    Setting,
    as_batch,
    get_header,
    get_setting,
    put_setting,
)
from becalm._model.checks import number, positive_number, whole_number
from becalm._problem import mixture_size, units_of
from becalm._trajectory import SERIES, Source, Trajectory

_GROUP = "progress"
_ACROSS = {"populations": ("component",), "centre": ("axis",), "rms": ("axis",)}


class Extra(NamedTuple):
    """What a run needs in order to go on."""

    facts: dict[str, Any]  # for JSON
    fields: dict[str, Array]  # flat and complex, each a batch of one


def write_trajectory(trajectory: Trajectory, path: Path, extra: Extra | None = None) -> None:
    """Its frames may be `StoredFields`."""
    problem, (basis, potential, fields, _) = trajectory.problem, trajectory._origin
    leading = ("component",) * bool(mixture_size(problem))
    with netcdf.writing(path, basis.backend.ranks) as file:
        put_setting(file, Setting(problem, basis, potential, fields))
        if file is not None:
            _put_summary(file, trajectory)
        netcdf.put_stack(file, "psi", basis, trajectory.psi, leading)
        if trajectory.frames is not None:
            netcdf.put_stack(file, "frames", basis, trajectory.frames, ("time", *leading))
        if extra is not None:
            _put_extra(file, basis, extra)
        if file is not None:
            put_labels(file, units_of(problem), basis.dimensions)


def _put_summary(file: Any, trajectory: Trajectory) -> None:
    to_host = trajectory._origin.basis.backend.to_host
    file.attrs.update(
        content=TRAJECTORY,
        steps=trajectory.steps,
        has_frames=int(trajectory.frames is not None),
        options=json.dumps(trajectory._origin.options._asdict()),
    )
    netcdf.put_warnings(file, trajectory.warnings)
    file.dimensions["time"] = trajectory.times.shape[0]
    series = {"time": trajectory.times} | {name: getattr(trajectory, name) for name in SERIES}
    for name, values in series.items():
        dimensions = ("time", *_ACROSS.get(name, ()))
        file.create_variable(name, dimensions, data=to_host(values), fletcher32=True)
    file.create_variable("psi_error", (), data=np.float64(trajectory.error))


def _put_extra(file: Any, basis: Basis, extra: Extra) -> None:
    group = None
    if file is not None:
        group = file.create_group(_GROUP)
        group.attrs.update(facts=json.dumps(extra.facts), states=json.dumps(list(extra.fields)))
        netcdf.put_axes(group, basis.grid)
    for index, field in enumerate(extra.fields.values()):
        netcdf.put_stack(group, f"state{index}", basis, basis.unflat(field)[0, ...], ("component",))


def is_trajectory(path: Path) -> bool:
    with netcdf.reading(path) as file:
        return get_header(file).is_trajectory


def read_trajectory(path: Path, backend: str | Backend | None, frames: bool = True) -> Trajectory:
    with netcdf.reading(path) as file:
        return _get_whole(file, backend) if frames else _get_trajectory(file, backend)[0]


@contextmanager
def opened_trajectory(path: Path, backend: str | Backend | None) -> Iterator[Trajectory]:
    """Its frames stay in the file, and can be read within the block."""
    with netcdf.reading(path) as file:
        trajectory, has_frames = _get_trajectory(file, backend)
        basis, shape = trajectory._origin.basis, _shape_of_frames(trajectory)

        def read(index: tuple[int, ...]) -> Array:
            with netcdf.decoding():
                return netcdf.get_stack(file, "frames", basis, shape[: -basis.grid.ndim], index)

        frames = netcdf.StoredFields(shape, basis.backend, read)
        yield replace(trajectory, frames=frames) if has_frames else trajectory


def read_progress(path: Path, backend: Backend) -> tuple[Trajectory, Extra]:
    with backend.ranks.together(), netcdf.reading(path) as file:
        with netcdf.decoding():
            if not get_header(file).is_trajectory:
                raise netcdf.UnreadableError(
                    "holds a stationary state, and is no checkpoint of evolve: name another file"
                )
            if _GROUP not in list(file):  # `in` takes a damaged group for an absent one
                raise netcdf.UnreadableError(
                    "is a saved trajectory, not a checkpoint: name another file"
                )
        trajectory = _get_whole(file, backend)
        basis = trajectory._origin.basis
        with netcdf.decoding():
            group = file[_GROUP]
            facts = netcdf.get_json(group, "facts", dict)
            states = {
                str(name): netcdf.get_stack(group, f"state{index}", basis, (basis.components,))
                for index, name in enumerate(netcdf.get_json(group, "states", list))
            }
        return trajectory, Extra(facts, {k: as_batch(basis, rows) for k, rows in states.items()})


def _shape_of_frames(trajectory: Trajectory) -> tuple[int, ...]:
    return (trajectory.times.shape[0], *trajectory.psi.shape)


def _get_whole(file: Any, backend: str | Backend | None) -> Trajectory:
    trajectory, has_frames = _get_trajectory(file, backend)
    if not has_frames:
        return trajectory
    basis = trajectory._origin.basis
    with netcdf.decoding():
        leading = _shape_of_frames(trajectory)[: -basis.grid.ndim]
        frames = netcdf.get_stack(file, "frames", basis, leading)
    return replace(trajectory, frames=basis.backend.asarray(frames))


def _get_trajectory(file: Any, backend: str | Backend | None) -> tuple[Trajectory, bool]:
    """Without its frames; and whether the file has any."""
    problem, basis, potential, fields = get_setting(file, get_header(file), backend)
    sizes, get = {"component": basis.components, "axis": basis.dimensions}, netcdf.get_numbers
    with netcdf.decoding():
        count = whole_number("its number of times", len(file["time"]), 1)
        times = get(file, "time", (count,))
        if not (np.isfinite(times).all() and (np.diff(times, prepend=0) >= 0).all()):
            raise InputError("its times are out of order")
        arrays = {"times": times} | {
            name: get(file, name, (count, *(sizes[each] for each in _ACROSS.get(name, ()))))
            for name in SERIES
        }
        leading = (basis.components,) * bool(mixture_size(problem))
        arrays["psi"] = netcdf.get_stack(file, "psi", basis, leading)
        if (error := float(get(file, "psi_error", ()))) < 0:
            raise InputError(f"its error is {error}")
        steps = whole_number("steps", netcdf.get_integer(file, "steps"), 0)
        source = Source(basis, potential, fields, _options(netcdf.get_json(file, "options", dict)))
        warnings, has_frames = netcdf.get_warnings(file), netcdf.get_integer(file, "has_frames")
    trajectory = Trajectory(
        **{name: basis.backend.asarray(values) for name, values in arrays.items()},
        frames=None,
        error=error,
        steps=steps,
        warnings=warnings,
        problem=problem,
        _origin=source,
    )
    return trajectory, bool(has_frames)


def _options(stored: dict[str, Any]) -> Options:
    dt = None if stored["dt"] is None else positive_number("dt", stored["dt"])
    return Options(positive_number("tol", stored["tol"]), dt, number("damping", stored["damping"]))
