"""Writes the version1-* files into the working folder. Run it only with release f5ab1aa."""

import inspect
import json
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import typer.main
from typer.testing import CliRunner

import becalm
from becalm import RLBFGS, AdaptiveSLP, Experiment, Grid, LocalTerm, Problem
from becalm._cli.app import app


@dataclass(frozen=True)
class Quintic(LocalTerm):
    strength: float

    def energy_density(self, density):
        return self.strength * density**3 / 3

    def potential(self, density):
        return self.strength * density**2

    def stiffness(self, density):
        return 2 * self.strength * density**2


TRAP = "r^2 / 2"
LINE = Problem(Grid((-8, 8), 64), TRAP, 20)
FINE = Problem(Grid([(-7, 7)] * 2, (72, 72)), TRAP, 50)
ROTATING = Problem(Grid([(-6.5, 6.5)] * 2, (42, 40)), TRAP, 30, 0.65)
IMMISCIBLE = Problem(Grid((-10, 10), 160), TRAP, [[100, 130], [130, 90]])
WALLS = Grid([(-2, 2), (0, 3)], (24, 20), ["dirichlet", "neumann"])

# name: the problem, and the options of solve
RESULTS = {
    "line": (LINE, {}),
    "walls": (Problem(WALLS, [0, "cos(pi * y / 3)"], [[9, 4], [4, 7]], populations=(0.3, 0.7)), {}),
    "float32": (
        LINE.replace(potential=lambda x: x * x / 2),
        {"backend": becalm.get_backend(dtype="float32")},
    ),
    "laboratory": (Experiment("Rb87", 200, 100, (10, 900, 900)).problem(1), {}),
    "own-term": (LINE.replace(terms=[Quintic(4.0)]), {}),
    "warnings": (Problem(Grid((-3, 3), 8), TRAP, 50), {"max_iterations": 2}),
}
CHECKPOINTS = {
    "coarse": (FINE, {}),
    "finest": (FINE, {}),
    "slp": (LINE, {"method": AdaptiveSLP(0.1, 0.025)}),
    "rlbfgs": (LINE, {"method": RLBFGS(), "initial": "exp(-(x - 1)^2)"}),
    "scouting": (ROTATING, {}),
    "searching": (ROTATING, {}),
    "searched": (ROTATING, {}),
    "finished": (LINE, {}),
    "immiscible": (IMMISCIBLE, {}),
}
SWEEPS = {
    "formulas": """
        [grid]
        box = [-8, 8]
        shape = 48
        [problem]
        terms = [{type = "power_law", strength = 1, power = 4}]
        [sweep]
        potential = ["x^2 / 2", "x^2"]
        beta = {start = 0, stop = 2.5, count = 2}
    """,
    "mixture": """
        [grid]
        box = [-4, 4]
        shape = 32
        boundary = "dirichlet"
        [problem]
        potential_file = "trap.txt"
        beta = [[5, 2], [2, 4]]
        [solver]
        method = "rlbfgs"
        initial = "exp(-x^2)"
        tol = 1e-6
        [sweep]
        populations = [[0.25, 0.75]]
    """,
    "laboratory": """
        [grid]
        box = [-8, 8]
        shape = 48
        [experiment]
        species = "Rb87"
        scattering_length_bohr = 100
        trap_hz = [10, 900, 900]
        [solver]
        method = "slp"
        tau = 0.1
        dtype = "float32"
        tol = 1e-3
        [sweep]
        atoms = [20]
    """,
}


def stopping_point(name, history):
    """The iteration of the whole run at which it is in the named phase."""
    starts = np.flatnonzero(np.isnan(history.residual)) + 1  # of a search
    return {
        "coarse": lambda: 3,
        "finest": lambda: np.flatnonzero(history.points == history.points[-1])[0] + 2,
        "slp": lambda: np.flatnonzero(history.tau == 0.05)[10],
        "rlbfgs": lambda: 4,
        "scouting": lambda: 3,
        "searching": lambda: starts[7],
        "searched": lambda: starts[-1] + 2,
        "finished": lambda: np.inf,
        "immiscible": lambda: starts[3],
    }[name]()


def run_sweep(name, folder):
    """What the command printed, and the names of its results."""
    (folder / "trap.txt").write_text("".join(f"{(n - 15.5) ** 2 / 32}\n" for n in range(32)))
    (folder / "scan.toml").write_text(SWEEPS[name])
    done = CliRunner().invoke(app, ["sweep", str(folder / "scan.toml"), "--json"])
    return json.loads(done.stdout), sorted(path.name for path in folder.glob("scan-sweep/*.nc"))


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    """The public attributes that becalm gives a class, including those that it inherits."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("becalm")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def surface(roots):
    """For each public name its parameters, or None if it is not called."""
    found = {}
    for name, thing in roots.items():
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        found[name] = parameters(thing) if callable(thing) and not is_error else None
        for member in members(thing) if inspect.isclass(thing) else ():
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else None
    if "GroundState" in found:
        found["GroundState"] = None  # only becalm makes one
    return found


def library_surface():
    return surface({name: getattr(becalm, name) for name in becalm.__all__})


def layer_surface():
    return surface({name: getattr(becalm.nn, name) for name in becalm.nn.__all__})


def command_surface():
    """For each command, each spelling of its options, and its arguments by position."""
    group, found = typer.main.get_command(app), {}
    for name, command in {"": group, **group.commands}.items():
        found[name] = {}
        for index, option in enumerate(command.params):
            named = option.param_type_name == "option"
            for word in option.opts + option.secondary_opts if named else [f"argument {index}"]:
                is_flag = named and option.is_flag
                found[name][word] = [is_flag, option.required, repr(option.default)]
    return found


def main():
    warnings.simplefilter("ignore")
    energies, sweeps = {}, {}
    for name, (problem, options) in RESULTS.items():
        becalm.save(becalm.solve(problem, **options), f"version1-result-{name}.nc")
    for name, (problem, options) in CHECKPOINTS.items():
        whole, path = becalm.solve(problem, **options), Path(f"version1-checkpoint-{name}.nc")
        last, energies[name] = stopping_point(name, whole.history), float(whole.energy)
        path.unlink(missing_ok=True)
        becalm.solve(
            problem, **options, checkpoint=path, callback=lambda s, n=last: s.iteration >= n
        )
    for name in SWEEPS:
        with tempfile.TemporaryDirectory() as folder:
            sweeps[name] = run_sweep(name, Path(folder))[1]
    record = {
        "energies": energies,
        "sweeps": sweeps,
        "library": library_surface(),
        "layer": layer_surface(),
        "commands": command_surface(),
    }
    tables = [
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
        + "\n }"
        for title, table in record.items()
    ]
    Path("version1-record.json").write_text("{\n" + ",\n".join(tables) + "\n}\n")


if __name__ == "__main__":
    main()
