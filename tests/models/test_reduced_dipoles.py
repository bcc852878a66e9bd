"""Dipoles in pancakes and tubes whose other axes are frozen, and dipoles of a weighted density."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import TRAP, cube, flat, hamiltonian_of, host, number, smooth_state
from pytest import approx
from scipy.special import erfcx, exp1
from test_repeats import TILT, dipoles, energy_by_quadrature, grid_for, pair_energy, rippled

import becalm
from becalm import SLP, Dipolar, Grid, NoGroundStateError, PairTerm, Problem, solve, solve_many
from becalm._basis.basis import Basis
from becalm._terms.pairs.bound import FreeWaves

LINE, PLANE = cube(8, 64), cube(6, 32, 32)
TWO = [[30, 10], [10, 25]]
GEOMETRIES = [(2, ""), (2, "x"), (2, "y"), (2, "xy"), (1, ""), (1, "x")]


@pytest.mark.parametrize("width", [0.5, 2.0])
@pytest.mark.parametrize(("dimensions", "repeats"), GEOMETRIES)
def test_the_energy_is_that_of_the_product_state(backend, dimensions, repeats, width):
    grid = grid_for(repeats, dimensions, odd=width > 1)
    problem = Problem(grid, terms=[Dipolar(1, TILT, width=width)], repeats=repeats)
    exact = energy_by_quadrature(dipoles(TILT), repeats, dimensions, width)
    assert pair_energy(problem, rippled(grid, repeats), backend) == approx(exact, rel=1e-11, abs=0)


@pytest.mark.parametrize(("dimensions", "repeats"), GEOMETRIES)
def test_single_precision(single, dimensions, repeats):
    grid = grid_for(repeats, dimensions)
    problem = Problem(grid, terms=[Dipolar(1, TILT, width=0.5)], repeats=repeats)
    exact = energy_by_quadrature(dipoles(TILT), repeats, dimensions, 0.5)
    assert pair_energy(problem, rippled(grid, repeats), single) == approx(exact, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("width", [1e-5, 0.01, 0.3])
def test_a_thin_gaussian_pancake_has_its_exact_energy(width, unit):
    grid = cube(6 * unit, 48, 48)
    x, y = grid.coordinates()
    psi = np.exp(-(x * x + y * y) / 2 / unit**2) / (math.sqrt(math.pi) * unit)
    aspect = 1 / width
    s = math.sqrt(aspect**2 - 1)
    f = (3 * aspect**2 * math.atan(s) / s - 1 - 2 * aspect**2) / s**2
    problem = Problem(grid, terms=[Dipolar(unit**3, width=width * unit)])
    exact = -f / 2 / (math.tau**1.5 * width)
    assert pair_energy(problem, psi, becalm.get_backend()) == approx(exact, rel=1e-12)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_3d_grid_agrees(dimensions):
    small, backend = cube(6, *[40] * dimensions), becalm.get_backend()
    whole = Grid([*small.box, *[(-2.4, 2.4)] * (3 - dimensions)], (40, 40, 40))
    psi = smooth_state(reduced := Problem(small, terms=[Dipolar(7, TILT, width=0.4)]))
    frozen = np.exp(-((whole.axes[2] / 0.4) ** 2) / 2) / (math.pi * 0.4**2) ** 0.25
    product = (
        psi[..., None] * frozen if dimensions == 2 else np.einsum("i,j,k", psi, frozen, frozen)
    )
    exact = pair_energy(Problem(whole, terms=[Dipolar(7, TILT)]), product, backend)
    assert pair_energy(reduced, psi, backend) == approx(exact, rel=1e-9)


def test_without_a_box_the_kernels_have_their_closed_forms():
    backend, width = becalm.get_backend(), 0.7
    waves = FreeWaves(Basis(PLANE, backend), 1.0)
    q = np.sqrt(waves.squared()) * width / math.sqrt(2)
    exact = (2 - 3 * math.sqrt(math.pi) * q * erfcx(q)) / (math.sqrt(math.tau) * width)
    assert Dipolar(1, width=width).kernel(waves) == approx(exact, abs=1e-13)
    waves = FreeWaves(Basis(LINE, backend), 1.0)
    u = waves.squared() * width**2 / 2 + 1e-300
    exact = (3 * u * np.exp(u) * exp1(u) - 1) / (math.tau * width**2)
    assert Dipolar(1, (1, 0, 0), width=width).kernel(waves) == approx(exact, abs=1e-13)


@pytest.mark.parametrize("grid", [LINE, PLANE], ids=["1d", "2d"])
@pytest.mark.parametrize(("strength", "axis"), [(3, (0, 0, 1)), (3, (2, 0, 1)), (-3, (1, 1, 0))])
def test_the_bounds_are_reached(grid, strength, axis):
    term, backend = Dipolar(strength, axis, width=0.4), becalm.get_backend()
    becalm.check_term(term, grid)
    values = [term.kernel(FreeWaves(Basis(grid, backend), factor)) for factor in (1, 1e8)]
    bound = hamiltonian_of(Problem(grid, terms=[term]), backend).terms[-1]
    assert bound.least_curvature().item() == approx(np.min(values), rel=1e-6)
    assert bound.convolution.greatest() == approx(np.max(values), rel=1e-6)


@pytest.mark.parametrize("grid", [LINE, PLANE], ids=["1d", "2d"])
def test_each_item_of_a_batch_ends_as_it_would_alone(backend, grid):
    terms = [
        Dipolar(3, TILT, width=0.5, weights=(1, -0.5)),
        Dipolar(4, width=0.8, weights=(0, 1)),
        Dipolar(4, width=0.6),
        Dipolar(2, (1, 0, 0), width=0.4, weights=(1, 1)),
    ]
    problems = [Problem(grid, TRAP, TWO, terms=[term]) for term in terms]
    for state, problem in zip(solve_many(problems, backend=backend), problems, strict=True):
        assert number(state.energy) == approx(solve(problem).energy, abs=1e-10)


def pancake(strength, axis, width, beta=0.0):
    """The strength is given as λ/(√(2π)·w), which is comparable with β."""
    term = Dipolar(strength * math.sqrt(math.tau) * width, axis, width=width)
    return Problem(cube(4, 48, 48), TRAP, beta, terms=[term])


@pytest.mark.parametrize(
    "problem",
    [pancake(20, (0, 0, 1), 3.0), pancake(30, (1, 0, 0), 1.0), pancake(2, (0, 0, 1), 0.2, -12)],
    ids=["upright", "head-to-tail", "contact"],
)
def test_a_pancake_that_collapses_is_refused(backend, problem):
    with pytest.raises(NoGroundStateError, match="collapses"):
        solve(problem, backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        # Long waves attract by −20, beyond the threshold of −5.85, but short ones repel.
        pancake(-10, (0, 0, 1), 0.02),
        Problem(LINE, TRAP, terms=[Dipolar(3, (1, 0, 0), width=0.05)]),
    ],
    ids=["2d", "1d"],
)
def test_a_soliton_that_the_grid_cannot_resolve_is_no_collapse(backend, problem):
    with pytest.warns(becalm.ResolutionWarning):
        solve(problem, backend=backend)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Problem(cube(4, 8, 8, 8), terms=[Dipolar(1, width=1)]), "leave width out"),
        (lambda: Problem(PLANE, terms=[Dipolar(1)]), "in 2D: give it the width"),
        (lambda: Problem(LINE, terms=[Dipolar(1)]), "in 1D: give it the width"),
        (lambda: Dipolar(1, width=0), "width must be greater than 0"),
        (lambda: Dipolar(1, width=math.nan), "width must be finite"),
        (lambda: Dipolar(1, width=(1, 2)), "width must be a real number"),
        (lambda: Problem(LINE, terms=[Dipolar(1, width=1e-200)]), "same unit"),
        (lambda: Dipolar(1, weights=2), "weights must be a number for each component"),
        (lambda: Problem(LINE, terms=[Dipolar(1, width=1, weights=(1, 2))]), "each of the 1"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_the_energy_is_that_of_the_weighted_density(backend):
    grid = grid_for("z")
    psi = np.stack([rippled(grid, "z", 0), rippled(grid, "z", -0.3)])
    # 3·1 − 2·(1 − 0.3 cos) = 1 + 0.6 cos.
    problem = Problem(grid, 0, TWO, terms=[Dipolar(1, TILT, weights=(3, -2))], repeats="z")
    exact = energy_by_quadrature(dipoles(TILT), "z")
    assert pair_energy(problem, psi, backend) == approx(exact, rel=1e-11, abs=0)
    weighted, plain = (
        hamiltonian_of(each, backend)
        for each in (problem, Problem(grid, terms=[Dipolar(1, TILT)], repeats="z"))
    )
    squeezed = weighted.terms[-1].squeezed_energy(flat(weighted, psi), 5.0)
    alone = plain.terms[-1].squeezed_energy(flat(plain, rippled(grid, "z")), 5.0)
    assert number(squeezed) == approx(number(alone), rel=1e-12)


def test_a_component_of_no_weight_is_left_alone(backend):
    term = Dipolar(3, TILT, width=0.5, weights=(0, -2))
    state = solve(Problem(LINE, TRAP, [[0, 0], [0, 40]], terms=[term]), backend=backend)
    alone = solve(Problem(LINE, TRAP, 20, terms=[Dipolar(6, TILT, width=0.5)]))
    assert host(state.mu) == approx([0.5, alone.mu], abs=1e-7)


def test_the_weights_decide_whether_the_energy_is_convex():
    def convexity(weights):
        term = Dipolar(10, weights=weights)
        problem = Problem(cube(4, 8, 8, 8), TRAP, [[41, 15], [15, 11]], terms=[term])
        return hamiltonian_of(problem, becalm.get_backend()).convexity

    assert convexity((2, 0.75)).convex
    assert convexity((0.75, 2)).attractive
    assert convexity((1, -1))[:3] == (False, False, True)


def test_slp_descends_with_weights_of_either_sign(backend):
    problem = Problem(LINE, TRAP, TWO, terms=[Dipolar(4, width=0.5, weights=(2, -1))])
    state = solve(problem, method=SLP(0.02), backend=backend)
    assert np.diff(state.history.relaxed_energy).max() < 1e-12
    assert number(state.energy) == approx(solve(problem).energy, abs=1e-4)


def test_a_stored_problem_keeps_width_and_weights(tmp_path):
    term = Dipolar(3, TILT, width=0.5, weights=(1, -0.5))
    becalm.save(solve(Problem(LINE, TRAP, TWO, terms=[term])), tmp_path / "state.nc")
    assert becalm.load(tmp_path / "state.nc").problem.terms == (term,)


@dataclass(frozen=True)
class Scaled(Dipolar):
    factor: float = 1.0

    def kernel(self, waves):
        return self.factor * super().kernel(waves)

    def bounds(self):
        return tuple(self.factor * bound for bound in super().bounds())


@dataclass(frozen=True)
class Blurred(Dipolar):
    """Its fields have the names of `Dipolar`'s, and other meanings."""

    width: float = 0.0
    weights: str = "even"

    def kernel(self, waves):
        return super().kernel(waves) * math.e ** (-(self.width**2) * sum(k * k for k in waves.k))


@dataclass(frozen=True)
class Sum(PairTerm):
    weights: tuple

    def kernel(self, waves):
        return sum(weight * Dipolar(1).kernel(waves) for weight in self.weights)

    def bounds(self):
        return Dipolar(sum(self.weights)).bounds()


@pytest.mark.parametrize("term", [Scaled(2, (0, 0, 1), 3), Blurred(6, (0, 0, 1), 0), Sum((2, 4))])
def test_subclasses_keep_their_own_fields(term):
    problem = Problem(cube(5, 12, 12, 16), terms=[term])
    psi = smooth_state(problem)
    exact = becalm.energy(problem.replace(terms=[Dipolar(6)]), psi)
    assert becalm.energy(problem, psi) == approx(exact, rel=1e-13)


def test_a_subclass_may_have_a_width(backend):
    terms = Scaled(1, TILT, 3, width=0.5), Scaled(2, TILT, 3, width=0.7)
    states = solve_many([Problem(LINE, TRAP, 10, terms=[t]) for t in terms], backend=backend)
    exact = solve(Problem(LINE, TRAP, 10, terms=[Dipolar(6, TILT, width=0.7)]))
    assert number(states[1].energy) == approx(exact.energy, abs=1e-10)


@pytest.mark.parametrize("strength", [8, 30, 100])
def test_dipoles_in_the_plane_collapse_though_the_grid_is_coarser_than_the_width(strength):
    width = 0.05
    terms = [Dipolar(strength * math.sqrt(math.tau) * width, (1, 0, 0), width=width)]
    problem = Problem(Grid([(-5, 5)] * 2, (64, 64)), "r^2 / 2", terms=terms)
    if strength > 10:
        with pytest.raises(becalm.NoGroundStateError, match="collapse"):
            solve(problem)
    else:
        assert solve(problem).converged


@pytest.mark.slow
def test_a_free_droplet_settles_in_the_middle_and_does_not_creep():
    grid = Grid([(-2.6, 2.6), (-2.6, 2.6), (-7.8, 7.8)], (48, 48, 32))
    terms = [Dipolar(435), becalm.LeeHuangYang(165.7)]
    state = solve(Problem(grid, 0, 266, terms=terms), max_iterations=200)
    centre = [(grid.weights * state.density * x).sum() for x in grid.coordinates()]
    assert centre == approx([0, 0, 0], abs=1e-3)
