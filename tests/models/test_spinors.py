"""Spin 1 and 2. A uniform gas has the phases of Kawaguchi and Ueda, Phys. Rep. 520 (2012)."""

import numpy as np
import pytest
from helpers import MISCIBLE, TRAP, cube, host
from pytest import approx

import becalm
from becalm import (
    SLP,
    Grid,
    NoGroundStateError,
    Problem,
    Rabi,
    SpinExchange,
    SpinOrbit,
    Zeeman,
    solve,
)
from benchmarks.paper_tables import quietly

LINE, CELL = cube(16, 256), Grid((0, 1), 8)  # too short for domains


def uniform(spin, c1, c2=0.0, p=0.0, q=0.0, **options):
    return Problem(CELL, 0, 10, spin=spin, terms=[SpinExchange(c1, c2), Zeeman(p, q)], **options)


@pytest.mark.parametrize(
    ("problem", "energy"),
    [
        (uniform(1, 1, q=0.3), 0),
        (uniform(1, 1, q=-0.3), -0.3),
        (uniform(1, 1, p=0.4, q=-0.3), -0.3 - 0.4**2 / 2),
        (uniform(1, 1, p=1.5, q=0.3), -1.5 + 0.3 + 0.5),
        (uniform(1, -1, q=-0.3), -0.8),
        (uniform(1, -1, q=0.5), -((2 - 0.5) ** 2) / 8),
        (uniform(1, -1, q=1.98), -(0.02**2) / 8),
        (uniform(1, -1, q=2.02), 0),
        (
            uniform(1, -1, p=0.3, q=0.8),
            -((0.8**2 - 0.3**2 - 2 * 0.8) ** 2) / (8 * 0.8**2),
        ),
        (uniform(1, 1, p=5, q=-0.3, magnetisation=0.4), -2 - 0.3 + 0.08),
        (uniform(1, -1, magnetisation=-0.6), -0.5),
        (uniform(1, 1, p=0.7, q=0.3, magnetisation=0), 0),
        (uniform(1, 1, q=0.3, magnetisation=-1), 0.8),
        (uniform(2, -0.1, 1), -0.2),
        (uniform(2, 1, -2), -0.2),
        (uniform(2, -0.1, -2.1), -0.21),
        (uniform(2, 1, 2), 0),
        (uniform(2, 1, 2, q=0.02), 2 * 0.02 - 5 * 0.02**2 * 2 / 2),
        (uniform(2, 1, -2, q=-0.1), -0.6),
        (uniform(2, 1, 2, magnetisation=0.5), 0.125),
        (uniform(2, 1, -2, magnetisation=2), 2),
    ],
)
def test_a_uniform_gas_finds_its_phase(problem, energy):
    state = solve(problem)
    assert state.energy == approx(5 + energy, abs=1e-11)
    if problem.magnetisation is not None:
        m = np.arange(problem.spin, -problem.spin - 1, -1)
        assert state.populations @ m == approx(problem.magnetisation, abs=1e-13)


@pytest.mark.parametrize(
    ("spin", "c1", "c2", "beta"),
    [(1, -3, 0, 97), (1, 3, 0, 100), (2, -2, 5, 92), (2, 2, -5, 99), (2, 2, 5, 100)],
)
def test_a_trapped_spinor_with_no_field_is_a_scalar_gas(backend, spin, c1, c2, beta):
    state = solve(
        Problem(LINE, TRAP, 100, spin=spin, terms=[SpinExchange(c1, c2)]), backend=backend
    )
    assert float(state.energy) == approx(solve(Problem(LINE, TRAP, beta)).energy, abs=1e-11)
    assert state.mu.ndim == 0


@pytest.mark.slow
def test_a_magnetised_gas_against_an_independent_solver(backend):
    problem = Problem(LINE, TRAP, 240, spin=1, magnetisation=0.4, terms=[SpinExchange(7.5)])
    state = solve(problem, backend=backend)
    assert float(state.energy) == approx(15.2525027782, abs=1e-10)
    assert host(state.populations) == approx([0.7, 0, 0.3], abs=1e-10)
    up, down = (solve(problem.replace(magnetisation=0.4 + d)).energy for d in (1e-4, -1e-4))
    assert -np.diff(host(state.mu)) == approx([(up - down) / 2e-4] * 2, rel=1e-6)


@pytest.mark.reference
@pytest.mark.parametrize("seed", range(3))
def test_a_long_gas_parts_into_domains(seed):
    """Mixed, it has at least qM + c₁M²/2V above the polar gas. A domain of m = 1 has less."""
    terms, length = [SpinExchange(40), Zeeman(q=2)], 20
    problem = Problem(Grid((0, length), 128), 0, 2000, spin=1, magnetisation=0.3, terms=terms)
    state = solve(problem, seed=seed)
    polar = state.density[1] / state.density.sum(axis=0)
    assert polar.min() < 0.2 < 0.95 < polar.max()
    assert state.energy == approx(solve(problem, starts=40).energy, abs=1e-9)


def test_rabi_coupling_turns_a_spin_as_a_field_does():
    state = solve(Problem(LINE, TRAP, 0, spin=2, terms=[Rabi(0.3, 0.4)]))
    assert state.energy == approx(0.5 - 2 * 0.5, abs=1e-11)


@pytest.mark.slow
def test_slp_keeps_the_magnetisation_and_ends_where_the_gradient_is_normal():
    """Three components are filled, so any other way back to the constraint would end elsewhere."""
    problem = uniform(1, -1, p=0.5, q=0.4, magnetisation=0.5)
    state = solve(problem, SLP(0.05), initial=[1.0, 1.0, 0.5], tol=1e-10)
    assert state.populations == approx(solve(problem).populations, abs=1e-7)
    assert state.residual < 1e-8


def test_a_start_that_lacks_the_magnetisation_is_given_it():
    state = solve(uniform(1, 1, magnetisation=0.4), initial=[0.0, 1.0, 0.0])
    assert state.energy == approx(5.08, abs=1e-11)


@pytest.mark.slow
def test_a_rotating_ferromagnet_does_better_than_a_scalar_lattice():
    """A texture of spin carries the circulation with no empty cores (Mermin and Ho, 1976)."""
    scalar = Problem(cube(6.5, 40, 40), TRAP, 48, 0.5)
    spinor = scalar.replace(beta=50, spin=1, terms=[SpinExchange(-2)])
    state = solve(spinor, starts=12)
    assert state.energy < solve(scalar).energy - 0.05
    assert state.density.sum(axis=0)[20, 20] > 0.5 * state.density.sum(axis=0).max()


def test_a_ferromagnet_that_collapses_is_no_result():
    with pytest.raises(NoGroundStateError, match="collapse"):
        solve(Problem(cube(5, 48, 48), TRAP, 2, spin=1, terms=[SpinExchange(-12)]))


@pytest.mark.slow
def test_an_empty_component_has_no_vortices():
    terms = [SpinExchange(3), Zeeman(q=1)]
    state = solve(Problem(cube(6, 32, 32), TRAP, 30, spin=1, magnetisation=0, terms=terms))
    assert len(becalm.find_vortices(state)) == 0
    assert np.ptp(state.mu) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spin": 3}, "spin must be 1 or 2"),
        ({"spin": 0.5}, "spin must be a whole number"),
        ({"spin": 1, "magnetisation": 1.1}, "magnetisation .* from -1 to 1"),
        ({"magnetisation": 0}, "magnetisation needs spin"),
        ({"terms": [SpinExchange(1)]}, "SpinExchange needs a spinor"),
        ({"beta": MISCIBLE, "terms": [Zeeman(1)]}, "Zeeman needs a spinor"),
        ({"spin": 1, "terms": [SpinExchange(1, 2)]}, "c2 needs spin=2"),
        ({"spin": 1, "beta": np.eye(3)}, "beta cannot be a matrix"),
        ({"spin": 1, "populations": (0.2, 0.3, 0.5)}, "populations cannot be fixed"),
        ({"spin": 1, "magnetisation": 0, "terms": [Rabi(1)]}, "magnetisation cannot .* Rabi"),
        ({"spin": 1, "magnetisation": 0, "terms": [SpinOrbit(1, "x")]}, "under SpinOrbit"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(LINE, TRAP, **options)


@pytest.mark.slow
@pytest.mark.parametrize("magnetisation", [None, 0])
def test_a_polar_gas_collapses_at_the_scalar_threshold(magnetisation):
    problem = Problem(
        Grid.radial(7, 64), TRAP, -5.8, spin=1, magnetisation=magnetisation, terms=[SpinExchange(1)]
    )
    assert quietly(problem, None).converged
    with pytest.raises(NoGroundStateError, match="collapse"):
        solve(problem.replace(beta=-6))


def test_a_component_that_must_stay_empty_cannot_collapse():
    plain = Problem(Grid.radial(7, 48), TRAP, -3)
    state = solve(plain.replace(spin=1, masses=(1, 1, 3), magnetisation=1))
    assert state.energy == approx(solve(plain).energy, abs=1e-11)
