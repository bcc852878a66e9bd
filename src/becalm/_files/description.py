"""Problems and solver settings as plain data, which result files hold as JSON."""

import dataclasses
import hashlib
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from becalm._backends import Array
from becalm._backends.registry import choose_backend, is_array
from becalm._errors import InputError
from becalm._ground.methods import METHODS, Settings, method_name
from becalm._model.checks import leaves
from becalm._model.grid import Grid, RadialGrid
from becalm._model.timing import Unstored, number_at
from becalm._operators.instant import timed_fields, with_named_fields
from becalm._problem import (
    OPTIONS,
    LabProblem,
    Problem,
    Units,
    fields_of,
    map_schedules,
    schedules_of,
    unchecked,
    units_of,
    with_fields,
)
from becalm._terms.catalogue import BUILT_IN_TERMS
from becalm._terms.local import LocalTerm
from becalm._terms.term import Term


@dataclass(frozen=True)
class StoredTerm(LocalTerm):
    """What a file keeps of a user's own term: its name and parameters, since it holds no code."""

    kind: str
    parameters: dict[str, Any]

    def _missing(self, density: Array) -> NoReturn:
        raise InputError(
            f"the term {self.kind} came from a file, which holds its parameters but no code. Put "
            "it back with problem.replace(terms=[...])."
        )

    energy_density = potential = stiffness = _missing


@dataclass(frozen=True)
class _Stored:
    """Stands for a field whose values the file holds under this name."""

    field: str


def plain(value: Any) -> Any:
    if isinstance(value, _Stored):
        return dataclasses.asdict(value)
    if is_array(value):
        values = choose_backend(None, [value]).to_host(value)
        if values.dtype.kind in "biuf" and values.size <= 10_000:
            return values.tolist()
        return f"array with SHA-256 {hashlib.sha256(values.tobytes()).hexdigest()}"
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, bool | int | float | str | None):
        return value
    return getattr(value, "__qualname__", None) or repr(value)


def _describe_term(term: Term) -> dict[str, Any]:
    if isinstance(term, StoredTerm):
        return {"type": term.kind, "own": True, "parameters": term.parameters}
    own = BUILT_IN_TERMS.get(term.name) is not type(term)
    parameters = {name: plain(value) for name, value in term._parameters().items()}
    for name in ("weights", "width"):  # which version 1 did not have
        if parameters.get(name, 0) is None and isinstance(term, tuple(BUILT_IN_TERMS.values())):
            del parameters[name]
    return {"type": term.name, "own": own, "parameters": parameters}


def describe_problem(problem: Problem) -> dict[str, Any]:
    """A field is given only if it is spelt out in numbers and formulas."""
    unstored = _functions_of_time(problem)
    problem = map_schedules(
        problem, lambda name, v: number_at(name, v, None, []) if name in unstored else v
    )
    spelt = _is_spelt(problem.potential)
    grid, units, fields = problem.grid, units_of(problem), fields_of(problem)
    stored = {name: v if isinstance(v, str) else _Stored(name) for name, v in fields.items()}
    problem = with_fields(problem, stored)
    # Sweeps name their files by this, so what a problem does not use must not change it.
    options = {name: plain(getattr(problem, name)) for name in OPTIONS}
    return {
        "box": plain(problem.grid.box),
        "shape": plain(problem.grid.shape),
        "boundary": plain(problem.grid.boundary),
        **(
            {"dimensions": grid.dimensions, "winding": grid.winding}
            if isinstance(grid, RadialGrid)
            else {}
        ),
        "potential": plain(problem.potential) if spelt else None,
        "beta": plain(problem.beta),
        "omega": plain(problem.omega),
        "terms": [_describe_term(term) for term in problem.terms],
        "populations": plain(problem.populations),
        **{name: value for name, value in options.items() if value not in (None, "")},
        "units": units and units._asdict(),
        **({"timed": unstored} if unstored else {}),
    }


def _functions_of_time(problem: Problem) -> list[str]:
    """The names of all that depends on t and is not spelt out."""
    timed = timed_fields(problem) | schedules_of(problem)
    return [name for name, v in timed.items() if not _is_spelt(v)]


def _is_spelt(field: Any) -> bool:
    return all(isinstance(entry, str | float) for entry in leaves(field))


def restore_grid(description: dict[str, Any]) -> Grid:
    if "winding" in description:
        ((_, radius), *z), shape, winding = (description[k] for k in ("box", "shape", "winding"))
        if z:
            return Grid.cylindrical(radius, z[0], shape, winding)
        return Grid.radial(radius, shape[0], description["dimensions"], winding)
    return Grid(description["box"], description["shape"], description["boundary"])


def restore_problem(description: dict[str, Any], values: Any, fields: dict[str, Any]) -> Problem:
    """`values` are those of the potential and `fields` of the others, if they are not spelt out."""

    def filled(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(filled, value))
        return fields[value["field"]] if isinstance(value, dict) else value

    terms = [
        StoredTerm(term["type"], term["parameters"])
        if term["own"]
        else BUILT_IN_TERMS[term["type"]](**{k: filled(v) for k, v in term["parameters"].items()})
        for term in description["terms"]
    ]
    spelt, units = description["potential"], description["units"]
    arguments = {name: description[name] for name in OPTIONS if name in description}
    arguments |= {"beta": filled(description["beta"]), "omega": description["omega"]}
    arguments |= {"potential": values if spelt is None else spelt, "terms": terms}
    grid = restore_grid(description)
    problem = (
        LabProblem(grid, **arguments, units=Units(**units)) if units else Problem(grid, **arguments)
    )
    return _with_unstored(problem, description.get("timed", []))


def _with_unstored(problem: Problem, names: list[str]) -> Problem:
    """So that its first values are never taken for those of all times."""
    if not names:
        return problem
    fields = {"potential": problem.potential} | fields_of(problem)
    problem = with_named_fields(problem, {n: Unstored(n, fields[n]) for n in names if n in fields})
    omega = Unstored("omega", problem.omega) if "omega" in names else problem.omega
    terms = tuple(
        term._with(
            **{n: Unstored(f"{term.name}_{n}", getattr(term, n)) for n in term._may_be_timed}
        )
        if _was_timed(term, names)
        else term
        for term in problem.terms
    )
    return unchecked(problem, omega=omega, terms=terms)


def _was_timed(term: Term, names: list[str]) -> bool:
    """Of several terms of one kind, all count as timed if one is."""
    kinds = {name.rpartition("_")[0].rstrip("0123456789") for name in names}
    return term.name in kinds and not term._schedules()


def describe_settings(settings: Settings) -> dict[str, Any]:
    method = settings.method
    chosen = {"name": method_name(method)} | (dataclasses.asdict(method) if method else {})
    return dataclasses.asdict(settings) | {"method": chosen}


def restore_settings(description: dict[str, Any]) -> Settings:
    arguments = dict(description["method"])
    kind = METHODS[arguments.pop("name")]
    restored: dict[str, Any] = description | {"method": kind and kind(**arguments)}
    return Settings(**restored)
