"""A result keeps its own copy of its problem's arrays, while a `Problem` keeps them live."""

import numpy as np
import pytest
from helpers import OVAL, cube, host
from pytest import approx

import becalm
from becalm import Problem, load, save, solve, solve_many, sweep
from becalm._model.checks import leaves

GRID = cube(8, 64)
WAYS = {
    "solve": solve,
    "solve_many": lambda problem, **options: solve_many([problem] * 2, **options)[1],
    "sweep": lambda problem, **options: sweep(problem, {"populations": [None]}, **options)[0],
}


def assert_the_file_agrees_with_itself(state, path):
    save(state, path)
    kept = load(path)
    assert kept.energy == approx(float(state.energy), abs=1e-12)
    assert becalm.energy(kept.problem, kept.psi) == approx(kept.energy, abs=1e-12)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("wrap", "beta"),
    [
        (lambda v: v, 5),
        (lambda v: lambda x: v, 5),
        (lambda v: [v, "x^2"], [[5, 1], [1, 5]]),
        (lambda v: [lambda x: v, v], [[5, 1], [1, 5]]),
        (lambda v: lambda x: [v, v], [[5, 1], [1, 5]]),
    ],
    ids=["array", "function", "list", "list-with-function", "function-of-list"],
)
def test_a_potential_changed_after_the_solve(backend, way, wrap, beta, tmp_path):
    potential = backend.asarray(GRID.axes[0] ** 2 / 2)
    state = WAYS[way](Problem(GRID, wrap(potential), beta), backend=backend)
    potential *= 3
    assert_the_file_agrees_with_itself(state, tmp_path / "state.nc")
    if not any(map(callable, leaves(state.problem.potential))):  # a function cannot be copied
        assert float(becalm.energy(state.problem, state.psi)) == approx(float(state.energy))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["beta", "matrix", "omega", "strength", "coupling"])
def test_a_parameter_changed_after_the_solve(backend, way, name, tmp_path):
    values = {"beta": 5, "matrix": [[5, 1], [1, 5]], "omega": 0.3, "strength": 2, "coupling": 1}
    arrays = {key: backend.asarray(np.array(value, float)) for key, value in values.items()}
    problem = Problem(
        cube(6, 30, 30),
        OVAL,
        arrays["beta" if name == "beta" else "matrix"],
        arrays["omega"],
        terms=[becalm.LeeHuangYang(arrays["strength"])]
        + [becalm.Rabi(arrays["coupling"])] * (name == "coupling"),
    )
    state = WAYS[way](problem, starts=1, backend=backend)
    arrays[name] *= 2
    assert float(becalm.energy(state.problem, state.psi)) == approx(float(state.energy), abs=1e-12)
    assert_the_file_agrees_with_itself(state, tmp_path / "state.nc")


@pytest.mark.parametrize("way", WAYS)
def test_a_file_on_disk_changed_after_the_solve(way, tmp_path):
    potential = np.memmap(tmp_path / "potential", float, "w+", shape=GRID.shape)
    potential[:] = GRID.axes[0] ** 2 / 2
    problem = Problem(GRID, potential)
    state = WAYS[way](problem)
    potential *= 4
    assert becalm.energy(state.problem, state.psi) == approx(0.5)
    assert_the_file_agrees_with_itself(state, tmp_path / "state.nc")
    assert solve(problem).energy == approx(1)


@pytest.mark.parametrize("method", [None, becalm.SLP(0.1)], ids=repr)
@pytest.mark.filterwarnings("ignore::becalm.ConvergenceWarning")
def test_a_start_that_comes_back_as_it_is_comes_back_as_a_copy(backend, method):
    problem = Problem(GRID, "x^2 / 2", 5)
    first = solve(problem, backend=backend)
    start, expected = first.psi, host(first.psi).copy()
    states = [solve(problem, method, initial=s, max_iterations=0) for s in (first, start)]
    start *= 0
    for state in states:
        assert host(state.psi) == approx(expected)
