"""On ⟨x, Ax⟩, sequential linear programming is the power method for (c/2τ + κ) − A."""

import numpy as np
import pytest
from helpers import host
from matrices import SIZE, Diary, Rayleigh, conditioned, norms, vectors
from pytest import approx

from becalm._algorithms.driver import Stop, drive
from becalm._algorithms.slp import Linearisation, LinearProgramming
from becalm._errors import RangeError

MATRICES, KAPPAS = conditioned(10, 4, 20), np.reshape([7.0, 1.0, 17.0], (3, 1, 1))


class Quadratic(Rayleigh):
    tau, ceiling, local_kappa = 0.125, 4.0, None

    def linearise(self, x, kappa=None):
        return Linearisation(
            self.sphere.space.backend.asarray(self.kappas),
            [self.operator(x)],
            lambda x, image: (image, [(x, image)]),
            lambda sums: sums[0],
        )

    def unrelaxed(self, x):
        return self.evaluate(x)


def run(backend, tolerances, until, kappas=KAPPAS):
    relaxation, diary = Quadratic(backend, MATRICES).with_attributes(kappas=kappas), Diary(3)
    stepper = LinearProgramming(relaxation, relaxation.at(vectors(3)).x, np.zeros(3) + tolerances)
    return *drive(stepper, diary, until), diary


def test_the_iterates_and_the_stopping_rule_are_the_papers(backend):
    tolerances = [1e-8, 1e-4, 1e-6]
    relaxed, stops, diary = run(backend, tolerances, 5000)
    assert set(stops) == {Stop.CONVERGED}
    for n, tolerance in enumerate(tolerances):
        x, changes = vectors(3)[[n]] / norms(vectors(3))[n], [np.inf]
        while changes[-1] > tolerance:
            target = x @ ((4 + KAPPAS[n]) * np.eye(SIZE) - MATRICES[n])
            changes.append(abs(target / norms(target) - x).max() / 0.125)
            x = target / norms(target)
        assert diary.column(n, "step_size") == approx(changes[1:], abs=1e-13)
        assert host(relaxed.x)[n] == approx(x[0], abs=1e-13)
        assert np.diff(diary.column(n, "relaxed_value")).max() < 1e-14
        assert relaxed.value[n] == approx(1, abs=1e-7)
    measured = np.flatnonzero(np.isfinite(diary.column(0, "value"))) + 1
    assert measured[:6].tolist() == [1, 2, 4, 8, 16, 32]


def test_a_tolerance_below_round_off_ends_there(single):
    relaxed, stops, diary = run(single, 1e-30, 5000)
    assert set(stops) <= {Stop.ROUND_OFF, Stop.CONVERGED}
    assert diary.iterations.max() < 1000
    assert relaxed.value == approx(1, abs=1e-5)


def test_a_step_that_is_not_finite_is_an_error(backend):
    with pytest.raises(RangeError, match="change tau or kappa"):
        run(backend, 1e-6, 10, KAPPAS * np.nan)
