"""L-BFGS, Newton's method and the two together, on Rayleigh quotients."""

import numpy as np
import pytest
from helpers import host
from matrices import SIZE, WEIGHT, Diary, Rayleigh, conditioned, norms, vectors, with_spectra
from pytest import approx

from becalm._algorithms.descent import Descent, Goal, converge, descend
from becalm._algorithms.driver import Stop, drive
from becalm._algorithms.lbfgs import LBFGS
from becalm._algorithms.refinement import refine
from becalm._errors import RangeError

MATRICES = conditioned(30, 4, 300)


def lowest(matrices):
    return np.linalg.eigh(matrices)[1][:, None, :, 0] / WEIGHT**0.5


def near(matrices, distances):
    return lowest(matrices) + np.reshape(distances, (-1, 1, 1)) * vectors(len(matrices))


def true_residuals(matrices, x):
    image = host(x) @ matrices.mT
    return norms(image - WEIGHT * (host(x).conj() * image).sum(axis=2, keepdims=True) * host(x))


def lbfgs(iterate, aim=1e-9, depth=5, until=5000):
    diary = Diary(iterate.size)
    reading, stops = drive(LBFGS(iterate, np.zeros(iterate.size) + aim, depth), diary, until)
    return reading, stops, diary


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("depth", [0, 5])
def test_lbfgs_finds_each_lowest_eigenvector_as_it_would_alone(backend, complex_values, depth):
    matrices = conditioned(30, 4, 300, complex_values=complex_values)
    start, aims = vectors(3, complex_values=complex_values), np.array([1e-9, 1e-6, 1e-8])
    reading, stops, diary = lbfgs(Rayleigh(backend, matrices).at(start), aims, depth)
    assert set(stops) == {Stop.CONVERGED}
    assert reading.value == approx(1, abs=1e-11)
    assert (true_residuals(matrices, reading.point.x) <= aims).all()
    assert len(set(diary.iterations)) == 3
    for n in range(3):
        _, _, alone = lbfgs(Rayleigh(backend, matrices[[n]]).at(start[[n]]), aims[n], depth)
        assert diary.column(n, "value") == approx(alone.column(0, "value"), rel=1e-9)
        assert np.diff(diary.column(n, "value")).max() < 1e-13
        assert diary.column(n, "residual")[-2] > aims[n]
        assert diary.column(n, "step_size").max() == approx(Rayleigh.longest_step)


def test_lbfgs_keeps_a_norm_for_each_component(backend):
    populations = np.array([[0.3, 0.7], [0.5, 2.0], [0.9, 0.1]])
    reading, _, _ = lbfgs(Rayleigh(backend, MATRICES, None, populations).at(vectors(3, 2)))
    assert reading.value == approx(populations.sum(axis=1), abs=1e-12)
    assert WEIGHT * (host(reading.point.x) ** 2).sum(axis=2) == approx(populations)


@pytest.mark.parametrize("depth", [0, 5])
def test_lbfgs_is_as_fast_as_conjugate_gradients_and_uses_its_preconditioner(backend, depth):
    """For 8 digits at κ = 300, those need at most ½√κ ln 2e8 steps; steepest descent, 2700."""
    matrices = with_spectra([[0, *np.geomspace(1, 300, SIZE - 1)]])
    steps = []
    for inverse in (None, np.linalg.inv(matrices + np.eye(SIZE))):
        iterate = Rayleigh(backend, matrices, inverse).at(near(matrices, 1e-3))
        steps.append(lbfgs(iterate, 1e-8 * iterate.residual, depth)[2].iterations[0])
    assert 30 < steps[0] < 0.5 * 300**0.5 * np.log(2e8)
    assert steps[1] < 0.5 * 2**0.5 * np.log(2e8)


def test_lbfgs_ends_at_round_off_when_asked_for_more(backend):
    reading, stops, _ = lbfgs(Rayleigh(backend, MATRICES).at(vectors(3)), aim=0)
    assert set(stops) <= {Stop.CONVERGED, Stop.ROUND_OFF}
    assert true_residuals(MATRICES, reading.point.x).max() < 1e-12


@pytest.mark.slow
def test_lbfgs_gives_up_where_it_cannot_move(backend):
    objective = Rayleigh(backend, MATRICES[:2], np.array([0 * np.eye(SIZE), np.eye(SIZE)]))
    assert lbfgs(objective.at(vectors(2)))[1].tolist() == [Stop.STALLED, Stop.CONVERGED]


def test_a_value_that_is_not_finite_is_an_error(backend):
    with pytest.raises(RangeError, match="not finite"):
        Rayleigh(backend, MATRICES * np.nan).at(vectors(3))


def test_newton_steps_in_single_precision_reach_double_precision(backend):
    objective, aims = Rayleigh(backend, MATRICES), np.array([1e-12, 1e-5, 1.0])
    iterate, diary = objective.at(near(MATRICES, [1e-3, 1e-3, 1e-5])), Diary(3)
    untouched = host(iterate.x)[2].copy()
    assert not refine(iterate, aims, diary, 1000).any()
    assert (true_residuals(MATRICES, iterate.x) <= aims).all()
    assert (host(iterate.x)[2] == untouched).all()
    assert diary.iterations[0] > diary.iterations[1] > diary.iterations[2] == 0
    precisions = [precision for precision, _ in objective.operator.products]
    assert precisions.count("float64") <= 4 < 20 < precisions.count("float32")
    assert diary.column(0, "value")[-1] == approx(1, abs=1e-12)


def test_newton_steps_do_not_climb_to_a_saddle(backend):
    second = np.linalg.eigh(MATRICES)[1][:, None, :, 1]
    iterate = Rayleigh(backend, MATRICES).at(second + 0.05 * lowest(MATRICES))
    before = iterate.value
    refine(iterate, np.full(3, 1e-10), Diary(3), 1000)
    assert (iterate.value <= before + 1e-13).all()


def test_a_correction_that_raises_the_value_is_refused_for_that_item_alone(backend):
    objective = Rayleigh(backend, MATRICES)
    iterate = objective.at(near(MATRICES, [0.01] * 3))
    before, offered = host(iterate.x), objective.at(near(MATRICES, [0.001, 0.1, 0.001])).x
    iterate.accept(offered)
    assert (host(iterate.x) == np.where([[[1]], [[0]], [[1]]], host(offered), before)).all()


@pytest.mark.parametrize("newton", [False, True])
def test_a_descent_stops_each_item_for_its_own_reason(backend, newton):
    iterate, diary = Rayleigh(backend, MATRICES).at(near(MATRICES, [1e-3] * 3)), Diary(3, [3, 0, 0])
    descent = Descent(diary, np.array([999, 999, 5]), 4, np.full(3, newton))
    stops = descend(iterate, np.full(3, 1e-10), descent)
    assert stops.tolist() == [Stop.OBSERVER, Stop.CONVERGED, Stop.CAP]
    assert diary.iterations[[0, 2]].tolist() == [3, 5]
    assert iterate.residual == approx(true_residuals(MATRICES, iterate.x), abs=1e-13)
    assert iterate.residual[1] <= 1e-10


def converged(iterate, aim, tolerance, at_round_off):
    goal = Goal(*(np.zeros(3) + entry for entry in (tolerance, tolerance, at_round_off)))
    descent = Descent(Diary(3), np.full(3, 5000), 4, np.zeros(3, bool))
    return converge(
        iterate, np.full(3, aim), lambda _, items: Goal(*(g[items] for g in goal)), descent
    )


def test_converging_goes_on_to_a_goal_that_is_beyond_the_first_aim(backend):
    iterate, tolerances = Rayleigh(backend, MATRICES).at(vectors(3)), np.array([1e-10, 1e-2, 1e-6])
    assert set(converged(iterate, 1e-3, tolerances, 0)) == {Stop.CONVERGED}
    residuals = true_residuals(MATRICES, iterate.x)
    assert (residuals <= tolerances).all()
    assert residuals[1] > 1e-5


def test_round_off_counts_as_convergence_only_where_the_goal_allows(backend):
    stops = converged(Rayleigh(backend, MATRICES).at(vectors(3)), 0, 1e-20, [1e-20, 1e-11, 1e-20])
    assert stops.tolist() == [Stop.ROUND_OFF, Stop.CONVERGED, Stop.ROUND_OFF]


class Drifting(Rayleigh):
    """Its recurrence claims a residual a hundred times too small."""

    def move(self, point, line, t):
        point = super().move(point, line, t)
        return point._replace(squared_residual=1e-4 * point.squared_residual)


def test_converging_does_not_believe_the_recurrence(backend):
    iterate = Drifting(backend, MATRICES).at(vectors(3))
    stops = converged(iterate, 1e-6, 1e-6, 1e-6)
    residuals = true_residuals(MATRICES, iterate.x)
    assert iterate.residual == approx(residuals)
    assert ((stops == Stop.CONVERGED) == (residuals <= 1e-6)).all()
