"""The cheaper convolution that steers a descent with long-range terms."""

import numpy as np
import pytest
from helpers import TRAP, hamiltonian_of
from pytest import approx

from becalm import Dipolar, Grid, Problem, get_backend
from becalm._basis.near_field import periods_for
from becalm._operators.near_pairs import descend_with_near_pairs, with_periods

GRID = Grid([(-6, 6), (-5, 5), (-8, 8)], (24, 25, 32))
PROBLEM = Problem(GRID, TRAP, 10, terms=[Dipolar(8, axis=(1, 0.5, 2))])


def lumps(hamiltonian, apart):
    x, y, z = GRID.coordinates()
    psi = sum(np.exp(-x * x - y * y - (z - at) ** 2) for at in (-apart / 2, apart / 2))
    return hamiltonian.sphere.normalise(hamiltonian.basis.backend.asarray(psi.reshape(1, 1, -1)))


@pytest.mark.parametrize(("apart", "period"), [(0, 32), (8, 40), (11, 64)])
def test_the_period_grows_with_the_cloud_and_the_energy_stays(backend, apart, period):
    hamiltonian = hamiltonian_of(PROBLEM, backend)
    psi, read = lumps(hamiltonian, apart), hamiltonian.basis.read
    (periods,) = periods_for(hamiltonian.basis, psi)
    assert periods == (24, 25, period)
    near = with_periods(hamiltonian, periods)
    assert read(near(psi).energy) == approx(read(hamiltonian(psi).energy), abs=1e-5)


def test_a_state_that_outgrows_its_periods_descends_again():
    hamiltonian, errors = hamiltonian_of(PROBLEM, get_backend()), []
    wide = lumps(hamiltonian, 11)

    def descend(near, psi, items):
        errors.append(abs(near(wide).energy - hamiltonian(wide).energy).item())
        return wide, np.zeros(1)

    descend_with_near_pairs(hamiltonian, narrow := lumps(hamiltonian, 0), narrow, descend)
    first, second = errors
    assert second < 1e-8 < 1e-4 < first
