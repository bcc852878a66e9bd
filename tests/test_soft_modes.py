"""What speeds up the descent of a lattice of vortices."""

import numpy as np
import pytest
from helpers import TRAP, cube, hamiltonian_of
from pytest import approx
from recording import record_calls

from becalm import RLBFGS, Grid, Problem, get_backend, solve
from becalm._backends.cholesky import shifted_inverse
from becalm._basis.basis import Basis
from becalm._basis.bumps import Bumps
from becalm._ground.lattice import LatticeDescent, _next_angle
from becalm._operators.energy import evaluate
from becalm._operators.hessian import second_variation
from becalm._operators.preconditioners.soft_modes import Generators, SoftModes
from becalm._terms.rotation import rotated

LATTICE = Problem(cube(10, 112, 112), "(x^2 + 1.1 * y^2) / 2", 300, 0.82)


def test_bumps_add_up_to_one_and_know_their_slopes():
    basis = Basis(Grid([(-8, 8), (-5, 7)], (128, 96)), get_backend())
    x, y = basis.coordinate(0), basis.coordinate(1)
    weight = basis.spread(np.exp(-x * x / 2 - (y - 1) ** 2))
    bumps = Bumps(basis, weight, (1.0, 1.0))
    assert bumps.fields(np.ones((1, bumps.size))) == approx(1, abs=1e-12)
    each = bumps.fields(np.eye(bumps.size)).reshape(-1, 128, 96)
    slopes = np.gradient(each, basis.grid.spacing[1], axis=2).reshape(bumps.size, -1)
    expected = (each.reshape(bumps.size, -1) * weight[0]) @ slopes.T * basis.weight
    assert bumps.gram(weight, 1, (False, True)) == approx(expected, abs=0.01 * expected.max())


@pytest.mark.parametrize(
    "problem",
    [
        Problem(cube(8, 96, 96), "(x^2 + 1.3 * y^2) / 2", 60, -0.7),
        Problem(cube(8, 96, 96), TRAP, [[60, 30], [30, 50]], 0.6, populations=(0.4, 0.6)),
        Problem(cube(6, 48, 48, 32), TRAP, 60, 0.7),
    ],
)
def test_the_coarse_matrix_is_the_hessian_between_bumps(problem):
    """At any smooth state, to the error with which the grid differentiates a bump."""
    hamiltonian = hamiltonian_of(problem, get_backend())
    basis, generators = hamiltonian.basis, Generators(hamiltonian)
    x, y, *z = map(basis.coordinate, range(basis.grid.ndim))
    psi = (x - 0.5 + 1j * y) * np.exp(-(x * x + y * y + sum(z) ** 2) / 2)
    psi = hamiltonian.sphere.normalise(np.repeat(basis.spread(psi), basis.components, axis=1))
    point = evaluate(hamiltonian, psi)
    modes = SoftModes(hamiltonian, point, generators)
    matrix, _ = modes._galerkin(hamiltonian, point, generators)
    weights = np.random.default_rng(0).normal(size=(2, 3, modes._bumps.size))
    u, v = (sum(map(np.multiply, modes._bumps.fields(w), generators(psi))) for w in weights)
    formula, fields = second_variation(hamiltonian, point, v, hamiltonian.linear(v))
    direct = basis.inner(u, formula(*fields)).item()
    assert weights[0].ravel() @ matrix @ weights[1].ravel() == approx(direct, rel=1e-3)


def test_a_matrix_that_is_not_positive_is_shifted_until_it_is():
    matrix = np.array([[1.0, 2], [2, 1]])  # its eigenvalues are 3 and −1
    inverse, shift = shifted_inverse(matrix, 0.01)
    assert 2 < shift <= 8
    assert inverse @ (matrix + shift * np.eye(2)) == approx(np.eye(2))
    assert shifted_inverse(np.eye(2), 0.01)[1] == 0.01


def test_three_shears_turn_a_state_exactly(backend):
    basis, angle = Basis(cube(9, 72, 80), backend), 0.3
    x, y = basis.grid.coordinates()

    def state(z):
        return ((z - 1) * np.exp(-(abs(z - 0.5j) ** 2))).reshape(1, 1, -1)

    turned = rotated(basis, backend.asarray(state(x + 1j * y)), angle)
    assert backend.to_host(turned) == approx(state((x + 1j * y) * np.exp(-1j * angle)), abs=1e-9)


@pytest.mark.parametrize("start", [0.01, 0.4, 1.5, 3.1, -3.1])
def test_the_turns_end_in_a_minimum_and_not_a_maximum(start):
    torques, angle = [], start
    while abs(slope := np.sin(angle)) > 1e-6:
        torques.append((angle, slope))
        angle = _next_angle(torques, 1.0)
    assert np.cos(angle) == approx(1)
    assert len(torques) <= 9


@pytest.mark.slow
def test_a_lattice_needs_a_fraction_of_the_iterations(backend):
    start = solve(LATTICE.replace(omega=0.815), starts=2, tol=1e-3).psi
    plain = solve(LATTICE, RLBFGS(), initial=start, tol=1e-7)
    state = solve(LATTICE, initial=start, tol=1e-7, backend=backend)
    assert float(state.energy) == approx(plain.energy, abs=1e-9)
    if backend.largest_batch < np.inf:  # a GPU has no windows, and so no soft modes
        assert (state.history.points == 112**2).sum() < plain.iterations / 2


@pytest.mark.slow
def test_a_lattice_that_the_grid_pins_is_turned_into_place(monkeypatch):
    turns = record_calls(monkeypatch, LatticeDescent, "_turn")
    problem = Problem(cube(12, 96, 96), TRAP, 200, 0.75)
    state = solve(problem, starts=2)
    assert state.converged
    assert 1 < len(turns) < 15
    basis = Basis(problem.grid, get_backend())
    for angle in (-0.02, 0.02):
        beside = rotated(basis, state.psi.reshape(1, 1, -1), angle).reshape(96, 96)
        assert solve(problem, RLBFGS(), initial=beside, tol=1e-5).energy > state.energy


@pytest.mark.slow
def test_the_phase_between_two_clouds_is_left_alone():
    """Its slope is far below the tolerance, and to follow it takes 6,000 iterations."""
    grid = Grid([(-12, 12), (-8, 8)], (128, 96))
    problem = Problem(grid, "(abs(x) - 4)^2 + y^2 + 0.1 * x", 100, 0.5)
    state = solve(problem, max_iterations=400)
    assert state.converged
    assert state.energy == approx(solve(problem, RLBFGS(), tol=1e-6).energy, abs=1e-8)
