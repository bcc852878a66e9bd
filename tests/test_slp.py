import re

import numpy as np
import pytest
from helpers import LATTICE, MODELS, TRAP, cube, host, smooth_state
from pytest import approx

import becalm
from becalm import RLBFGS, SLP, AdaptiveSLP, ConvergenceWarning, Problem, solve
from benchmarks.paper_tables import quietly


def never_rises(energies):
    return np.diff(energies).max() <= 1e-12 * abs(energies).max() and energies[-1] < energies[0]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("model", MODELS)
def test_the_relaxed_energy_never_rises(backend, model, order):
    problem, method = MODELS[model], SLP(0.1, order)
    state = quietly(
        problem, method, initial=smooth_state(problem), max_iterations=25, backend=backend
    )
    assert never_rises(state.history.relaxed_energy)
    assert state.history.relaxed_energy[-1] == approx(
        float(becalm.relaxed_energy(problem, state.psi, 0.1, order))
    )


@pytest.mark.parametrize("model", MODELS)
def test_slp_and_rlbfgs_end_near_the_default_solution(model):
    problem = MODELS[model]
    exact = solve(problem, starts=1)
    for order in (1, 2):
        rough = solve(problem, SLP(0.02, order), tol=1e-3)
        assert rough.converged
        assert 0 < rough.energy - exact.energy < 3e-3
    assert solve(problem, RLBFGS(), initial=rough).energy == approx(exact.energy, abs=1e-11)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("model", ["1d", "rotating"])
def test_the_minimiser_has_its_order_in_tau(model, order):
    exact = solve(MODELS[model], starts=1)
    states = [
        solve(exact.problem, SLP(tau, order), initial=exact, tol=1e-8) for tau in (0.02, 0.01)
    ]
    coarse, fine = (abs(state.density - exact.density).max() for state in states)
    assert np.log2(coarse / fine) == approx(order, abs=0.12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kappa", ["adaptive", "reduced", "bound", 400.0])
def test_one_step_is_the_papers(backend, kappa, order):
    problem, tau, beta = Problem(cube(16, 256), TRAP, 30), 0.1, 30
    (x,), psi = problem.grid.axes, smooth_state(problem)
    trap, heat = x * x / 2, np.exp(-tau / order * (2 * np.pi * np.fft.fftfreq(256, 1 / 8)) ** 2)
    bound = np.sqrt((beta + 2 * trap.sum() / 8) / (beta * 32))
    rules = {"adaptive": max(trap + 3 * beta * psi**2), "reduced": max(trap + beta * psi**2)}
    value = (rules | {"bound": trap.max() + 3 * beta * bound**2}).get(kappa, kappa)
    smoothed = (
        np.fft.ifft((heat if order == 1 else 4 * heat - heat**2) * np.fft.fft(psi)).real / tau
    )
    expected = smoothed + 2 * (value - trap - beta * psi**2) * psi
    state = quietly(problem, SLP(tau, order, kappa), initial=psi, max_iterations=1, backend=backend)
    assert host(state.psi) == approx(expected / np.sqrt((expected**2).sum() / 8), abs=1e-13)


def test_every_kappa_leads_to_the_same_state():
    problem = Problem(cube(16, 256), LATTICE, 250)
    states = [
        solve(problem, SLP(0.02, kappa=k), tol=1e-9) for k in ("adaptive", "reduced", "bound", 300)
    ]
    assert [state.energy for state in states] == approx([states[0].energy] * 4, abs=1e-9)
    assert all(never_rises(state.history.relaxed_energy) for state in states)


@pytest.mark.parametrize(
    ("method", "taus"),
    [(AdaptiveSLP(0.1, 0.03), [0.1, 0.05, 0.03]), (AdaptiveSLP(0.1, 1e-3, 10), [0.1, 0.01, 1e-3])],
)
def test_the_schedule_ends_on_tau_final_and_counts_per_stage(backend, method, taus):
    seen = []
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        state = solve(
            MODELS["1d"],
            method,
            max_iterations=5,
            backend=backend,
            callback=lambda s: seen.append(s.tau),
        )
    assert seen == approx(np.repeat(taus, 5))
    assert state.history.tau[-1] == taus[-1]
    assert list(np.flatnonzero(np.isfinite(state.history.energy[:5])) + 1) == [1, 2, 4, 5]
    assert state.history.energy[-1] == approx(float(state.energy))


def test_a_tolerance_below_round_off_is_noticed():
    with pytest.warns(ConvergenceWarning, match="round-off"):
        state = solve(MODELS["1d"], SLP(0.05), tol=1e-20)
    assert state.iterations < 3000


@pytest.mark.parametrize(
    ("problem", "method", "options", "cause"),
    [
        (Problem(cube(8, 256), TRAP, -5), SLP(0.1), {}, "τ .* is too large"),
        (MODELS["1d"], SLP(0.05, kappa=1e7), {"tol": 1e-3}, "κ is large"),
        (
            MODELS["1d"],
            SLP(0.05, kappa=-20),
            {"max_iterations": 300},
            "κ is too small|τ .* is too large",
        ),
        (
            MODELS["1d"].replace(grid=cube(8, 64)),
            SLP(0.02),
            {"initial": "x * exp(-x^2)", "tol": 1e-5},
            "excited",
        ),
    ],
)
def test_a_misleading_stop_is_explained(problem, method, options, cause):
    state = quietly(problem, method, **options)
    assert not state.converged
    assert isinstance(state.warnings[0], ConvergenceWarning)
    assert re.search(cause, str(state.warnings[0]))


@pytest.mark.slow
def test_a_small_tau_holds_up_an_attractive_gas():
    assert solve(Problem(cube(8, 256), TRAP, -5), SLP(0.01)).energy == approx(-0.98001, abs=1e-5)
