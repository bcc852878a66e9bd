"""Solving to a stated accuracy."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from costs import slow
from helpers import TRAP, host
from pytest import approx
from test_error import exact, quietly, solves  # noqa: F401

import becalm
from becalm import (
    RLBFGS,
    BoxWarning,
    ConvergenceWarning,
    Grid,
    LeeHuangYang,
    NoGroundStateError,
    Problem,
    ResolutionWarning,
)
from becalm._backends import Backend
from becalm._ground.methods import Settings
from benchmarks.known import KNOWN, SLOW, UNCERTAINTY, cube, energy_scale

COSTLY = {"vortices", "one-vortex", "droplet-3d", "attractive-3d"}


def solve_to(problem, accuracy, **options):
    state = quietly(problem, accuracy=accuracy, **options)
    return state, state._error


def reached(problem, accuracy, energy=None, **options):
    state, error = solve_to(problem, accuracy, **options)
    scale = energy_scale(state)
    assert state.converged
    assert not state.warnings
    assert error <= accuracy * scale
    if energy is not None:
        assert abs(float(host(state.energy)) - energy) <= error + 10 * UNCERTAINTY * scale
    return state


def missed(problem, accuracy, kind, cause, energy=None, **options):
    state, error = solve_to(problem, accuracy, **options)
    warning = state.warnings[-1]
    assert isinstance(warning, kind)
    assert f"accuracy={accuracy:g} was not reached" in str(warning)
    assert cause in str(warning)
    assert error == math.inf or f"{error:.1e}" in str(warning)
    assert energy is None or abs(float(host(state.energy)) - energy) <= error
    return state


@pytest.mark.parametrize(
    "name",
    [
        slow(name) if KNOWN[name].problem.grid.ndim > 1 else name
        for name in KNOWN
        if name not in SLOW | COSTLY
    ],
)
def test_from_poor_grids(name):
    known = KNOWN[name]
    for choice in known.grids[0], known.grids[2]:
        state = reached(known.on(choice), 1e-8, exact(name), starts=2)
        assert state.residual <= 1e-8 * max(energy_scale(state), 1)


@pytest.mark.parametrize("name", ["aliased-lattice", "narrow-well"])
def test_features_between_the_points(name):
    reached(KNOWN[name].on((8, 64)), 1e-8, exact(name))


def test_a_tighter_accuracy_takes_more_points():
    problem = KNOWN["soliton"].on((4, 16))
    sizes = [reached(problem, a, -2 / 3).problem.grid.shape[0] for a in (1e-2, 1e-7, 1e-12)]
    assert sizes == sorted(set(sizes))


@pytest.mark.parametrize("grid", [cube(0.01, 64), cube(1000, 64), cube(100, 2**16)], ids=str)
def test_boxes_far_too_small_and_far_too_large(grid):
    found = reached(Problem(grid, TRAP), 1e-8, 0.5).problem.grid
    assert 8 < found.lengths[0] < 20
    assert found.shape[0] <= 256


def test_a_cloud_far_outside_the_box():
    ((lo, hi),) = reached(Problem(cube(4, 32), "(x - 100)^2 / 2"), 1e-8, 0.5).problem.grid.box
    assert 85 < lo < hi < 115


def test_each_axis_on_its_own():
    problem = Problem(cube(5, 32, 2), "(0.01 * x^2 + 100 * y^2) / 2")
    grid = reached(problem, 1e-8, 5.05).problem.grid
    assert grid.lengths[0] > 5 * grid.lengths[1]
    assert grid.spacing[0] > 5 * grid.spacing[1]


def test_no_large_grid_is_solved_on_the_way(solves):  # noqa: F811
    reached(Problem(cube(60, 256, 3), TRAP, 200), 1e-8)
    assert sum(solves) <= 3 * solves[-1] <= 3 * 48**3


def test_walls_and_periods_stay():
    channel = reached(KNOWN["channel"].on((3, 16)), 1e-8).problem.grid
    assert (channel.box[1], channel.boundary) == ((0, 3), ("periodic", "dirichlet"))
    guide = reached(Problem(cube(3, 32, 2), "y^2 / 2", 5), 1e-8).problem.grid
    assert guide.box[0] == (-3, 3)
    assert guide.lengths[1] > 8
    for potential in (0, "9 * sin(pi * x)^2", "5 * exp(-4 * x^2)"):
        assert reached(Problem(cube(4, 8), potential, 5), 1e-8).problem.grid.box == ((-4, 4),)


def test_a_grid_that_is_right_is_kept():
    problem = KNOWN["dense-2d"].on((7.5, 48))
    assert reached(problem, 1e-8).problem is problem


def test_a_weak_trap_under_a_deep_lattice_is_no_period():
    reached(KNOWN["aliased-lattice"].on((3, 384)), 1e-8, exact("aliased-lattice"))


@pytest.mark.slow
def test_the_search_runs_on_a_grid_that_can_rank_minima():
    state = reached(KNOWN["vortices"].on((4, 16)), 1e-5, exact("vortices"), starts=4)
    assert len(becalm.find_vortices(state)) == 7
    assert len(state.minima) > 1


@pytest.mark.parametrize("given", ["formula", "array", "state"])
def test_the_start_chooses_the_minimum(given):
    problem = Problem(cube(5, 24), "(x^2 - 9)^2 / 8 + 0.05 * x", -2)
    start = {
        "formula": "exp(-(x - 3)^2)",
        "array": np.exp(-((problem.grid.axes[0] - 3) ** 2)),
        "state": quietly(problem, initial="exp(-(x - 3)^2)"),
    }[given]
    for initial, side in ((start, 1), (None, -1)):
        state = reached(problem, 1e-8, initial=initial)
        assert side * state.problem.grid.axes[0][state.density.argmax()] > 2


def test_the_result_is_that_of_one_run():
    experiment, steps = becalm.Experiment("Rb87", 1000, 100, (20, 2000, 2000)), []
    problem = experiment.problem(1, cube(2, 16))
    state = reached(problem, 1e-8, callback=steps.append, seed=3)
    assert state.problem.units == problem.units
    assert state._origin.settings == Settings(seed=3, accuracy=1e-8)
    assert [step.iteration for step in steps] == list(state.history.iteration)
    assert len({step.psi.shape for step in steps}) > 1


@pytest.mark.parametrize("when", [1, 12, 20])
def test_a_stop_returns_the_state_so_far(when):
    problem = KNOWN["dense-2d"].on((2, 16))
    for stop in ({"callback": lambda step: step.iteration == when}, {"max_iterations": when}):
        state, error = solve_to(problem, 1e-8, **stop)
        assert (state.converged, state.iterations, error) == (False, when, None)
        assert isinstance(state.warnings[0], ConvergenceWarning)


def test_many_problems_and_a_sweep():
    problem, traps, items = Problem(cube(2, 16)), [TRAP, lambda x: x * x / 200], set()
    problems = [problem.replace(potential=trap) for trap in traps]
    many = becalm.solve_many(problems, accuracy=1e-8, callback=lambda step: items.add(step.item))
    with ThreadPoolExecutor(1) as pool:
        swept = becalm.sweep(problem, {"potential": traps}, accuracy=1e-8, executor=pool)
    assert items == {0, 1}
    for state, energy in zip(many + swept, [0.5, 0.05] * 2, strict=True):
        assert abs(state.energy - energy) < state._error < 1e-8 * energy
        assert state.psi.shape == state.problem.grid.shape != (16,)


def test_gradients(torch):
    omega, beta = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (2.0, 0.0))
    state = becalm.solve(Problem(cube(1, 16), lambda x: (omega * x) ** 2 / 2, beta), accuracy=1e-9)
    slopes = torch.autograd.grad(state.energy, (omega, beta), retain_graph=True)
    assert [float(slope) for slope in slopes] == approx([0.5, 0.5 / math.sqrt(math.pi)], rel=1e-6)
    assert float(torch.autograd.grad(state.rms[0], omega)[0]) == approx(-1 / 8, rel=1e-5)


def test_infinite_walls():
    reached(Problem(cube(2, 16), "inf * (abs(x - 0.03) > 1)"), 1e-2, math.pi**2 / 8)
    disc = Problem(cube(1.5, 32, 2), "inf * (r > 1)")
    missed(disc, 1e-8, ResolutionWarning, "hard edge", 2.8915929815)


def test_a_large_constant():
    problem = Problem(cube(3, 16), TRAP + " + 1e9")
    reached(problem, 1e-5, 1e9 + 0.5)
    missed(problem, 1e-8, ResolutionWarning, "round-off", 1e9 + 0.5)


def test_a_warning_that_no_grid_would_end_is_kept():
    problem = Problem(Grid([(0, 15)] * 2, (32, 32)), "((x - 7.5)^2 + (y - 7.5)^2) / 2", 0, 0.1)
    (warning,) = solve_to(problem, 1e-4, starts=1)[0].warnings
    assert type(warning) is BoxWarning
    assert "axis of rotation" in str(warning)


def test_the_users_options():
    known = KNOWN["dense-2d"]
    reached(known.on((2, 16)), 1e-8, known.energy, method=RLBFGS())
    reached(known.on((2, 16)), 1e-8, known.energy, tol=1e-2)
    assert reached(known.on((2, 16)), 1e-4, tol=1e-11).residual <= 1e-11


@pytest.mark.parametrize("length", [1e-6, 1e-3, 1e4, 1e6])
def test_it_is_free_of_units(length):
    trap = f"((x / {length})^2 / 2 + 200 * sin(4 * pi * x / {length})^2) / {length}^2"
    problem = Problem(cube(8 * length, 64), trap, 10 / length)
    reached(problem, 1e-8, exact("aliased-lattice") / length**2)


def test_slow_convergence_is_followed_as_far_as_it_is_cheap():
    reached(KNOWN["kink"].on((3, 32)), 1e-5, exact("kink"))
    reached(KNOWN["square-well"].on((4, 24)), 1e-2, exact("square-well"))
    reached(KNOWN["tilted-neumann"].on(4), 1e-6, exact("tilted-neumann"))


@pytest.mark.parametrize("name", sorted(SLOW - {"hard-walls"}))
def test_a_hard_edge_is_named(name):
    problem = KNOWN[name].on(KNOWN[name].grids[1])
    state = missed(problem, 1e-10, ResolutionWarning, "hard edge", exact(name))
    assert math.prod(state.problem.grid.shape) < 10_000


@pytest.mark.slow
@pytest.mark.parametrize("omega", [0, 0.3])
def test_a_kink_where_there_is_no_gas_costs_nothing(omega):
    ring = Problem(cube(12, 32, 2), "2 * (r - 6)^2", 300, omega)
    assert max(reached(ring, 1e-10, starts=1).problem.grid.shape) <= 200


def test_the_tip_of_a_cone_is_a_kink():
    state = missed(Problem(cube(8, 64, 2), "r", 10), 1e-10, ResolutionWarning, "kink")
    assert math.prod(state.problem.grid.shape) < 100_000


def test_an_array_is_named():
    for grid, kind in ((cube(4, 32), BoxWarning), (cube(12, 20), ResolutionWarning)):
        values = grid.axes[0] ** 2 / 2
        for potential in (values, lambda _, values=values: values):
            assert missed(Problem(grid, potential), 1e-8, kind, "array", 0.5).problem.grid == grid
    reached(Problem(cube(8, 64), cube(8, 64).axes[0] ** 2 / 2), 1e-8, 0.5)


def test_the_memory_is_named(monkeypatch):
    monkeypatch.setattr(Backend, "free_memory", lambda _: 2**26)
    problem = Problem(cube(5, 20, 3), TRAP + " + 50 * (sin(9 * x)^2 + sin(9 * y)^2 + sin(9 * z)^2)")
    missed(problem, 1e-8, ResolutionWarning, "memory")


def test_round_off_is_named(single):
    missed(Problem(cube(3, 16), TRAP), 1e-17, ResolutionWarning, "round-off in float64", 0.5)
    missed(Problem(cube(3, 16), TRAP), 1e-8, ResolutionWarning, "float32", 0.5, backend=single)


@pytest.mark.slow
def test_a_gas_that_nothing_confines_is_named():
    problem = Problem(cube(2, 64), "-3 * exp(-x^2)", 50)
    assert missed(problem, 1e-8, BoxWarning, "confine").problem is problem


def test_a_potential_that_ends_is_named():
    missed(Problem(Grid((-0.9, 0.9), 32), "-sqrt(1 - x^2)"), 1e-8, BoxWarning, "not finite")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (Problem(cube(6, 32, 2), TRAP, -7), "collapses"),
        (Problem(cube(6, 20, 3), TRAP, -10), "collapses"),
        (Problem(cube(6, 32, 2), TRAP, 10, 1.2), "too fast"),
        (Problem(cube(12, 16, 3), 0, -30, terms=[LeeHuangYang(2500)]), "nothing binds"),
    ],
)
def test_no_ground_state_is_still_an_error(problem, cause):
    with pytest.raises(NoGroundStateError, match=cause) as caught:
        solve_to(problem, 1e-8)
    assert caught.type is NoGroundStateError


def test_a_collapse_that_only_the_grid_feigned():
    problem = Problem(cube(8, 16, 3), TRAP, -6)
    with pytest.raises(NoGroundStateError):
        quietly(problem)
    assert reached(problem, 1e-4, starts=1).energy == approx(1.25527, abs=1e-4)


def test_on_every_backend(backend, single):
    problem = Problem(cube(3, 16, 2), lambda x, y: (x * x + y * y) / 2, 200)
    reached(problem, 1e-8, exact("dense-2d"), backend=backend)
    reached(problem, 1e-4, exact("dense-2d"), backend=single)
