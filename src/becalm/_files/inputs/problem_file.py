"""Problem files. Their keys are the arguments of the Python interface."""

import dataclasses
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from becalm._backends import Backend
from becalm._errors import InputError, unknown_name
from becalm._files.inputs.arrays import read_field
from becalm._files.inputs.toml import checked_table, folded, read_toml
from becalm._files.paths import as_path
from becalm._ground.methods import METHODS, Method
from becalm._lab.experiment import Experiment
from becalm._model.checks import number, sequence, shown, whole_number
from becalm._model.grid import Grid
from becalm._problem import OPTIONS, Problem, mixture_size
from becalm._terms.catalogue import BUILT_IN_TERMS
from becalm._terms.term import Term

SWEEP_LIMIT = 100_000
_BACKEND_KEYS = ("backend", "device", "dtype", "fft", "threads")
_SOLVE_KEYS = ("accuracy", "tol", "max_iterations", "starts", "seed")
_METHOD_KEYS = ("tau", "tau0", "tau_final", "ratio", "order", "kappa", "memory")
_EXPERIMENT_KEYS = tuple(field.name for field in dataclasses.fields(Experiment))
_FILE_NAME = re.compile(r"\.(?![eE]\d)[A-Za-z]\w*$")  # which no formula ends like
_TABLES = {
    "grid": ("box", "shape", "boundary", "radius", "points", "dimensions", "z", "winding"),
    "problem": ("potential", "potential_file", "beta", "omega", "terms", *OPTIONS),
    "experiment": (*_EXPERIMENT_KEYS, "dimensions", "repeats"),
    "solver": ("method", *_METHOD_KEYS, *_SOLVE_KEYS, "initial", "initial_file", *_BACKEND_KEYS),
    "modes": ("count", "winding", "wavevector"),
    "evolve": ("times", "tol", "dt", "damping", "keep", "initial", "initial_file"),
}


class Job(NamedTuple):
    problem: Problem
    options: dict[str, Any]  # of solve


class ProblemFile:
    def __init__(self, path: Path, accuracy: float | None = None) -> None:
        """An `accuracy` from the command line overrides the file's."""
        self._folder, document = path.parent, read_toml(path)
        for key, value in document.items():
            homes = [name for name, keys in _TABLES.items() if folded(key) in keys]
            if homes and not isinstance(value, dict):
                raise InputError(f"{key} must come after a line [{homes[0]}]")
        given = checked_table(document, "the problem file", [*_TABLES, "sweep"])
        self._tables = {name: _table(name, given.get(name, {})) for name in _TABLES}
        if accuracy is not None:
            self._tables["solver"]["accuracy"] = accuracy
        self._sweep = given.get("sweep")
        if not (self._tables["grid"] or self._tables["experiment"]):
            raise InputError(f"{str(path)!r} needs a [grid] table, or an [experiment] table")

    @property
    def backend_options(self) -> dict[str, Any]:
        return {k: v for k, v in self._tables["solver"].items() if k in _BACKEND_KEYS}

    @property
    def mode_options(self) -> dict[str, Any]:
        return self._tables["modes"]

    @property
    def evolve_options(self) -> dict[str, Any]:
        return self._tables["evolve"]

    @property
    def has_sweep(self) -> bool:
        return self._sweep is not None

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the values in [sweep]."""
        if not self._sweep:
            raise InputError("the problem file needs a [sweep] table, such as omega = [0.4, 0.5]")
        known = [*_TABLES["problem"], *_EXPERIMENT_KEYS]
        swept = {k: _values(k, v) for k, v in checked_table(self._sweep, "[sweep]", known).items()}
        if not 0 < (count := np.prod([float(len(v)) for v in swept.values()])) <= SWEEP_LIMIT:
            raise InputError(f"[sweep] must have from 1 to {SWEEP_LIMIT} points, got {count:.0f}")
        return [dict(zip(swept, row, strict=True)) for row in itertools.product(*swept.values())]

    def job(self, backend: Backend, point: dict[str, Any] | None = None) -> Job:
        """What the file asks for, at one point of its sweep if it has one."""
        tables = {
            name: table | {k: v for k, v in (point or {}).items() if _home(k) == name}
            for name, table in self._tables.items()
        }
        problem, solver = self._problem(tables, backend), tables["solver"]
        options = {key: solver[key] for key in _SOLVE_KEYS if key in solver}
        initial = self._field(solver, "initial", problem, backend)
        return Job(problem, options | {"method": _method(solver), "initial": initial})

    def start(self, problem: Problem, backend: Backend, overriding: str | None) -> Any:
        """That of [evolve], or None. `overriding` comes from the command line."""
        table = self._tables["evolve"] if overriding is None else {"initial": overriding}
        name = table.get("initial")
        if isinstance(name, str) and _FILE_NAME.search(name) and "initial_file" not in table:
            path = name if overriding is None else as_path(name, "initial").absolute()
            table = {"initial_file": str(path)}
        return self._field(table, "initial", problem, backend)

    def _problem(self, tables: dict[str, dict[str, Any]], backend: Backend) -> Problem:
        physics, laboratory = tables["problem"], dict(tables["experiment"])
        grid = _grid(tables["grid"]) if tables["grid"] else None
        terms = _terms(physics.get("terms", []))
        if laboratory or grid is None:
            if clash := sorted(physics.keys() - {"terms", "repeats"}):
                raise InputError(
                    f"[experiment] sets the physics, so leave {clash[0]} out of [problem]"
                )
            dimensions = laboratory.pop("dimensions", grid._dimensions if grid else 3)
            repeats = laboratory.pop("repeats", physics.get("repeats", ""))
            experiment: Experiment = _built(Experiment, "[experiment]", laboratory)
            problem = experiment.problem(
                dimensions, grid, **{"repeats": repeats} if repeats else {}
            )
            return problem.replace(terms=[*problem.terms, *terms])
        stated = {key: physics[key] for key in ("beta", "omega", *OPTIONS) if key in physics}
        problem = Problem(grid, terms=terms, **stated)
        potential = self._field(physics, "potential", problem, backend)
        return problem if potential is None else problem.replace(potential=potential)

    def _field(self, table: dict[str, Any], role: str, problem: Problem, backend: Backend) -> Any:
        if (names := table.get(f"{role}_file")) is None:
            return table.get(role)
        if role in table:
            raise InputError(f"give {role} or {role}_file, not both")

        def read(name: Any, components: int | None) -> Any:
            if not isinstance(name, str):
                raise InputError(f"{role}_file must be a path in quotes, got {shown(name)}")
            path = self._folder / as_path(name.replace("\\", "/"), f"{role}_file")
            return read_field(path, role, problem.grid, components, backend)

        if isinstance(names, list):
            return [read(name, None) for name in names]
        return read(names, mixture_size(problem))


def _table(name: str, table: Any) -> dict[str, Any]:
    for key in table if isinstance(table, dict) else ():
        homes = [other for other, keys in _TABLES.items() if folded(key) in keys]
        if homes and name not in homes:
            raise InputError(f"{key} belongs in [{homes[0]}], not in [{name}]")
    return checked_table(table, f"[{name}]", _TABLES[name])


def _grid(given: dict[str, Any]) -> Grid:
    """A radius makes it radial, and a z beside that makes it cylindrical."""
    if "radius" not in given:
        given = checked_table(
            given, "a [grid] with no radius", ("box", "shape", "boundary"), ("box", "shape")
        )
        return Grid(**given | {"boundary": _lowered(given.get("boundary", "periodic"))})
    if "z" in given:
        keys = ("radius", "z", "shape", "winding")
        return Grid.cylindrical(**checked_table(given, "a cylindrical [grid]", keys, keys[:3]))
    keys = ("radius", "points", "dimensions", "winding")
    return Grid.radial(**checked_table(given, "a radial [grid]", keys, keys[:2]))


def _home(key: str) -> str:
    return next(name for name, keys in _TABLES.items() if key in keys)


def _lowered(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_lowered, value))
    return value.strip().lower() if isinstance(value, str) else value


def _built(kind: type, where: str, arguments: dict[str, Any]) -> Any:
    fields = dataclasses.fields(kind)
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    return kind(**checked_table(arguments, where, [field.name for field in fields], required))


def _chosen(what: str, name: Any, choices: dict[str, Any]) -> Any:
    """By a name in any case, and with or without its hyphens and underscores."""
    for known, choice in choices.items():
        if folded(str(name)).replace("_", "") == folded(known).replace("_", ""):
            return choice
    raise unknown_name(what, name, choices)


def _method(solver: dict[str, Any]) -> Method:
    name = solver.get("method", "auto")
    kind = _chosen("method", name, METHODS)
    arguments = {key: _lowered(solver[key]) for key in _METHOD_KEYS if key in solver}
    accepted = {field.name for field in dataclasses.fields(kind)} if kind else set()
    if extra := [key for key in arguments if key not in accepted]:
        raise InputError(
            f"method {name!r} takes no {extra[0]}: remove that key, or change the method"
        )
    method: Method = kind and _built(kind, f"[solver] with method {name!r}", arguments)
    return method


def _terms(tables: Any) -> list[Term]:
    terms = []
    for table in [tables] if isinstance(tables, dict) else sequence("terms", tables, "tables"):
        types = [key for key in table if folded(key) == "type"] if isinstance(table, dict) else []
        if not types:
            raise InputError(f"each of terms needs a type, one of {', '.join(BUILT_IN_TERMS)}")
        arguments = dict(table)
        kind = _chosen("type of term", arguments.pop(types[0]), BUILT_IN_TERMS)
        terms.append(_built(kind, f"the term {kind.__name__}", arguments))
    return terms


def listed_times(given: Any) -> Any:
    return _spaced("times", given, 2, start=0) if isinstance(given, dict) else given


def _values(name: str, given: Any) -> list[Any]:
    if not isinstance(given, dict):
        return sequence(f"{name} in [sweep]", given, "a list, or {start = …, stop = …, count = …}")
    return _spaced(f"{name} in [sweep]", given, 1)


def _spaced(where: str, given: dict[str, Any], fewest: int, **defaults: float) -> list[float]:
    keys = ("start", "stop", "count")
    span = defaults | checked_table(given, where, keys, (k for k in keys if k not in defaults))
    if (count := whole_number("count", span["count"], fewest)) > SWEEP_LIMIT:
        raise InputError(f"count must be at most {SWEEP_LIMIT}, got {count}")
    values = np.linspace(number("start", span["start"]), number("stop", span["stop"]), count)
    return [float(f"{value:.14g}") for value in values]
