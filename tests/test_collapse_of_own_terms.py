"""A user's term is judged by what it does to a shrinking state, as the built-in ones are."""

from dataclasses import dataclass

import numpy as np
import pytest
from costs import slow_except
from helpers import TRAP, Saturating, cube
from pytest import approx
from recording import quietly

from becalm import RLBFGS, Dipolar, LocalTerm, NoGroundStateError, PairTerm, Problem, solve

LINE, PLANE, SPACE = cube(6, 96), cube(5, 40, 40), cube(4.5, 20, 20, 20)


@dataclass(frozen=True)
class Dipoles(PairTerm):
    strength: float
    cut_off: bool

    def kernel(self, waves):
        inverse = waves.coulomb() if self.cut_off else 1 / (sum(k * k for k in waves.k) + 1e-30)
        return self.strength * (3 * waves.k[2] ** 2 * inverse - 1)

    def bounds(self):
        return -self.strength, 2 * self.strength


@dataclass(frozen=True)
class Gaussian(PairTerm):
    """An attraction of some range. With none, it is the contact interaction."""

    strength: float
    width: float

    def kernel(self, waves):
        return -self.strength * np.e ** (-0.5 * self.width**2 * sum(k * k for k in waves.k))

    def bounds(self):
        return -self.strength, 0.0 if self.width else -self.strength


@dataclass(frozen=True)
class Constant(PairTerm):
    strength: float

    def kernel(self, waves):
        return self.strength

    def bounds(self):
        return self.strength, self.strength


@dataclass(frozen=True)
class Gravity(PairTerm):
    """U = −strength/r."""

    strength: float

    def kernel(self, waves):
        return -4 * np.pi * self.strength * waves.coulomb()

    def bounds(self):
        return -1e4 * self.strength, 0.0


@dataclass(frozen=True)
class Attraction(LocalTerm):
    strength: float
    power: int

    def energy_density(self, density):
        return -self.strength * density ** (self.power + 1) / (self.power + 1)

    def potential(self, density):
        return -self.strength * density**self.power

    def stiffness(self, density):
        return self.power * self.potential(density)


COLLAPSING = {
    "dipoles": Problem(SPACE, TRAP, 10, terms=[Dipoles(80, cut_off=True)]),
    "dipoles-in-a-periodic-box": Problem(SPACE, TRAP, 10, terms=[Dipoles(80, cut_off=False)]),
    "constant-2d": Problem(PLANE, TRAP, terms=[Constant(-8)]),
    "constant-3d": Problem(SPACE, TRAP, terms=[Constant(-15)]),
    "no-range-2d": Problem(PLANE, TRAP, terms=[Gaussian(8, 0)]),
    "local-1d": Problem(LINE, TRAP, terms=[Attraction(30, 3)]),
    "local-2d": Problem(PLANE, TRAP, terms=[Attraction(8, 1)]),
    "local-3d": Problem(SPACE, TRAP, terms=[Attraction(15, 1)]),
    "mixture": Problem(PLANE, TRAP, [[1, 0], [0, 1]], terms=[Constant(-9)]),
    "beside-a-bounded-term": Problem(PLANE, TRAP, -8, terms=[Saturating(1.0)]),
}


@pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)
@pytest.mark.parametrize("case", slow_except(COLLAPSING, "dipoles", "no-range-2d", "local-1d"))
def test_a_collapse_is_an_error(backend, case, method):
    with pytest.raises(NoGroundStateError, match="collapses"):
        solve(COLLAPSING[case], method, backend=backend)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(PLANE, TRAP, terms=[Gaussian(400, 0.5)]),
        Problem(SPACE, TRAP, terms=[Gaussian(600, 0.7)]),
        Problem(SPACE, TRAP, terms=[Gravity(8)]),
        Problem(LINE, TRAP, terms=[Attraction(30, 1)]),
        Problem(PLANE, TRAP, terms=[Saturating(-60.0)]),
    ],
    ids=["gaussian-2d", "gaussian-3d", "gravity", "soliton", "saturating"],
)
def test_a_bounded_attraction_is_only_too_fine_for_its_grid(backend, problem):
    state = quietly(problem, starts=1, backend=backend)
    assert state.converged
    assert [type(warning).__name__ for warning in state.warnings] == ["ResolutionWarning"]


@pytest.mark.slow
def test_a_gas_bound_by_its_own_gravity():
    """Pekar's polaron: the minimum of a∫|∇ψ|² − ∫∫ρρ/r is −0.108513/a."""
    state = solve(Problem(cube(9, 32, 32, 32), terms=[Gravity(2)]), starts=1)
    assert state.energy == approx(2 * -0.108513, abs=1e-4)


@pytest.mark.slow
def test_below_the_threshold_an_own_term_gives_what_the_built_in_one_does():
    plane, space = Problem(cube(5, 64, 64), TRAP, -4), Problem(SPACE, TRAP, 10, terms=[Dipolar(12)])
    for built_in, own in (
        (plane, plane.replace(beta=0, terms=[Constant(-4)])),
        (plane, plane.replace(beta=0, terms=[Attraction(4, 1)])),
        (space, space.replace(terms=[Dipoles(12, cut_off=True)])),
    ):
        assert solve(own, starts=1).energy == approx(solve(built_in, starts=1).energy, abs=1e-11)
