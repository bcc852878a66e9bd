"""V = +inf is a wall of any shape."""

import numpy as np
import pytest
from helpers import MISCIBLE, TRAP, cube, host
from pytest import approx
from scipy.linalg import circulant, eigvalsh
from scipy.special import jn_zeros

import becalm
from becalm import RLBFGS, SLP, Problem, Rabi, ResolutionWarning, solve
from benchmarks.paper_tables import quietly

DISC = "where(r < 1, 0, inf)"


@pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)
@pytest.mark.parametrize("initial", [None, "exp(-(x + 3)^2)"])
def test_two_rooms_against_dense_diagonalisation(backend, method, initial):
    grid = cube(5, 128)
    (x,) = grid.axes
    inside = (abs(x + 3) < 1) | (abs(x - 2) < 1.2)  # the larger room wins, from any start
    values = np.where(inside, 0.1 * np.cos(x), np.inf)
    state = quietly(Problem(grid, backend.asarray(values)), method, initial=initial)
    kinetic = circulant(np.fft.ifft(2 * (np.pi * np.fft.fftfreq(128, grid.spacing[0])) ** 2).real)
    exact = eigvalsh(kinetic[inside][:, inside] + np.diag(values[inside]))[0]
    assert state.converged
    assert float(state.energy) == approx(exact, abs=1e-12)
    assert not host(state.psi)[~inside].any()
    assert float(becalm.energy(state.problem, state.psi)) == approx(exact, abs=1e-12)


@pytest.mark.slow
def test_the_disc_approaches_bessels_value_in_proportion_to_the_spacing():
    with pytest.warns(ResolutionWarning):
        errors = [
            jn_zeros(0, 1)[0] ** 2 / 2 - solve(Problem(cube(1.2, n, n), DISC)).energy
            for n in (64, 256)
        ]
    assert 0 < errors[1] < 0.015
    assert errors[0] / errors[1] == approx(4, rel=0.2)


@pytest.mark.parametrize(
    "potential",
    [
        "inf * (r >= 1)",
        "(r >= 1) * inf + 0 * x",
        lambda x, y: np.where(np.hypot(x, y) < 1, 0, np.inf),
    ],
)
def test_the_ways_to_write_one(potential):
    problem = Problem(cube(1.2, 32, 32), DISC, 5)
    assert (
        quietly(problem.replace(potential=potential), None).energy == quietly(problem, None).energy
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"omega": 0.5},
        {"beta": MISCIBLE, "potential": [DISC, "30 * r^2"]},
        {"beta": MISCIBLE, "terms": [Rabi(2)]},
    ],
)
def test_it_is_the_limit_of_a_high_wall(changes):
    problem = Problem(cube(1.5, 30, 30), DISC, 20).replace(**changes)
    walls = np.char.replace(problem.potential, "inf", "1e8").tolist()
    hard, high = (
        quietly(p, None, starts=1, tol=1e-6) for p in (problem, problem.replace(potential=walls))
    )
    assert 0 < hard.energy - high.energy < 1e-5
    relaxed = quietly(problem, SLP(1e-3), initial=hard, max_iterations=20)
    assert np.diff(relaxed.history.relaxed_energy).max() < 0
    assert ((relaxed.density == 0) == (hard.density == 0)).all()


def test_a_wall_that_the_gas_does_not_reach_changes_nothing(tmp_path):
    state = solve(Problem(cube(8, 64, 64), TRAP + " + inf * (r > 7.5)"))
    assert state.energy == approx(1, abs=1e-12)
    becalm.save(state, tmp_path / "state.nc")
    assert solve(becalm.load(tmp_path / "state.nc").problem).energy == state.energy


def test_a_checkpoint_knows_where_the_wall_is(tmp_path):
    problem, path = Problem(cube(1.2, 32, 32), DISC), tmp_path / "run.nc"
    quietly(problem, None, checkpoint=path, max_iterations=3)
    with pytest.raises(ValueError, match="potential differs"):
        solve(problem.replace(potential="inf * (r > 0.9)"), checkpoint=path)
    assert quietly(problem, None, checkpoint=path).energy == approx(quietly(problem, None).energy)


def test_a_gas_that_leaves_its_box_on_the_open_side_is_warned_about():
    state = quietly(Problem(cube(4, 256), "inf * (x < -2) + x / 10"), None)
    assert becalm.BoxWarning in map(type, state.warnings)


@pytest.mark.parametrize(
    ("potential", "options", "message"),
    [
        ("-inf * (r > 1)", {}, "must be finite"),
        ("inf * (r > 1) - inf * (r > 1)", {}, "must be finite"),
        ("exp(1e3 * r)", {}, r"where\(r < 1, 0, inf\)"),
        (lambda x: -np.inf * (1 + x * x), {}, "must be finite"),
        ("inf", {}, "no room"),
        (DISC, {"initial": "r > 1.5"}, "where the potential is finite"),
        (DISC, {"method": SLP(0.1, kappa="bound")}, "finite potential"),
    ],
)
def test_mistakes(potential, options, message):
    with pytest.raises(ValueError, match=message):
        solve(Problem(cube(2, 32), potential), **options)
