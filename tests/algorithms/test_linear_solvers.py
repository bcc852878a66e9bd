"""Conjugate gradients, and linear systems in mixed precision."""

import numpy as np
import pytest
from helpers import host
from matrices import SIZE, WEIGHT, Dense, Diary, conditioned, norms, solved, vectors, with_spectra
from pytest import approx

from becalm._algorithms.conjugate_gradients import ConjugateGradients
from becalm._algorithms.driver import Stop, drive
from becalm._algorithms.linear_system import LinearSystem

MATRICES = conditioned(30, 4, 300)


def conjugate_gradients(operator, source):
    diary, source = Diary(len(source)), operator.space.backend.asarray(source)
    stepper = ConjugateGradients(operator, source, np.full(source.shape[0], 1e-10))
    return *drive(stepper, diary, 500), diary.iterations.tolist()


@pytest.mark.parametrize("complex_values", [False, True])
def test_conjugate_gradients_take_a_step_for_each_distinct_eigenvalue(backend, complex_values):
    matrices = with_spectra([1 + np.arange(SIZE) % count for count in (5, 1, 3)], complex_values)
    source = vectors(3, complex_values=complex_values)
    solution, stops, steps = conjugate_gradients(Dense(backend, matrices), source)
    exact = solved(matrices, source)
    assert (steps, set(stops)) == ([5, 1, 3], {Stop.CONVERGED})
    assert host(solution.x) == approx(exact, abs=1e-12)
    assert solution.gain == approx(WEIGHT * (source.conj() * exact).real.sum(axis=(1, 2)))


def test_an_exact_preconditioner_leaves_one_step(backend):
    operator = Dense(backend, MATRICES, np.linalg.inv(MATRICES))
    solution, _, steps = conjugate_gradients(operator, vectors(3))
    assert steps == [1, 1, 1]
    assert host(solution.x) == approx(solved(MATRICES, vectors(3)), abs=1e-12)


@pytest.mark.parametrize("spectrum", [[-1] * SIZE, [-3, *range(1, SIZE)]])
def test_a_matrix_that_is_not_positive_stalls_its_own_item_at_its_last_good_step(backend, spectrum):
    matrices, source = with_spectra([spectrum, range(1, SIZE + 1)]), vectors(2)
    source /= norms(source)[:, None, None]
    solution, stops, _ = conjugate_gradients(Dense(backend, matrices), source)
    assert stops.tolist() == [Stop.STALLED, Stop.CONVERGED]
    assert solution.residual == approx(norms(source - host(solution.x) @ matrices), abs=1e-12)
    assert solution.gain[0] >= 0


def system_of(operator, source):
    return LinearSystem(operator, operator.space.backend.asarray(source), Dense.in_single_precision)


@pytest.mark.parametrize("mixed", [[0, 0, 0], [1, 0, 1], [1, 1, 1]])
def test_each_system_meets_its_own_tolerance_whatever_its_size(backend, mixed):
    operator, tolerances = Dense(backend, MATRICES), np.array([1e-12, 1e-3, 1e-9])
    source = vectors(3) * np.reshape([1e-40, 1, 1e40], (3, 1, 1))
    system = system_of(operator, source)
    system.solve(tolerances, 500, np.array(mixed, bool))
    left = norms(source - host(system.x) @ MATRICES) / norms(source)
    assert (left <= tolerances).all()
    assert left[1] > 1e-5
    assert system.residual / system.source_norm == approx(left, abs=1e-14)
    precisions = [precision for precision, _ in operator.products]
    assert ("float32" in precisions) == any(mixed)
    assert (precisions.count("float64") <= 4) == all(mixed)


def test_double_precision_finishes_what_single_precision_cannot(backend):
    matrices = with_spectra([[1e-9, *np.linspace(1, 2, SIZE - 1)]])
    system = system_of(Dense(backend, matrices), vectors(1))
    system.solve(np.array([1e-6]), 500, np.array([True]))
    assert host(system.x) == approx(solved(matrices, vectors(1)), rel=1e-4)


def test_a_singular_system_is_solved_within_its_subspace(backend):
    matrices = MATRICES - np.eye(SIZE)
    null = np.linalg.eigh(matrices)[1][:, None, :, 0] / WEIGHT**0.5
    system = system_of(Dense(backend, matrices, normal=null), vectors(3))
    system.solve(np.full(3, 1e-12), 500, np.array([True, False, True]))
    assert host(system.x) == approx(vectors(3) @ np.linalg.pinv(matrices, 1e-10), abs=1e-10)


def test_a_guess_is_taken_only_where_it_is_better_than_zero(backend):
    """c times the solution is better for 0 < c < 2."""
    system, exact = system_of(Dense(backend, MATRICES), vectors(3)), solved(MATRICES, vectors(3))
    system.start_from(backend.asarray(np.reshape([1.9, 2.1, -0.1], (3, 1, 1)) * exact))
    assert host(system.x) == approx(np.reshape([1.9, 0, 0], (3, 1, 1)) * exact)
    assert system.residual / system.source_norm == approx([0.9, 1, 1])
