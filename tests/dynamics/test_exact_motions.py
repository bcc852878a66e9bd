from functools import cache

import numpy as np
import pytest
from costs import slow_except
from helpers import TRAP, cube, host
from motions import carried, distance, driven_cloud, integrated
from pytest import approx

from becalm import Dipolar, Grid, Problem, Rabi, evolve, find_vortices, solve

TOLS = pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-9])
LINE = cube(14, 160)


@cache
def at_rest(beta):
    return solve(Problem(LINE, TRAP, beta), tol=1e-11)


def assert_within(run, exact, tol):
    true = distance(run.problem.grid, run.psi, exact)
    assert true <= tol
    assert run.error <= tol
    assert true <= run.error + 1e-10  # what the states at rest are good to
    assert host(run.norm) == approx(1, abs=1e-10)


@TOLS
def test_the_free_gaussian(backend, tol):
    grid, times = cube(28, 192), np.array([0, 1, 3.0])
    run = evolve(Problem(grid), "exp(-x^2 / 2)", times, tol=tol, backend=backend)
    exact = np.exp(-(grid.axes[0] ** 2) / (2 + 6j)) / (np.pi**0.25 * (1 + 3j) ** 0.5)
    assert_within(run, exact, tol)
    assert host(run.rms)[:, 0] == approx(((1 + times**2) / 2) ** 0.5, abs=1e-12)
    assert host(run.energy) == approx(0.25, abs=1e-12)


@TOLS
@pytest.mark.parametrize("beta", [0, -1, 100])
def test_a_displaced_cloud(beta, tol):
    state, times = at_rest(beta), np.linspace(0, 4, 5)
    run = evolve(state.problem, carried(state, 1.5, 0, 0, 0), times, tol=tol)
    exact = carried(state, 1.5 * np.cos(4), -1.5 * np.sin(4), -(1.5**2) / 4 * np.sin(8), 4)
    assert_within(run, exact, tol)
    assert run.centre[:, 0] == approx(1.5 * np.cos(times), abs=10 * tol)
    assert run.energy == approx(state.energy + 1.5**2 / 2, abs=10 * tol)


@TOLS
def test_a_moving_bright_soliton(tol):
    grid = cube(28, 512)
    x = grid.axes[0]
    run = evolve(Problem(grid, beta=-2), "sech(x + 2) * exp(1.5 * i * x)", 3, tol=tol)
    exact = np.exp(1.5j * x - 1.5j * (1.5**2 - 1)) / np.cosh(x + 2 - 4.5) / 2**0.5
    assert_within(run, exact, tol)


@TOLS
def test_rabi_oscillation(tol):
    state, times = at_rest(100), np.linspace(0, 2, 9)
    problem = Problem(LINE, TRAP, [[100, 100], [100, 100]], terms=[Rabi(4, 3)])
    run = evolve(problem, [state.psi, 0], times, tol=tol)
    spinor = np.array([np.cos(5) - 0.6j * np.sin(5), -0.8j * np.sin(5)])
    assert_within(run, np.outer(spinor, state.psi * np.exp(-2j * state.mu)), tol)
    assert run.populations[:, 1] == approx(0.64 * np.sin(2.5 * times) ** 2, abs=tol)


@cache
def with_vortices():
    return solve(Problem(cube(7, 48, 48), TRAP, 30, 0.8), tol=1e-11)


@pytest.mark.parametrize("tol", [1e-4, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_a_state_with_vortices_only_turns_its_phase(tol):
    state = with_vortices()
    assert len(find_vortices(state)) >= 2
    run = evolve(state.problem, state, [0, 1], tol=tol)
    assert_within(run, state.psi * np.exp(-1j * state.mu), tol)
    assert run.angular_momentum == approx(state.angular_momentum, abs=tol)


@pytest.mark.slow
def test_a_long_run_is_not_spoilt_by_the_resonance_of_short_waves():
    state = solve(Problem(cube(16, 384), TRAP, 200), tol=1e-11)
    run = evolve(state.problem, state, 8, tol=1e-4)
    assert_within(run, state.psi * np.exp(-8j * state.mu), 1e-4)


@TOLS
def test_a_driven_trap(tol):
    state = at_rest(100)
    run = evolve(Problem(LINE, "x^2 / 2 - x * sin(2 * t)", 100), state, 3, tol=tol)
    assert_within(run, driven_cloud(state, lambda t: np.sin(2 * t), 3), tol)
    assert run.centre[0, 0] == approx((2 * np.sin(3) - np.sin(6)) / 3, abs=10 * tol)


SUDDEN = {
    "switch": ("step(t - 1.2345)", lambda t: 1.0 * (t > 1.2345), [1.2345]),
    "at-a-reported-time": ("step(t - 2)", lambda t: 1.0 * (t > 2), [2]),
    "at-the-start": ("(t > 0)", lambda t: 1.0, []),
    "pulse": (
        "99 * (abs(t - 2.717) < 0.002)",
        lambda t: 99.0 * (abs(t - 2.717) < 0.002),
        [2.715, 2.719],
    ),
    "faint-pulse-on-a-drive": (
        "(sin(t) + 0.01 * (abs(t - 0.3) < 0.002))",
        lambda t: np.sin(t) + 0.01 * (abs(t - 0.3) < 0.002),
        [0.298, 0.302],
    ),
    "smooth-pulse": (
        "99 * exp(-((t - 3.1) / 0.001)^2)",
        lambda t: 99 * np.exp(-(((t - 3.1) / 0.001) ** 2)),
        [3.09, 3.1, 3.11],
    ),
    "kink": ("min(t / 0.77, 1)", lambda t: min(t / 0.77, 1), [0.77]),
    "square-wave": (
        "sign(sin(5 * t))",
        lambda t: np.sign(np.sin(5 * t)),
        np.pi / 5 * np.arange(1, 7),
    ),
}


@pytest.mark.parametrize("name", slow_except(SUDDEN, "pulse", "kink"))
def test_nothing_sudden_is_stepped_over(name):
    (formula, force, breaks), state = SUDDEN[name], at_rest(0)
    run = evolve(Problem(LINE, f"x^2 / 2 - x * {formula}"), state, [2, 4], tol=1e-8)
    assert_within(run, driven_cloud(state, force, 4, breaks), 1e-8)
    assert run.steps < 400


def test_a_pulse_in_a_function_of_the_time_alone():
    problem = Problem(
        LINE, TRAP, [[0, 0], [0, 0]], terms=[Rabi(lambda t: np.pi / 0.002 * (0.5 < t < 0.502))]
    )
    run = evolve(problem, [at_rest(0).psi, 0], [0.4, 2])
    assert run.populations == approx(np.eye(2), abs=1e-9)


def test_a_ramp_of_beta_in_a_uniform_gas_only_turns_its_phase():
    grid = Grid([(0, 2)], [8])
    run = evolve(Problem(grid, beta="3 + 4 * t^2"), 1, [0, 3], tol=1e-9)
    assert_within(run, 0.5**0.5 * np.exp(-0.5j * (9 + 36)), 1e-9)
    assert run.energy == approx([3 / 4, 39 / 4], abs=1e-12)


@pytest.mark.slow
def test_a_stirring_beam_is_at_rest_in_the_rotating_frame():
    grid, beam = cube(6.5, 40, 40), "r^2 / 2 + 3 * exp(-(x - {})^2 - (y - {})^2)"
    start = solve(Problem(grid, beam.format(1, 0), 10))
    stirred = evolve(Problem(grid, beam.format("cos(t)", "sin(t)"), 10), start, np.pi / 2, tol=1e-5)
    turning = evolve(Problem(grid, beam.format(1, 0), 10, omega=1), start, np.pi / 2, tol=1e-5)
    quarter_turned = np.roll(turning.psi.T[::-1], 1, axis=0)
    assert distance(grid, stirred.psi, quarter_turned) < 2e-5
    assert abs(stirred.angular_momentum[0]) > 0.1


def test_the_splitting_errors_of_bao_jaksch_and_markowich():
    """J. Comput. Phys. 187 (2003), Example 1. They measure against a run with its own error."""
    grid = cube(50.596, 1024)
    problem, start = Problem(grid, TRAP, 40), "exp(-x^2 / 2)"
    exact = evolve(problem, start, 2, tol=1e-8).psi
    errors = [
        distance(grid, evolve(problem, start, 2, dt=dt).psi, exact)
        for dt in (0.025, 0.0125, 0.00625)
    ]
    assert errors == approx([1.716e-3, 4.021e-4, 1.045e-4], rel=0.05)
    assert errors == approx([1.645e-3, 4.101e-4, 1.024e-4], rel=1e-3)  # of an independent run


def test_a_given_step_is_the_textbooks(backend):
    x, k = LINE.axes[0], 2 * np.pi * np.fft.fftfreq(160, LINE.spacing[0])
    psi = start = carried(at_rest(100), 1, 0, 0, 0)
    for _ in range(40):
        psi = psi * np.exp(-0.005j * (x * x / 2 + 100 * abs(psi) ** 2))
        psi = np.fft.ifft(np.exp(-0.005j * k * k) * np.fft.fft(psi))
        psi = psi * np.exp(-0.005j * (x * x / 2 + 100 * abs(psi) ** 2))
    run = evolve(Problem(LINE, TRAP, 100), start, [0.1, 0.4], dt=0.01, backend=backend)
    assert distance(LINE, run.psi, psi) < 1e-12
    assert run.steps == 40
    assert np.isnan(run.error)


@pytest.mark.reference
def test_the_dipolar_quench_of_loncar_and_others():
    """The sample output of DBEC-GP, whose finite differences are good to 2e-2."""
    grid = Grid([(-13, 13), (-8, 8), (-7.5, 7.5)], (64, 48, 48))
    trap = "(0.25 * x^2 + y^2 + 2.25 * z^2) / 2"
    problem = Problem(grid, trap, 332.4918, terms=[Dipolar(441.2167)])
    run = evolve(problem.replace(beta=1.5 * 332.4918), solve(problem), [1, 2, 3], tol=1e-3)
    theirs = [[2.2035, 1.1755, 1.2902], [2.4208, 1.4094, 1.0125], [2.6558, 1.2361, 1.2040]]
    assert run.rms == approx(np.array(theirs), abs=2e-2)


def test_hard_walls_revive_a_packet():
    grid = Grid([(0, 1)], [32], "dirichlet")
    start = "sin(pi * x) + sin(2 * pi * x) + 0.5 * sin(5 * pi * x)"
    run = evolve(Problem(grid), start, [0, 2 / np.pi], keep=True, tol=1e-9)
    assert_within(run, -run.frames[0][::-1], 1e-9)


@pytest.mark.slow
def test_a_rough_potential_lowers_the_order_but_the_tolerance_holds():
    grid = cube(4, 64)
    problem = Problem(grid, np.random.default_rng(0).normal(0, 3, 64), 5, repeats="x")
    start = np.full(64, 8**-0.5)
    with pytest.warns(UserWarning, match="outruns its grid"):
        run = evolve(problem, start, 1, tol=1e-4)
    assert_within(run, integrated(lambda t: problem, start, 1), 1e-4)
