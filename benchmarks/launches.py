"""What a solve asks of a GPU, as counted on the pretend devices of tests/cuda_on_host."""

import sys
import warnings
from importlib import import_module
from typing import NamedTuple

import numpy as np

from becalm import SLP, Dipolar, Grid, LeeHuangYang, Problem, Rabi, solve, solve_many
from benchmarks.cases import cube
from benchmarks.report import table
from manual import ROOT

OVAL = "(x^2 + 1.3 * y^2) / 2 + 0.1 * x * y"
TILTED = "r^2 / 2 + 0.1 * x * y + 0.2 * z"
MISCIBLE = [[20, 12], [12, 15]]
PLANE, SOLID = cube(7, 36, 32), cube(5, 20, 22, 18)

ITERATIONS = {
    "At rest, 2D": Problem(PLANE, OVAL, 100),
    "At rest, 3D": Problem(SOLID, TILTED, 30, terms=[LeeHuangYang(5)]),
    "Attractive": Problem(PLANE, OVAL, -2),
    "Mixture, Rabi coupling": Problem(PLANE, OVAL, MISCIBLE, terms=[Rabi(2, 0.5)]),
    "Dipolar": Problem(SOLID, TILTED, 12, terms=[Dipolar(8)]),
    "Dipolar, ε_dd > 1": Problem(SOLID, TILTED, 12, terms=[Dipolar(15), LeeHuangYang(10)]),
    "Rotating, 2D": Problem(PLANE, OVAL, 100, 0.6),
    "Rotating, 3D": Problem(SOLID, TILTED, 30, 0.6),
    "Between walls, 2D": Problem(Grid([(-2, 2)] * 2, (32, 30), "dirichlet"), OVAL, 100),
    "Between walls, 3D": Problem(Grid([(-2, 2)] * 3, (20, 22, 18), "neumann"), TILTED, 100),
}


def spread(low, high):
    return np.linspace(low, high, 64)


BATCHES = {
    "β": ([Problem(PLANE, OVAL, beta) for beta in spread(10, 300)], {}),
    "A formula's numbers": (
        [Problem(PLANE, f"{OVAL} + {depth} * sin(x)", 100) for depth in spread(0.1, 2)],
        {},
    ),
    "Dipolar strength": (
        [Problem(SOLID, TILTED, 20, terms=[Dipolar(s)]) for s in spread(1, 9)],
        {},
    ),
    "Attraction, with the search": ([Problem(cube(8, 64), "x^2", b) for b in spread(-2, -0.1)], {}),
    "Ω, one start": (
        [Problem(PLANE, OVAL, 30, omega) for omega in spread(0.1, 0.4)],
        {"starts": 1},
    ),
}


class Calls(NamedTuple):
    launches: float  # FFTs and matrix products included
    uploads: float
    downloads: float


def so_far():
    counts = sys.modules["fakecuda"].counts
    launches = counts.launches + counts.ffts + counts.matmuls
    return np.array([launches, counts.host_to_device, counts.device_to_host])


def each_iteration(problems, method=None, steps=16, **options):
    """A row of `Calls` for each early iteration. Those renew the preconditioner most often."""
    marks = {}

    def mark(step):
        marks.setdefault(step.iteration, so_far())
        return step.iteration > steps

    options = {"backend": "cupy", "progress": False, "callback": mark} | options
    with warnings.catch_warnings(action="ignore"):  # of being stopped
        solve_many(problems, method=method, starts=None if method else 1, **options)
    return np.diff(list(marks.values()), axis=0)


def batch_and_slowest(problems, **options):
    """The launches of whole solves, set-up included."""
    options = {"backend": "cupy", "progress": False} | options
    with warnings.catch_warnings(action="ignore"):  # of the small grids
        before = so_far()
        states = solve_many(problems, **options)
        between = so_far()
        solve(max(states, key=lambda state: state.iterations).problem, **options)
    return int((between - before)[0]), int((so_far() - between)[0])


def tables():
    rows = []
    for name, problem in ITERATIONS.items():
        default, slp = (each_iteration([problem], method) for method in (None, SLP(0.01)))
        usual, mean = Calls(*np.median(default, axis=0)), Calls(*default.mean(axis=0))
        launches = usual.launches, mean.launches, default[:, 0].max()
        counts = *launches, mean.uploads, mean.downloads, np.median(slp[:, 0])
        rows.append([name, *(f"{count:.3g}" for count in counts)])
    first = table(["Model", "Launches", "Mean", "Most", "Uploads", "Downloads", "SLP step"], rows)
    pairs = {name: batch_and_slowest(each, **options) for name, (each, options) in BATCHES.items()}
    rows = [[name, batch, one, f"{batch / one:.2f}"] for name, (batch, one) in pairs.items()]
    return (
        first + "\n" + table(["64 items that differ in", "Batch", "Slowest alone", "Ratio"], rows)
    )


def measure():
    sys.path.insert(0, str(ROOT / "tests" / "cuda_on_host"))
    import_module("fakecuda")
    yield "launches", tables()
