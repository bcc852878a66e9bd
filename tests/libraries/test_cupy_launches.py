"""How much a solve asks of the device. Only the pretend devices can count that."""

import sys
import warnings
from itertools import product

import numpy as np
import pytest
from costs import slow, slow_except
from helpers import MODELS, cube
from recording import quietly, record_calls

from becalm import RLBFGS, SLP, Grid, Problem, get_backend, solve_many
from becalm._backends.cupy_backend import CuPyBackend
from becalm._operators.energy import Energy
from benchmarks import gpu
from benchmarks.launches import (
    BATCHES,
    ITERATIONS,
    OVAL,
    Calls,
    batch_and_slowest,
    each_iteration,
    so_far,
)

if "fakecuda" not in sys.modules:
    pytest.skip("a real GPU counts nothing", allow_module_level=True)

FURTHER = {
    "Rotating, long axes": Problem(cube(7, 130, 132), OVAL, 100, 0.6),
    "Between walls, long axes": Problem(Grid([(-2, 2)] * 2, (520, 8), "dirichlet"), OVAL, 100),
    "Hard walls": Problem(cube(4, 32, 32), "inf * (r > 3) + x", 20),
    "Immiscible": Problem(cube(8, 64), "x^2 / 2", [[20, 40], [40, 22]]),
    "Rotating mixture": MODELS["rotating-rabi"],
}
EVERY = ITERATIONS | FURTHER


def budget(name):
    if name == "Dipolar, ε_dd > 1":
        return 33  # over the aim of 30: it has both two convolutions and the memory of L-BFGS
    walls = set(EVERY[name].grid.boundary) != {"periodic"}
    return 40 if walls or EVERY[name].omega else 30


@pytest.mark.parametrize("name", EVERY)
def test_an_iteration_of_the_default_method(name):
    calls = each_iteration([EVERY[name]])
    usual = Calls(*np.median(calls, axis=0))
    assert len(calls) >= 10
    assert 10 < usual.launches <= budget(name)
    assert usual[1:] == (0, 1)


@pytest.mark.parametrize(
    ("name", "size"), [*product(EVERY, (1, 5)), ("At rest, 2D", 64), slow("Rotating, 2D", 64)]
)
def test_transfers_also_where_the_preconditioner_is_renewed(name, size, monkeypatch):
    """From a poor start, on one grid. A step that is taken back and tried again counts as two."""
    problem = EVERY[name]
    problems = [
        problem.replace(potential=f"{problem.potential} + {n / size / 2} * x") for n in range(size)
    ]
    downloads = record_calls(monkeypatch, CuPyBackend, "to_host")
    tries, marks = record_calls(monkeypatch, Energy, "move"), {}

    def mark(step):
        marks.setdefault(step.iteration, [*so_far()[1:], len(tries), len(downloads)])
        return step.iteration > 8

    with warnings.catch_warnings(action="ignore"):  # of being stopped
        solve_many(problems, RLBFGS(), initial="exp(-r^2 / 8)", backend="cupy", callback=mark)
    table = np.array(list(marks.values()))
    uploads, fetches, tried, _ = np.diff(table, axis=0).T
    assert len(tried) == 8
    assert list(fetches) == list(tried)
    assert (uploads <= tried).all()
    assert max(array.size for _, array in downloads[table[0, 3] : table[-1, 3]]) <= 5 * size


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", [*list(ITERATIONS)[:4], "Hard walls"])
def test_an_slp_step_at_rest(name, order, dtype):
    backend = get_backend("cupy", dtype=dtype)
    calls = each_iteration([EVERY[name]], SLP(0.01, order), steps=31, backend=backend)
    mean = Calls(*calls.mean(axis=0))
    assert 3 < np.median(calls[:, 0]) <= 7
    assert mean[1:] == (0, 1)


@pytest.mark.parametrize("name", slow_except(BATCHES, "β", "A formula's numbers"))
def test_a_batch_of_64_costs_little_more_than_its_slowest_item(name):
    problems, options = BATCHES[name]
    batch, slowest = batch_and_slowest(problems, **options)
    assert 100 < slowest < batch <= 1.5 * slowest


def test_newton_steps_on_a_large_grid():
    problem = Problem(cube(8, 200, 180), f"{OVAL} + 3 * sin(9 * x)", 300)
    points = quietly(problem, backend="cupy").history.points
    calls = each_iteration([problem], steps=100)[points[:-1] == 200 * 180]
    assert len(calls) > 3
    assert (np.median(calls, axis=0) <= (30, 0, 1)).all()


@pytest.mark.slow
def test_the_benchmark_for_a_gpu_runs():
    solves, batch, set_up, device = gpu.timings(1, plane=32, solid=10)
    rows = [line.split("|") for line in solves.splitlines()[2:]]
    assert max(float(row[6]) for row in rows) < 1e-9
    assert max(float(row[9]) for row in rows) < 1e-4
    assert "64 items" in batch
    assert "MB" in set_up
    assert "Pretend device 1" in device
