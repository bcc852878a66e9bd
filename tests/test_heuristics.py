"""Each heuristic earns its keep. The measures are counts of iterations and transforms."""

import numpy as np
import pytest
from helpers import LATTICE, OVAL, TRAP, cube, flat, hamiltonian_of
from pytest import approx
from recording import quietly, record_calls, with_recorded_transforms
from scipy.linalg import null_space

from becalm import RLBFGS, Grid, Problem, find_vortices, get_backend, solve
from becalm._ground.grids.levels import Levels, Scattered
from becalm._ground.grids.multilevel import Plan
from becalm._ground.run import Candidate, Minimum, Run
from becalm._ground.search import multistart
from becalm._ground.search.batched import starts_of
from becalm._ground.search.ranking import Entrant, rank
from becalm._ground.search.trial import Trials, run_here, run_trials
from becalm._operators.energy import evaluate
from becalm._operators.hessian import Hessian

LARGE = Problem(cube(8, 256, 256), TRAP, 300)
PAIR = Problem(cube(7, 48, 48), OVAL, 100, 0.7)


def conditions(problem):
    """Those of the Hessian at the minimum, plain and preconditioned, from dense matrices."""
    hamiltonian = hamiltonian_of(problem, backend := get_backend())
    psi = flat(hamiltonian, quietly(problem, RLBFGS(), tol=1e-6).psi)
    hessian = Hessian(hamiltonian, evaluate(hamiltonian, psi))
    normals = [psi, 1j * psi] if problem.omega else [psi]
    tangent = null_space([backend.real_vector(normal).ravel() for normal in normals])
    units = [backend.from_real_vector(column.copy()[None, None], psi) for column in tangent.T]
    curvature, inverse = (
        np.array([backend.real_vector(apply(unit)).ravel() for unit in units]) @ tangent
        for apply in (hessian, hessian.preconditioner())
    )
    root = np.linalg.cholesky(inverse)
    return [
        np.divide(*np.linalg.eigvalsh(m)[[-1, 0]]) for m in (curvature, root.T @ curvature @ root)
    ]


@pytest.mark.parametrize(("potential", "beta"), [(TRAP, 100), (LATTICE, 250)])
def test_the_preconditioner_keeps_the_condition_number_small_on_any_grid(potential, beta):
    (_, coarse), (plain, fine) = (
        conditions(Problem(cube(16, n), potential, beta)) for n in (128, 512)
    )
    assert fine < 10 < 100 < plain
    assert fine < 2 * coarse


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
@pytest.mark.parametrize("points", [127, 256])
def test_in_1d_the_preconditioner_is_nearly_the_hessian_whatever_the_ends(boundary, points):
    problem = Problem(Grid((0, 12), points, boundary), "3 * sin(pi * x / 2)^2", 40)
    assert conditions(problem)[1] < 1.7


@pytest.mark.slow
def test_a_gas_that_turns_fast_is_preconditioned_in_its_frame():
    plain, preconditioned = conditions(Problem(cube(6, 24, 24), OVAL, 20, 0.9))
    assert preconditioned < plain / 16  # with the kinetic energy at rest, the gain is 13


def test_the_preconditioner_follows_the_state(backend):
    """That of the uniform start, if it were kept, would take about 1000 iterations."""
    assert (
        solve(Problem(cube(16, 512), TRAP), RLBFGS(), initial=1, backend=backend).iterations < 150
    )


NOISE = np.random.default_rng(0).uniform(0, 600, 2048)
NOISY = Problem(cube(16, 2048), cube(16, 2048).axes[0] ** 2 / 2 + NOISE, 10)


def test_noise_is_preconditioned_by_its_mean():
    """Following it point by point would take about 200 iterations."""
    assert quietly(NOISY, RLBFGS()).iterations < 90


@pytest.mark.parametrize("noise", [0, 20])
@pytest.mark.parametrize(("inner", "outer"), [(0, 5), (1, 20)])
def test_a_high_step_is_not_smoothed_like_noise(noise, inner, outer):
    grid = cube(8, 64, 64)
    r = np.hypot(*grid.coordinates())
    values = 1e6 * ((r < inner) | (r > outer)) + np.random.default_rng(0).uniform(0, noise, r.shape)
    assert quietly(Problem(grid, values, 100), None, max_iterations=200).converged


def test_coarse_grids_see_the_long_waves_of_noise():
    """An eighth of the waves hold an eighth of its variance. A sample would have it all."""
    coarse = Levels(hamiltonian_of(NOISY, get_backend()))[0]
    (x,) = coarse.basis.grid.axes
    share = np.var(coarse.potential.ravel() - x * x / 2) / np.var(NOISE)
    assert share == approx(len(x) / 2048, rel=0.3)


@pytest.mark.slow
def test_a_long_memory_pays_among_vortices():
    default, short = (solve(PAIR, RLBFGS(memory)).iterations for memory in (None, 1))
    assert default < 0.75 * short


@pytest.mark.parametrize(("beta", "radius"), [(-1, 0.1), (1, 0.5)])
def test_no_step_is_long_enough_to_leave_its_basin(backend, beta, radius):
    state = solve(
        Problem(cube(8, 96), TRAP, beta), RLBFGS(), initial="exp(-(x - 3)^2)", backend=backend
    )
    assert 0.5 * radius < state.history.step_size.max() < 1.001 * radius


@pytest.mark.parametrize("initial", [None, "exp(-r^2 / 8)"])
def test_coarse_grids_do_the_work_and_those_that_add_little_are_skipped(place, initial):
    backend, seen = with_recorded_transforms(place)
    state = solve(LARGE, initial=initial, backend=backend)
    assert sorted(set(state.history.points)) == [32**2, 64**2, 128**2]  # of seven
    assert sum(transform.shape == (256, 256) for transform in seen) < 10


def test_no_finer_grid_is_set_up_once_one_resolves_the_state(place):
    backend, seen = with_recorded_transforms(place)
    solve(LARGE.replace(beta=1), backend=backend)
    assert not {(128, 128), (192, 192)} & {transform.shape for transform in seen}


def test_a_good_start_enters_on_a_grid_that_keeps_its_digits(backend):
    state = solve(LARGE, initial=solve(LARGE, tol=1e-6, backend=backend))
    assert 64**2 < state.history.points.min() < 256**2
    assert state.history.residual.max() < 1e-6


@pytest.mark.slow
def test_the_search_runs_on_the_coarsest_grid_that_resolves_the_vortices():
    def grid_of_the_starts(beta):
        history = solve(Problem(cube(8, 128, 128), TRAP, beta, 0.5), starts=2, tol=1e-3).history
        (points,) = set(history.points[np.isnan(history.residual)])
        return points

    assert grid_of_the_starts(10) < grid_of_the_starts(500) < 128**2


def test_a_start_that_cannot_catch_the_best_is_dropped(place):
    backend, seen = with_recorded_transforms(place)
    hamiltonian, counts = hamiltonian_of(PAIR, backend), []
    start, one = starts_of(hamiltonian, 0)[0].fresh(3), np.ones(1)
    for bar in (np.inf, 0.0):
        seen.clear()
        run_trials(hamiltonian, Trials(start, one, bar * one, np.array([800]), 1e-5 * one, start))
        counts.append(len(seen))
    assert counts[1] < counts[0] / 3


@pytest.mark.slow
def test_the_search_ends_once_the_best_has_stood_up_to_moves():
    def starts(**options):
        state = solve(Problem(cube(6, 40, 40), TRAP, 30, 0.6), tol=1e-3, **options)
        return np.isnan(state.history.residual).sum()

    assert 12 < starts() < 32 == starts(starts=32)


@pytest.mark.parametrize(("move", "change"), [(0, 1), (1, -1), (2, 1), (3, -1), (4, 0)])
def test_a_move_adds_or_removes_a_vortex(move, change):
    state, hamiltonian = solve(PAIR, starts=1, tol=1e-3), hamiltonian_of(PAIR, get_backend())
    before = flat(hamiltonian, state.psi)
    moved = starts_of(hamiltonian, 0)[0].moved(0, move, before)
    after = quietly(PAIR, RLBFGS(), initial=moved.reshape(PAIR.grid.shape), max_iterations=0)
    assert find_vortices(after)[:, 2].sum() == find_vortices(state)[:, 2].sum() + change
    assert abs(np.vdot(moved, before)) < 0.99 * np.vdot(before, before).real


@pytest.mark.slow
def test_the_best_pattern_enters_the_final_at_other_angles_too(monkeypatch):
    calls = record_calls(monkeypatch, multistart._Search, "finalists")
    for potential in (TRAP, OVAL):  # in a round trap all angles are the same
        solve(PAIR.replace(potential=potential), starts=2, tol=1e-3)
    (_, round_trap), (_, oval) = calls
    assert len(round_trap) <= 2 < len(oval)


def test_finalists_are_ranked_on_a_grid_that_tells_them_apart():
    """A soliton in each of two wells. Their first grid is said to be poor, and to misrank them."""
    problem = Problem(cube(8, 1024), "(x^2 - 9)^2 / 16 + 1e-3 * x", -2)
    levels = Levels(hamiltonian_of(problem, get_backend()))
    basis, entrants = levels[0].basis, []
    for centre, energy in ((3, 0.0), (-3, 0.01)):
        psi = levels[0].sphere.normalise(np.exp(-((basis.coordinate(0) - centre) ** 2)))
        entrants.append(Entrant(met := Minimum(energy, 0, 0.1), basis, Candidate(met, psi)))
    run, winners = Run(basis, np.zeros(1)), Scattered()
    run.searches[0].scale = 1.0
    rank(Plan(levels, run, np.array([500]), np.zeros(1), None), {0: entrants}, winners, run_here)
    assert winners.levels(levels) > 0
    assert abs(winners.pop(np.arange(1), levels.finest)).argmax() < 512
