"""Answers, iterations and warnings do not depend on the user's units, or on the zero of energy."""

import numpy as np
import pytest
from helpers import LATTICE, MISCIBLE, TRAP, cube, host
from pytest import approx

from becalm import SLP, Dipolar, LeeHuangYang, Problem, Rabi, find_vortices, get_backend, solve
from benchmarks.paper_tables import quietly

EXAMPLE_1 = 26.083862110103


def example1(length):
    trap = f"((x / {length})^2 / 2 + 25 * sin(pi * x / {4 * length})^2) / {length**2}"
    return Problem(cube(16 * length, 4096), trap, 250 / length)


def trapped(length, half, shape, beta, omega=0.0, **others):
    trap = f"r^2 / {2 * length**4}"
    beta = np.multiply(beta, length ** (len(shape) - 2))
    return Problem(cube(half * length, *shape), trap, beta, omega / length**2, **others)


MODELS = {
    "3d": lambda a: trapped(a, 7, (40, 40, 40), 200),
    "attractive": lambda a: trapped(a, 8, (128,), -2),
    "immiscible": lambda a: trapped(a, 12, (256,), [[100, 150], [150, 100]]),
    "rabi": lambda a: trapped(a, 8, (64,), MISCIBLE, terms=[Rabi(2 / a**2, 0.5 / a**2)]),
    "dipolar": lambda a: trapped(a, 5, (20, 21, 22), 12, terms=[Dipolar(8 * a)]),
    "droplet": lambda a: Problem(cube(12 * a, 64, 64), 0, -40, terms=[LeeHuangYang(120 * a)]),
    "cut by its box": lambda a: trapped(a, 5, (48, 48), 2000),
    "too coarse": lambda a: trapped(a, 8, (18, 18), 300),
}


@pytest.mark.parametrize("length", [1e-6, 1e-3, 0.05, 0.3, 7, 1e4, 1e6])
def test_the_papers_example_1_at_any_scale(backend, length):
    plain, scaled = (solve(example1(a), backend=backend) for a in (1, length))
    assert float(scaled.energy) * length**2 == approx(EXAMPLE_1, abs=1e-10)
    assert host(scaled.density) * length == approx(host(plain.density), abs=1e-7)
    assert 0.7 < scaled.iterations / plain.iterations < 1.3


@pytest.mark.parametrize("length", [1e-6, 1e6])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_at_any_scale(model, length):
    plain, scaled = (quietly(MODELS[model](a), None) for a in (1, length))
    assert scaled.converged
    assert np.array(scaled.minima) * length**2 == approx(plain.minima, rel=1e-7)
    assert np.sort(scaled.rms) / length == approx(np.sort(plain.rms), rel=1e-6)
    assert list(map(type, scaled.warnings)) == list(map(type, plain.warnings))
    assert 0.7 < scaled.iterations / plain.iterations < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_the_search_and_its_vortices_at_any_scale(length):
    state = solve(trapped(length, 8, (96, 96), 100, 0.8), starts=4)
    assert state.energy * length**2 == approx(3.19037110, abs=1e-7)  # the lowest known
    assert len(find_vortices(state)) == 7


@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_slp_at_any_scale(length):
    plain, scaled = (solve(trapped(a, 8, (64,), 20), SLP(0.02 * a**2)) for a in (1, length))
    assert scaled.density * length == approx(plain.density, abs=1e-6)
    assert 0.7 < scaled.iterations / plain.iterations < 1.3


@pytest.mark.parametrize("beta", [0, 1, 1e3, 1e5])
def test_in_oscillator_units_the_default_residual_is_at_most_1e_8(beta):
    assert solve(Problem(cube(64, 4096), TRAP, beta)).residual <= 1e-8


def test_a_given_tolerance_is_absolute():
    assert quietly(example1(1e4), None, tol=1e-3).iterations == 0
    assert 1e-5 < solve(example1(1e-3), tol=1e-3).residual <= 1e-3


@pytest.mark.parametrize("offset", [1e9, -1e9])
def test_a_huge_constant_in_the_potential(backend, offset):
    steps = []
    plain = solve(Problem(cube(16, 4096), LATTICE, 250))
    raised = plain.problem.replace(potential=f"{LATTICE} + {offset}")
    state = solve(raised, backend=backend, callback=steps.append)
    assert float(state.residual) <= 1e-8
    assert host(state.density) == approx(plain.density, abs=1e-8)
    expected = {"energy": EXAMPLE_1, "mu": plain.mu}
    for name, value in expected.items():
        assert float(getattr(state, name)) - offset == approx(value, abs=1e-6)
    reported = [steps[-1].energy, state.history.energy[-1], state.minima[0]]
    assert [*reported, sum(map(float, state.energies.values()))] == approx(
        [offset + EXAMPLE_1] * 4, abs=1e-5, rel=0
    )


def test_a_huge_constant_for_one_component():
    plain = solve(Problem(cube(8, 64), TRAP, MISCIBLE, populations=(0.3, 0.7)))
    state = solve(plain.problem.replace(potential=[TRAP, TRAP + " + 1e9"]))
    assert state.density == approx(plain.density, abs=1e-7)
    assert state.mu - [0, 1e9] == approx(plain.mu, abs=1e-6)
    assert state.energy - 0.7e9 == approx(plain.energy, abs=1e-6)


def test_single_precision_works_within_its_range_and_refuses_beyond_it():
    single = get_backend(dtype="float32")
    assert solve(trapped(1e-4, 8, (64,), 0), backend=single).energy == approx(0.5e8, rel=1e-5)
    with pytest.raises(OverflowError, match="too small for float32"):
        solve(trapped(1e6, 8, (64,), 0), backend=single)
