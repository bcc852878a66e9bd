"""Solves on half of each mirrored axis, held to those on the whole grid."""

import numpy as np
import pytest
from closeness import assert_within
from costs import slow
from helpers import MISCIBLE, TRAP, cube
from pytest import approx

from becalm import (
    RLBFGS,
    SLP,
    AdaptiveSLP,
    ConvergenceWarning,
    Grid,
    LeeHuangYang,
    Problem,
    Rabi,
    get_backend,
    solve,
    solve_many,
)
from becalm._basis.mirror import MirroredBasis
from benchmarks.paper_tables import quietly

BUMPS = TRAP + " + 8 * sin(2 * x)^2 * cos(y)^2"  # which 64 points resolve only to 1e-4


@pytest.fixture
def halved(monkeypatch):
    """The mirrored axes of each basis that a solve makes."""
    found, build = set(), MirroredBasis.__init__
    monkeypatch.setattr(MirroredBasis, "__init__", lambda *a: found.add(a[-1]) or build(*a))
    return found


@pytest.mark.parametrize(
    ("problem", "axes"),
    [
        (Problem(cube(8, 64, 80), BUMPS, 300), (0, 1)),
        (Problem(cube(8, 96, 80), TRAP + " + x", 100), (1,)),
        (Problem(cube(8, 96, 81), TRAP, 100), (0,)),
        (Problem(Grid([(1, 17), (-8, 8)], (96, 96)), "((x - 9)^2 + y^2) / 2 + y", 100), (0,)),
        (
            Problem(
                Grid([(-6, 6)] * 3, (32, 30, 36), ["periodic", "dirichlet", "periodic"]), TRAP, 50
            ),
            (0, 2),
        ),
        (
            Problem(cube(7, 64, 64), [TRAP, "r^2"], MISCIBLE, terms=[Rabi(1), LeeHuangYang(5)]),
            (0, 1),
        ),
        slow(Problem(cube(8, 80, 80, 80), BUMPS, 300), (0, 1, 2)),  # enough for Newton's steps
    ],
)
def test_the_half_gives_the_whole_grids_state(backend, halved, problem, axes):
    state, whole = quietly(problem, None, backend=backend), quietly(problem, RLBFGS())
    assert halved == {axes}
    assert float(state.energy) == approx(whole.energy, abs=1e-12)
    assert_within(state.psi, whole.psi, 1e-8)


def test_the_whole_grid_has_nothing_left_to_do(monkeypatch):
    problem, transforms = Problem(cube(8, 64, 80), BUMPS, 300), []
    provider = type(get_backend().fft)
    forward = provider.rfft
    monkeypatch.setattr(provider, "rfft", lambda *a: transforms.append(a[1].size) or forward(*a))
    assert quietly(problem, None).iterations > 10
    assert transforms.count(64 * 80) == 2  # the residual, and the spectrum


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"potential": TRAP + " + 1e-9 * x * y"}, {}),
        ({"beta": -3}, {}),
        ({"omega": 0.2}, {"starts": 1}),
        ({}, {"method": RLBFGS()}),
        ({}, {"backend": get_backend(fft="scipy")}),
    ],
)
def test_what_is_not_halved(halved, changes, options):
    solve(Problem(cube(7, 64, 64), TRAP, 20).replace(**changes), **options)
    assert not halved


def test_each_item_of_a_batch_has_its_own_mirrors(halved):
    problems = [Problem(cube(7, 64, 64), TRAP + tilt, 20) for tilt in ("", " + x", " + x + y", "")]
    for state, problem in zip(solve_many(problems), problems, strict=True):
        assert np.array_equal(state.psi, solve(problem).psi)
    assert halved == {(0, 1), (1,)}


@pytest.mark.slow
@pytest.mark.parametrize("last", [3, 12])
def test_observers_see_the_whole_state_and_a_checkpoint_resumes(tmp_path, last):
    problem, steps, path = Problem(cube(8, 128, 128), TRAP, 300), [], tmp_path / "run.nc"
    stopped = quietly(problem, None, checkpoint=path, max_iterations=last, callback=steps.append)
    assert steps[-1].psi == approx(stopped.psi)
    assert solve(problem, checkpoint=path).energy == approx(6.637780708129, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("method", [SLP(0.01, 1), SLP(0.01, 2, "bound"), AdaptiveSLP(0.02, 0.01)])
def test_slp_takes_the_same_steps_on_the_halves_that_start_and_trap_share(method):
    grid, seen = Grid([(-8, 8), (-8, 8)], (192, 180)), []
    problems = [Problem(grid, f"r^2 / 2 + {tilt}", 100) for tilt in ("0", "0.1 * y", "0.1 * x * y")]
    options = {"initial": "exp(-r^2 / 4)", "max_iterations": 12}
    with pytest.warns(ConvergenceWarning):
        halved = solve_many(problems, method=method, callback=lambda s: seen.append(s), **options)
    whole = [quietly(p, method, backend=get_backend(fft="scipy"), **options) for p in problems]
    assert [state.history.points[-1] for state in halved] == [97 * 91, 97 * 180, 192 * 180]
    for item, (fast, plain) in enumerate(zip(halved, whole, strict=True)):
        assert abs(fast.psi - plain.psi).max() < 1e-13
        assert fast.history.relaxed_energy == approx(plain.history.relaxed_energy, abs=1e-12)
        assert_within([s for s in seen if s.item == item][-1].psi, fast.psi, 1e-15)
    lopsided = quietly(problems[0], method, **options | {"initial": "exp(-r^2 / 4 + 1e-9 * x)"})
    assert lopsided.history.points[-1] == 192 * 91
