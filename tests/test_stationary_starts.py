"""A start with no gradient may be a minimum or a saddle, and only a descent can tell."""

from itertools import product

import pytest
from helpers import MODELS, TRAP, cube
from pytest import approx
from recording import quietly

from becalm import RLBFGS, SLP, ConvergenceWarning, Problem, load, solve, solve_many

MIXTURE = Problem(cube(16, 512), TRAP, [[100, 150], [150, 100]])
SADDLE = 9.86266  # the mixed state, from an independent Fourier solver
METHODS = pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)


@pytest.fixture(scope="module")
def saddle():
    """Equal components share the ground state of one gas with the mean β."""
    state = solve(MIXTURE.replace(beta=125), tol=1e-11)
    assert state.energy == approx(SADDLE, abs=1e-5)
    return state.psi


@METHODS
@pytest.mark.parametrize("tol", [None, 1e-2])
@pytest.mark.parametrize("limit", [0, 1, 3])
def test_a_saddle_is_not_converged_when_cut_short(backend, saddle, method, limit, tol):
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        state = solve(
            MIXTURE, method, initial=saddle, max_iterations=limit, tol=tol, backend=backend
        )
    assert not state.converged
    assert state.iterations == limit


def test_nor_with_the_papers_method(saddle):
    assert not quietly(MIXTURE, SLP(0.01), initial=saddle, max_iterations=0).converged
    with pytest.warns(ConvergenceWarning, match="is a saddle"):
        assert not solve(MIXTURE, SLP(0.01), initial=saddle, tol=1e-3).converged
    assert solve(MIXTURE, SLP(0.01), initial=solve(MIXTURE, starts=1), tol=1e-3).converged


@METHODS
@pytest.mark.parametrize(
    ("precision", "tol"), [*product(["backend", "single"], [None, 1e-2, 1.0]), ("backend", 1e-4)]
)
def test_a_saddle_is_left_whatever_the_tolerance(place, request, saddle, method, tol, precision):
    backend = request.getfixturevalue(precision)
    state = quietly(MIXTURE, method, initial=saddle, tol=tol, backend=backend)
    assert float(state.energy) < SADDLE - 0.1


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize(("limit", "tol"), [(0, None), (1, None), (3, None), (0, 1e-2), (1, 1e-2)])
def test_a_run_that_was_cut_short_on_a_saddle_leaves_it_when_resumed(
    saddle, method, limit, tol, tmp_path
):
    options = {"initial": saddle, "tol": tol, "checkpoint": tmp_path / "run.nc"}
    for _ in range(2):
        assert not quietly(MIXTURE, method, max_iterations=limit, **options).converged
        assert not load(tmp_path / "run.nc").converged
    state = solve(MIXTURE, method, **options)
    assert state.converged
    assert state.energy < SADDLE - 0.1


@METHODS
def test_the_callback_sees_the_way_down_from_a_saddle_and_can_stop_it(saddle, method):
    steps = []
    state = solve(MIXTURE, method, initial=saddle, callback=steps.append)
    assert [step.iteration for step in steps] == list(state.history.iteration)
    assert steps[0].energy == approx(SADDLE, abs=1e-3)
    with pytest.warns(ConvergenceWarning, match="asked to stop"):
        state = solve(MIXTURE, method, initial=saddle, callback=lambda step: True)
    assert (state.iterations, state.converged) == (1, False)


@METHODS
@pytest.mark.parametrize("model", ["attractive", "rotating"])
def test_the_callback_sees_the_test_of_a_true_minimum_and_can_stop_it(model, method):
    first, steps = solve(MODELS[model], starts=1), []
    assert solve(MODELS[model], method, initial=first, callback=steps.append).converged
    assert steps
    with pytest.warns(ConvergenceWarning, match="not yet known to be a minimum"):
        assert not solve(MODELS[model], method, initial=first, callback=lambda _: True).converged


@METHODS
@pytest.mark.parametrize("model", ["1d", "attractive", "rotating"])
def test_a_stationary_start_is_written_to_the_checkpoint(model, method, tmp_path):
    first, path = solve(MODELS[model], starts=1), tmp_path / "run.nc"
    for _ in range(2):
        assert solve(MODELS[model], method, initial=first, checkpoint=path).converged
        kept = load(path)
        assert kept.converged
        assert kept.psi == approx(first.psi, abs=1e-12)
    with pytest.raises(ValueError, match="its beta differs"):
        solve(MODELS[model].replace(beta=1), method, initial=first, checkpoint=path)


def test_a_saddle_and_a_minimum_in_one_batch(saddle):
    starts = [quietly(MIXTURE, initial=saddle, max_iterations=0), solve(MIXTURE, starts=1)]
    left, kept = solve_many([MIXTURE] * 2, initial=starts)
    assert left.energy < SADDLE - 0.1
    assert (kept.iterations, kept.converged) == (0, True)
