"""Masses, parameters that are fields, and weighted densities, against exact and computed values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from helpers import MISCIBLE, TRAP, Saturating, cube, host
from pytest import approx

import becalm
from becalm import Grid, LeeHuangYang, LocalTerm, NoGroundStateError, PowerLaw, Problem, Rabi, solve
from benchmarks.paper_tables import quietly

LINE = cube(16, 256)
FREE = [[0, 0], [0, 0]]
ATTRACTION = "-35 * exp(-(x - 4)^2 - y^2)"


@pytest.mark.parametrize(
    ("options", "energy"),
    [
        (
            {"potential": [TRAP, "x^2 / 4"], "beta": [[100, 40], [40, 60]], "masses": (1, 0.5)},
            5.9235010070,
        ),
        (
            {"beta": [[20, -30], [-30, 40]], "terms": [LeeHuangYang(60, weights=(1, 2))]},
            4.6989238410,
        ),
        ({"beta": "50 * (1 + 0.8 * tanh(x))", "populations": None}, 3.8881883274),
    ],
)
def test_values_from_an_independent_fourier_solver(backend, options, energy):
    problem = Problem(LINE, **{"potential": TRAP, "populations": (0.6, 0.4)} | options)
    assert float(solve(problem, backend=backend).energy) == approx(energy, abs=1e-10)


@pytest.mark.parametrize("omega", [0, 0.4])
def test_ideal_gases_have_the_frequency_of_their_mass(backend, omega):
    problem = Problem(cube(7, 40, 40), TRAP, FREE, omega, masses=(0.5, 4))
    if omega:
        with pytest.raises(NoGroundStateError, match="too fast"):
            solve(problem.replace(omega=0.6), backend=backend)
    state = solve(problem, backend=backend, starts=1)
    assert host(state.mu) == approx([2**0.5, 0.5], abs=1e-8)


def test_diffusion_under_rotation_has_the_landau_levels_of_each_mass():
    problem = Problem(grid := cube(9, 64, 64), 0, FREE, 0.7, masses=(1, 2))
    x, y = grid.coordinates()
    psi = np.stack([(x - 1j * y) * np.exp(-m * 0.7 * (x * x + y * y) / 2) for m in (1, 2)])
    assert becalm.diffuse(problem, psi, 0.3) == approx(math.exp(-6 * 0.7 * 0.3) * psi, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("mass", [87.0, 1.4e-25])
def test_the_unit_of_mass_changes_nothing(mass):
    plain = Problem(cube(7, 64, 64), TRAP, 60, 0.7)
    heavy = Problem(plain.grid, f"r^2 / 2 / {mass}", 60 / mass, 0.7 / mass, masses=mass)
    state, expected = solve(heavy), solve(plain)
    assert state.energy * mass == approx(expected.energy, abs=1e-7)  # the grid pins the lattice
    assert len(becalm.find_vortices(state)) == len(becalm.find_vortices(expected)) > 1


def test_a_heavy_gas_collapses_sooner():
    with pytest.raises(NoGroundStateError, match="times its mass"):
        solve(Problem(cube(6, 32, 32), TRAP, -4, masses=2))


def test_a_repulsion_that_grows_outwards_binds_an_exact_soliton():
    """ψ ∝ sech x has μ = −1/2 + g₀ if β|ψ|² = g₀ − sech²x (Borovkova et al., 2011)."""
    state = solve(Problem(cube(14, 256), 0, "2 * (3 * cosh(x)^2 - 1)"), tol=1e-6)
    assert state.mu == approx(2.5, abs=1e-6)


def test_a_formula_a_function_and_an_array_are_one_field(backend):
    grid = cube(6, 32, 32)
    x, y = grid.coordinates()
    values = 20 + x * x + y * y  # symmetric and square, as a matrix would be
    fields = "20 + r^2", lambda x, y: 20 + x * x + y * y, values, backend.asarray(values)
    first, *others = (float(solve(Problem(grid, TRAP, f), backend=backend).energy) for f in fields)
    assert others == approx([first] * 3, abs=1e-13)


def test_a_small_matrix_stays_a_mixture_on_a_grid_of_its_shape():
    state = solve(Problem(cube(1, 4, 4), 0, np.eye(4) + 1))
    assert state.psi.shape == (4, 4, 4)


def test_a_result_keeps_its_own_copy_of_a_field():
    values = np.full(256, 30.0)
    state = solve(Problem(LINE, TRAP, 0, terms=[PowerLaw(values, 2)]))
    values[:] = 0
    assert becalm.energy(state.problem, state.psi) == approx(solve(Problem(LINE, TRAP, 30)).energy)


@pytest.mark.slow
def test_the_gas_finds_an_attraction_far_from_the_middle():
    """The soliton is much narrower than the well, so its energy is near −β²/24."""
    state = solve(Problem(cube(16, 512), 0, "-8 * exp(-((x - 9) / 3)^4) - 6 * exp(-(x / 3)^4)"))
    assert state.energy == approx(-64 / 24, abs=2e-3)


def test_a_coupling_that_changes_sign_gives_a_component_a_node():
    """With no interaction, σx commutes with H: two oscillators, moved by ∓1."""
    state = solve(Problem(LINE, TRAP, FREE, terms=[Rabi("2 * x")]))
    assert state.energy == approx(0.0, abs=1e-10)


def test_error_sees_a_step_in_beta():
    problem = Problem(cube(8, 128), TRAP, "30 + 20 * (x > 0.03)")
    state, exact = quietly(problem, None), quietly(problem.replace(grid=cube(8, 12800)), None)
    assert abs(state.energy - exact.energy) < state.error < 0.3


@dataclass(frozen=True)
class WithSettings(LocalTerm):
    strength: Any
    table: Any = (1.0,)
    label: str = "x"
    shape: Any = abs

    def energy_density(self, density):
        return self.potential(density) * density / 2

    def potential(self, density):
        return self.strength * self.table[0] * {"x": 1}[self.label] * self.shape(density)

    stiffness = potential


@pytest.mark.parametrize("strength", [30.0, "30 + 0 * x"])
def test_settings_of_an_own_term_are_not_taken_for_fields(strength):
    term = WithSettings(strength, np.ones(256))
    expected = solve(Problem(LINE, TRAP, 30)).energy
    assert solve(Problem(LINE, TRAP, terms=[term])).energy == approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"masses": 0}, "masses must be greater than 0"),
        ({"beta": MISCIBLE, "masses": (1, -2)}, "masses must be greater than 0"),
        ({"beta": MISCIBLE, "masses": (1, 2, 3)}, "one entry for each of the 2"),
        ({"beta": "1 / x"}, "beta must be finite"),
        ({"beta": "inf * (x > 0)"}, "beta must be finite"),
        ({"beta": "1 + i * x"}, "beta must be real"),
        ({"beta": "y"}, "beta 'y' is not a valid formula"),
        ({"beta": np.ones(100)}, "grid's shape"),
        ({"beta": [[1, "x"], ["-x", 1]]}, "symmetric"),
        ({"beta": [[1, "x"], [0, 1]]}, "symmetric"),
        ({"terms": [PowerLaw(1, "x")]}, "power must be greater than 0"),
        ({"terms": [Saturating("1 +")]}, "saturating_strength"),
        ({"terms": [LeeHuangYang(1, weights=(1, 2))]}, "one entry for each of the 1"),
        ({"repeats": "y"}, "repeats must name axes"),
        ({"grid": Grid((0, 1), 8, "dirichlet"), "repeats": "x"}, "dirichlet walls"),
        ({"grid": cube(4, 8, 8), "omega": 0.5, "repeats": "x"}, "not periodic"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(Problem(**{"grid": LINE, "potential": TRAP} | options))


def test_a_negative_weight_is_refused():
    with pytest.raises(ValueError, match="weights must not be negative"):
        PowerLaw(1, 3, weights=(1, -1))


def test_a_field_that_the_grid_takes_for_a_longer_wave_is_warned_about(backend):
    with pytest.warns(becalm.ResolutionWarning, match="too coarse for beta"):
        solve(Problem(cube(10, 96), TRAP, "10 + 8 * cos(30 * x)"), backend=backend)


def test_a_gas_that_a_field_should_hold_must_fit_its_box():
    with pytest.warns(becalm.BoxWarning):
        solve(Problem(cube(2, 128), 0, "2 * (3 * cosh(x)^2 - 1)"))


def test_attraction_within_a_wall_is_no_collapse():
    problem = Problem(cube(6, 32, 32), "inf * (r > 3)", "10 - x^2")
    assert quietly(problem, None).converged


@pytest.mark.parametrize("points", [32, 64])
def test_a_component_collapses_if_the_fluctuations_are_anothers(points):
    terms = [LeeHuangYang(1, weights=(0, 1))]
    with pytest.raises(NoGroundStateError, match="collapse"):
        solve(Problem(cube(6, points, points), TRAP, [[-13, 0], [0, 1]], terms=terms))


def test_a_stored_field_is_never_taken_for_a_matrix(tmp_path):
    state = quietly(Problem(cube(5, 16, 16), TRAP, lambda x, y: 5 + x * x + y * y), None)
    becalm.save(state, tmp_path / "state.nc")
    loaded = becalm.load(tmp_path / "state.nc")
    assert becalm.energy(loaded.problem, loaded.psi) == approx(state.energy, abs=1e-13)


def test_a_subclass_keeps_weights_of_its_own():
    @dataclass(frozen=True)
    class Own(PowerLaw):
        weights: float = 2.0

    assert solve(Problem(LINE, TRAP, terms=[Own(0.0, 2)])).energy == approx(0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"beta": 10, "terms": [PowerLaw("-25 * exp(-(x - 3)^2 - y^2)", 2)]},
        {"beta": 20, "spin": 1, "terms": [becalm.SpinExchange(-35), becalm.Zeeman(q=10)]},
        {"beta": [[10, ATTRACTION], [ATTRACTION, 10]]},
    ],
)
def test_any_quartic_attraction_beyond_the_threshold_is_refused_in_2d(backend, options):
    with pytest.raises(NoGroundStateError, match="effective beta"):
        solve(Problem(cube(6, 48, 48), TRAP, **options), backend=backend)


@pytest.mark.slow
def test_immiscible_components_put_the_node_of_a_coupling_where_it_costs_least():
    problem = Problem(LINE, TRAP, [[50, 60], [60, 50]], terms=[Rabi("3 * tanh(x)", 0.5)])
    starts = [
        ["-tanh(x) * exp(-x^2 / 16)", "exp(-x^2 / 16)"],
        ["exp(-x^2 / 16)", "-tanh(x) * exp(-x^2 / 16)"],
    ]
    assert solve(problem).energy == approx(min(solve(problem, initial=s).energy for s in starts))
