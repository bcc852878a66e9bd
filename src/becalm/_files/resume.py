"""The group that makes a result file a checkpoint."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._errors import InputError
from becalm._files import netcdf
from becalm._ground.run import Candidate, Minimum, ScheduleState, SearchState
from becalm._model.checks import whole_number
from becalm._model.grid import AXIS_NAMES

Shape = tuple[int, ...]


class Resume(NamedTuple):
    shape: Shape  # of the grid that the run had reached
    psi: Array | None  # the state there; or None, to take the result's own
    schedule: ScheduleState
    search: SearchState
    signature: list[float]  # of the user's start


def put_resume(file: Any, resume: Resume, finest: Basis) -> None:
    basis, search, group = finest.with_shape(resume.shape), resume.search, None
    if file is not None:
        group = file.create_group("resume")
        place = vars(resume.schedule) | vars(search)
        place["candidates"] = [candidate.minimum for candidate in search.candidates]
        group.attrs.update(bookmark=json.dumps(place), signature=json.dumps(resume.signature))
        netcdf.put_axes(group, basis.grid)
    if resume.psi is not None:
        netcdf.put_field(group, "psi", basis, resume.psi, True)
    for index, candidate in enumerate(search.candidates):
        netcdf.put_field(group, f"candidate{index}", basis, candidate.psi, True)


def get_resume(file: Any, finest: Basis, usable: Sequence[Shape]) -> Resume:
    """Fields on a grid whose shape is not usable are left out."""
    with netcdf.decoding():
        if "resume" not in file:
            raise netcdf.UnreadableError("is a saved result, not a checkpoint: name another file")
        group = file["resume"]
        basis = finest.with_shape([len(group[name]) for name in AXIS_NAMES[: finest.grid.ndim]])
        if any(n > most for n, most in zip(basis.grid.shape, finest.grid.shape, strict=True)):
            raise InputError("the run's grid is finer than the problem's")
        schedule, search, finalists = _positions(netcdf.get_json(group, "bookmark", dict))
        signature = [float(overlap) for overlap in netcdf.get_json(group, "signature", list)]

    def read(name: str) -> Array:
        return basis.flat(basis.backend.asarray(netcdf.get_field(group, name, basis)[None]))

    psi = None
    if basis.grid.shape in usable:
        search.candidates = [Candidate(m, read(f"candidate{n}")) for n, m in enumerate(finalists)]
        psi = read("psi") if "psi_real" in group or basis.grid != finest.grid else None
    return Resume(basis.grid.shape, psi, schedule, search, signature)


def _positions(place: dict[str, Any]) -> tuple[ScheduleState, SearchState, list[Minimum]]:
    """The search lacks its candidates; the last entry has the minima that those are in."""
    counts = ("stage", "stage_began", "starts_done", "confirmations", "challenges")
    place |= {name: whole_number(name, place[name], 0) for name in counts}
    place |= {"scale": float(place["scale"]), "gaps": [float(gap) for gap in place["gaps"]]}
    for name in ("minima", "candidates"):
        place[name] = [Minimum(*map(float, met)) for met in place[name]]
    finalists = place.pop("candidates")
    schedule = {field.name: place.pop(field.name) for field in dataclasses.fields(ScheduleState)}
    return ScheduleState(**schedule), SearchState(**place), finalists
