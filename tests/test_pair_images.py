"""A user's pair interaction may reach beyond the doubled box, where it meets the cloud's images."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import MODELS, TRAP, cube, host, number
from pytest import approx

from becalm import BoxWarning, Grid, PairTerm, Problem, solve, solve_many
from benchmarks.known import energy_scale


@dataclass(frozen=True)
class Wide(PairTerm):
    """U = exp(−r²/2w²)."""

    width: float

    def kernel(self, waves):
        peak = (math.sqrt(2 * math.pi) * self.width) ** len(waves.k)
        return peak * math.e ** (-0.5 * self.width**2 * sum(k * k for k in waves.k))

    def bounds(self):
        return 0.0, (math.sqrt(2 * math.pi) * self.width) ** 3


def line(width, grid=None):
    return Problem(grid or cube(6, 48), TRAP, terms=[Wide(width)])


def free_space_energy(width):
    """By the same solve in an ample box, whose pair energy a direct sum confirms."""
    state = solve(line(width, cube(48, 384)))
    (x,), mass = state.problem.grid.axes, abs(state.psi) ** 2 * state.problem.grid.cell_volume
    direct = 0.5 * mass @ np.exp(-0.5 * ((x[:, None] - x) / width) ** 2) @ mass
    assert state.energies["wide"] == approx(direct, abs=1e-13)
    return state.energy


def test_images_that_matter_draw_a_warning_and_count_in_the_error(backend):
    with pytest.warns(BoxWarning, match="reaches too far beyond the box along x"):
        near, far = solve_many([line(2.0), line(10.0)], backend=backend)
    assert not near.warnings
    true = number(far.energy) - free_space_energy(10.0)
    assert true > 0.05
    assert true <= far.error < 100 * true
    assert abs(number(near.energy) - free_space_energy(2.0)) <= near.error < 1e-8


def test_the_warning_names_the_short_axis(backend):
    grid = Grid([(-24, 24), (-6, 6)], (128, 32))
    with pytest.warns(BoxWarning, match="beyond the box along y:"):
        state = solve(Problem(grid, TRAP, terms=[Wide(8.0)]), backend=backend)
    assert host(state.psi).shape == grid.shape


def test_images_too_faint_for_a_warning_still_count_in_the_error():
    problem = MODELS["own-terms"]
    state = solve(problem, tol=1e-11)
    true = state.energy - solve(problem.replace(grid=cube(16, 256)), tol=1e-11).energy
    assert 1e-12 < true <= state.error < 100 * true


@pytest.mark.parametrize("width", [5.0, 10.0])
def test_accuracy_grows_the_box_until_the_images_are_gone(width):
    state = solve(line(width), accuracy=1e-9)
    assert not state.warnings
    assert abs(state.energy - free_space_energy(width)) <= state.error <= 1e-9 * energy_scale(state)


@pytest.mark.slow
def test_between_walls_accuracy_says_that_it_was_not_reached():
    with pytest.warns(BoxWarning) as caught:
        solve(line(10.0, Grid((-6, 6), 48, "dirichlet")), accuracy=1e-9)
    assert ["reaches too far" in str(each.message) for each in caught] == [True, False]
