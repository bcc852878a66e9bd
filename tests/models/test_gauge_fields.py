"""Spin–orbit coupling and vector potentials."""

import math

import numpy as np
import pytest
from helpers import MISCIBLE, TRAP, cube, host
from pytest import approx
from scipy.optimize import minimize_scalar

import becalm
from becalm import BoxWarning, Grid, Problem, Rabi, SpinExchange, SpinOrbit, VectorPotential, solve

LINE, FREE = cube(16, 256), [[0, 0], [0, 0]]


@pytest.mark.slow
def test_stripes_against_an_independent_solver(backend):
    problem = Problem(LINE, TRAP, [[50, 30], [30, 50]], terms=[SpinOrbit(2), Rabi(1.5)])
    state = solve(problem, backend=backend)
    assert float(state.energy) == approx(2.6072864184, abs=1e-10)
    assert host(state.populations) == approx([0.5, 0.5], abs=1e-6)


@pytest.mark.slow
def test_a_spin_2_helix_is_a_scalar_gas():
    """The coupling can be gauged away, and m = ±2 along x makes both the best band and singlets.

    FORTRESS's sample output (Banger, Kaur, Roy and Gautam) is 14.7216615, and 3.8e-5 above that.
    """
    terms = [SpinExchange(12.061236, -13.028714), SpinOrbit(0.5, x="x")]
    state = solve(Problem(LINE, TRAP, 242.966174, spin=2, terms=terms))
    scalar = solve(Problem(LINE, TRAP, 242.966174 - 13.028714 / 5))
    assert state.energy == approx(scalar.energy - (2 * 0.5) ** 2 / 2, abs=1e-10)
    assert 0 < 14.7216615 - state.energy < 4e-5


def test_a_coupling_along_sz_is_a_gauge_and_keeps_the_populations(backend):
    plain = Problem(LINE, TRAP, [[100, 150], [150, 100]], populations=(0.3, 0.7), masses=(1, 2))
    state = solve(plain.replace(terms=[SpinOrbit(1.5)]), backend=backend)
    assert float(state.energy) == approx(solve(plain).energy - 1.7 * 1.5**2 / 2, abs=1e-9)
    assert state.mu.shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize(("coupling", "detuning"), [(3.0, 0.0), (5.0, 0.4), (12.0, 0.0)])
def test_a_ring_takes_the_best_plane_wave(coupling, detuning):
    """The interaction moves the wave by several turns from the band's minimum."""
    length, own, between = 60, 200, 260

    def energy(turns):
        k = math.tau * turns / length

        def at(angle):
            z, x = math.cos(angle), math.sin(angle)
            contact = (own + between + (own - between) * z * z) / (4 * length)
            return k * k / 2 + (2 * k + detuning / 2) * z - coupling / 2 * x + contact

        return minimize_scalar(at, bounds=(0, math.pi), options={"xatol": 1e-10}).fun

    beta, terms = [[own, between], [between, own]], [SpinOrbit(2), Rabi(coupling, detuning)]
    state = solve(Problem(Grid((0, length), 128), 0, beta, terms=terms))
    assert state.energy == approx(min(map(energy, range(-25, 26))), abs=1e-10)


def test_rashba_coupling_in_a_trap_against_the_oscillators_basis(backend):
    size = 24
    lower = np.diag(np.sqrt(np.arange(1, size)), 1)
    p, number, one = 1j * (lower.T - lower) / 2**0.5, np.diag(np.arange(size)), np.eye(size)
    sx, sy = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
    matrix = np.kron(np.eye(2), np.kron(number + one, one) + np.kron(one, number))
    matrix = matrix + 1.2 * (np.kron(sy, np.kron(p, one)) - np.kron(sx, np.kron(one, p)))
    problem = Problem(cube(6, 32, 32), TRAP, FREE, terms=[SpinOrbit(1.2, x="y", y="-x")])
    state = solve(problem, backend=backend, starts=4)
    assert float(state.energy) == approx(np.linalg.eigvalsh(matrix)[0], abs=1e-8)


@pytest.mark.reference
@pytest.mark.parametrize(
    "gauge",
    [("-0.8 * y", "0.8 * x"), (0, "1.6 * x"), ("2 - 0.8 * y + y * cos(x)", "0.8 * x + sin(x)")],
)
def test_a_uniform_field_gives_the_lattice_of_a_rotation_in_any_gauge(gauge):
    """Kishor Kumar et al., CPC 240 (2019), have 3.19044; an independent Fourier solver the rest."""
    problem = Problem(cube(8, 96, 96), "0.18 * r^2", 100, terms=[VectorPotential(*gauge)])
    state = solve(problem, starts=8, tol=1e-5)
    assert state.energy == approx(3.19037110, abs=1e-7)
    assert len(becalm.find_vortices(state)) == 7


def test_the_fock_darwin_level(backend):
    problem = Problem(cube(6, 40, 40), TRAP, terms=[VectorPotential(y="1.5 * x")], masses=2)
    state = solve(problem, backend=backend, starts=1)
    assert float(state.energy) == approx(math.hypot(0.5**0.5, 1.5 / 4), abs=1e-9)


@pytest.mark.parametrize("flux", [0.3, 0.7, -4.4])
def test_a_ring_answers_a_flux_with_the_nearest_winding(flux):
    term = VectorPotential(f"{flux} + 0.5 * sin(x)")
    state = solve(Problem(Grid((0, math.tau), 48), 0, 50, terms=[term]))
    assert state.energy == approx((flux - round(flux)) ** 2 / 2 + 50 / (2 * math.tau), abs=1e-11)


def test_a_gas_must_stay_off_the_seam_of_a_field_that_is_not_periodic():
    with pytest.warns(BoxWarning, match="along x"):
        solve(Problem(cube(3, 24, 24), 0, 50, terms=[VectorPotential(y="0.1 * x")]), starts=1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SpinOrbit(1, x="w"), "unknown spin axis"),
        (lambda: SpinOrbit(1, x=None), "at least one"),
        (lambda: SpinOrbit("x"), "strength must be a real number"),
        (lambda: Problem(LINE, terms=[SpinOrbit(1)]), "SpinOrbit needs two components"),
        (
            lambda: Problem(LINE, beta=FREE, terms=[SpinOrbit(1, y="x")]),
            "along y, but the grid is 1D",
        ),
        (
            lambda: Problem(LINE, 0, MISCIBLE, terms=[SpinOrbit(1, "x")], populations=(0.5, 0.5)),
            "under SpinOrbit",
        ),
        (lambda: Problem(Grid((0, 1), 8, "neumann"), terms=[VectorPotential(1)]), "neumann walls"),
        (lambda: Problem(cube(4, 8, 8), omega=0.3, terms=[VectorPotential(1)]), "with omega"),
        (lambda: Problem(LINE, terms=[VectorPotential(1)] * 2), "more than one"),
        (lambda: Problem(Grid.radial(4, 8), terms=[VectorPotential(1)]), "radial"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("strength", [0.0, 1.0])
def test_a_band_with_one_minimum(strength):
    """At strong Rabi coupling the spin is locked, and the mass is 1/(1 − 2k₀²/Ω)."""
    state = solve(Problem(cube(8, 64), TRAP, FREE, terms=[SpinOrbit(strength), Rabi(400)]))
    assert state.energy == approx(-200 + (1 - strength**2 / 200) ** 0.5 / 2, abs=1e-5)


def test_a_period_needs_a_periodic_gauge():
    with pytest.raises(ValueError, match="not periodic along it"):
        solve(Problem(cube(3, 16, 16), terms=[VectorPotential(y="x")], repeats="xy"))
