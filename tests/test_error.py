"""The estimate of the error, against exact energies and those of ample grids."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from helpers import MODELS, TRAP, host

import becalm
from becalm import SLP, Grid, NoGroundStateError, Problem
from becalm._api.pipeline.jobs import prepare
from benchmarks import paper_tables
from benchmarks.known import KNOWN, UNCERTAINTY, cube, energy_scale

DENSE = KNOWN["dense-2d"]


def quietly(problem, method=None, **options):
    return paper_tables.quietly(problem, method, **options)


@pytest.fixture
def solves(monkeypatch):
    """The points of each solve that `error` or `accuracy` runs."""
    sizes = []

    def counting(problem, *arguments):
        sizes.append(math.prod(problem.grid.shape))
        return prepare(problem, *arguments)

    monkeypatch.setattr("becalm._api.accuracy.prepare", counting)
    return sizes


def search_effort(problem):
    return 4 if problem.omega else 1


@cache
def exact(name):
    known = KNOWN[name]
    if known.energy is not None:
        return known.energy
    # Under rotation the search runs on the last of the smaller grids, where it is cheap.
    start = quietly(known.on(known.grids[-1]), starts=4) if known.problem.omega else None
    return float(quietly(known.problem, initial=start).energy)


@cache
def measured(name):
    """The true error and its estimate on each grid, as shares of the energy scale."""
    rows = []
    for choice in KNOWN[name].grids:
        problem = KNOWN[name].on(choice)
        state = quietly(problem, starts=search_effort(problem))
        scale = energy_scale(state)
        rows.append((abs(state.energy - exact(name)) / scale, state.error / scale))
    return rows


def assert_honest(state, energy, within=100):
    true, error = abs(float(host(state.energy)) - energy), state.error
    assert type(error) is float
    assert true <= error <= max(within * true, 1e-8 * energy_scale(state))


@pytest.mark.reference
@pytest.mark.parametrize("name", KNOWN)
def test_it_is_never_below_the_true_error(name):
    for true, error in measured(name):
        assert error + UNCERTAINTY >= true


@pytest.mark.reference
def test_it_is_tight_in_nine_cases_of_ten():
    rows = [row for name in KNOWN for row in measured(name)]
    assert len(KNOWN) >= 30
    assert np.mean([error <= max(100 * true, 1e-8) for true, error in rows]) >= 0.9


@pytest.mark.reference
def test_the_ample_grids_agree_with_an_independent_solver():
    computed = {"aliased-lattice": 86.92992442, "narrow-well": -116.73183, "vortices": 3.1903711}
    for name, energy in computed.items():
        assert exact(name) == pytest.approx(energy, rel=1e-8)


@pytest.mark.parametrize("height", [5, 300, 1e6])
def test_a_step_anywhere_in_its_cell(height):
    from scipy.optimize import brentq

    for half in np.linspace(1, 1.125, 7):
        limit = min(math.pi / 2 / half - 1e-12, math.sqrt(2 * height))
        k = brentq(lambda k, a=half: k * math.tan(k * a) - abs(2 * height - k * k) ** 0.5, 0, limit)
        problem = Problem(cube(4, 64), f"{height} * (abs(x - 0.03) > {half})")
        state = quietly(problem)
        assert_honest(state, k * k / 2, within=math.inf)
        as_array = problem.replace(potential=height * (abs(problem.grid.axes[0] - 0.03) > half))
        assert_honest(quietly(as_array), k * k / 2, within=math.inf)


def test_a_narrow_barrier_beside_a_broad_well_that_is_barely_resolved():
    trap = "0.08 * x^4 - 0.56 / sqrt((x + 0.94)^2 + 0.033) + 2 * exp(-((x - 2.04) / 0.01)^2)"
    energy = quietly(Problem(cube(6, 4096), trap)).energy
    assert_honest(quietly(Problem(cube(6, 192), trap)), energy)


def test_a_potential_that_vanishes_at_every_point_and_on_average():
    problem = Problem(cube(8, 64), "x^2 / 2 + 30 * x * sin(8 * pi * x)")
    energy = quietly(problem.replace(grid=cube(16, 2048))).energy
    assert_honest(quietly(problem), energy, within=math.inf)


def test_a_deeper_well_outside_the_box():
    problem = Problem(cube(6, 64), "min(x^2 / 2, (x - 13)^2 / 2 - 1)")
    assert_honest(quietly(problem), -0.5)


def test_a_trap_on_a_slope_is_judged_as_the_metastable_state_that_it_holds():
    assert quietly(Problem(cube(4, 64), "-30 * exp(-x^2 / 4) + 2 * x", 5)).error < 1e-8


@pytest.mark.parametrize("potential", [0, "9 * sin(pi * x)^2", "5 * exp(-4 * x^2)"])
def test_a_period_that_the_gas_fills_by_right_has_no_box_error(potential):
    assert quietly(Problem(cube(4, 128), potential, 5)).error < 1e-8


@pytest.mark.parametrize("length", [1e-6, 1e-2, 1e6])
@pytest.mark.parametrize("name", ["aliased-lattice", "narrow-well", "off-centre"])
def test_it_is_free_of_units(name, length):
    problem = KNOWN[name].on(KNOWN[name].grids[1])
    ((lo, hi),) = problem.grid.box
    formula = problem.potential.replace("exp", "EXP").replace("x", f"(x / {length})").lower()
    scaled = Problem(
        Grid((lo * length, hi * length), problem.grid.shape),
        f"({formula}) / {length}^2",
        problem.beta / length,
    )
    assert_honest(quietly(scaled), exact(name) / length**2)


def test_an_offset_in_the_potential():
    problem = Problem(cube(3, 64), TRAP + " + 1e9")
    assert_honest(quietly(problem), 1e9 + 0.5)


@pytest.mark.parametrize(
    "options",
    [{"max_iterations": 0}, {"max_iterations": 4}, {"tol": 1e-2}, {"method": SLP(0.1)}],
    ids=str,
)
def test_the_residual_counts(options):
    assert_honest(quietly(DENSE.on((8, 48)), **options), DENSE.energy)


def test_a_soft_mode_that_a_loose_tolerance_leaves_unsettled():
    problem = Problem(cube(8, 128), "(x^2 - 16)^2 / 16 + 1e-5 * x")
    state = quietly(problem, initial="exp(-(abs(x) - 4)^2)", tol=1e-3)
    assert_honest(state, quietly(problem, tol=1e-10).energy)


@pytest.mark.parametrize("name", ["ideal", "dense", "example-1", "lattice-ring", "tilted-neumann"])
def test_a_potential_given_as_an_array(name):
    for choice in KNOWN[name].grids[1:]:
        problem = KNOWN[name].on(choice)
        values = quietly(problem, max_iterations=0)._origin.potential[0, 0]
        state = quietly(problem.replace(potential=values))
        assert state.error + UNCERTAINTY >= abs(state.energy - exact(name))


def test_a_smooth_array_on_an_ample_grid_has_a_negligible_error():
    (x,) = (grid := cube(8, 128)).axes
    assert quietly(Problem(grid, x * x / 2 + np.sin(x) ** 2, 10)).error < 1e-8


def test_functions_that_cannot_be_asked_elsewhere():
    (x,) = (grid := cube(4, 32)).axes
    strength = [0.5]

    def bounded(x):
        if abs(x).max() > 4:
            raise ValueError("outside the table")
        return x * x / 2

    for potential in (lambda _: x * x / 2, bounded, lambda x: strength[0] * x * x):
        state = quietly(Problem(grid, potential))
        strength[0] += 1 if potential.__code__.co_freevars == ("strength",) else 0
        true, error = abs(state.energy - 0.5), state.error
        assert true <= error < 100 * true


@pytest.mark.slow
def test_a_loaded_state_whose_own_term_has_no_code(tmp_path):
    problem = MODELS["own-terms"]
    energy = quietly(problem.replace(grid=cube(12, 256))).energy
    # The last box holds the range of the pair term, of which nothing can be known without its code.
    for grid in (cube(4, 32), cube(8, 20), cube(10, 80)):
        path = tmp_path / f"{grid.shape[0]}.nc"  # a checkpoint, which does not keep the error
        quietly(problem.replace(grid=grid), checkpoint=path)
        assert_honest(becalm.load(path), energy, within=1e4)


def failing(kind):
    def fail(*_):
        raise kind

    return fail


def test_a_probe_that_fails(monkeypatch):
    first, second = (quietly(DENSE.on((4.5, 32))) for _ in range(2))
    monkeypatch.setattr("becalm._api.accuracy.prepare", failing(NoGroundStateError))
    assert first.error == math.inf
    monkeypatch.setattr("becalm._api.accuracy.prepare", failing(MemoryError))
    assert abs(second.energy - DENSE.energy) < second.error < math.inf


def test_an_ample_grid_needs_no_probe_and_a_poor_one_few_and_small(solves):
    assert quietly(KNOWN["dense-3d"].on((7, 40))).error < 1e-7
    assert not solves
    assert quietly(KNOWN["dense-3d"].on((4, 32))).error > 1e-7
    assert 0 < sum(solves) <= 5 * 32**3


def test_it_is_worked_out_once_and_only_when_asked_for(solves):
    state = quietly(DENSE.on((4, 32)))
    repr(state)
    twin = pickle.loads(pickle.dumps(state))
    assert not solves
    assert twin.error == state.error > 0
    solves.clear()
    assert pickle.loads(pickle.dumps(state)).error == state.error
    assert not solves


@pytest.mark.filterwarnings("ignore::becalm.BoxWarning")
def test_results_of_a_batch_and_of_a_sweep():
    problem = KNOWN["ideal"].on((3, 32))
    batch = becalm.solve_many([problem, problem.replace(potential="x^2 / 8")])
    with ThreadPoolExecutor(1) as pool:
        swept = becalm.sweep(problem, {"potential": [TRAP, lambda x: x * x / 8]}, executor=pool)
    for state, energy in zip(batch + swept, [0.5, 0.25] * 2, strict=True):
        assert_honest(state, energy)


@pytest.mark.parametrize("given", ["formula", "array"])
def test_infinite_walls(given):
    for count in (24, 45, 96):
        problem = Problem(cube(1.5, count, 2), "inf * (r > 1)")
        if given == "array":
            outside = np.hypot(*problem.grid.coordinates()) > 1
            problem = problem.replace(potential=np.where(outside, np.inf, 0))
        assert_honest(quietly(problem), 2.8915929815, within=math.inf)


@pytest.mark.parametrize(
    ("name", "choice"),
    [
        ("narrow-well", (8, 64)),
        ("rabi", (3, 64)),
        ("channel", (8, 12)),
        ("rotating-ideal", (2, 16)),
    ],
)
def test_on_every_backend(name, choice, backend, single):
    for each in (backend, single):
        assert_honest(quietly(KNOWN[name].on(choice), backend=each, starts=1), exact(name))


def test_single_precision_owns_up_to_its_round_off(single):
    state = quietly(DENSE.on((8, 64)), backend=single)
    assert abs(float(host(state.energy)) - DENSE.energy) <= state.error < 1e-4


def test_no_graph_is_recorded(torch):
    stiffness, beta = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.5, 9.0))
    state = quietly(Problem(cube(3, 32), lambda x: stiffness * x * x, beta))
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda packed: packed):
        assert 0 < state.error < 1
    assert not saved


def test_an_unresolved_function_that_has_changed_since_gives_no_estimate():
    stiffness = [0.5]

    def lattice(x):
        return stiffness[0] * x * x + 200 * np.sin(4 * np.pi * x) ** 2

    early, late = (quietly(Problem(cube(8, 64), lattice, 10)) for _ in range(2))
    assert abs(early.energy - 86.92992442) < early.error < math.inf
    stiffness[0] = 0.6
    assert late.error == math.inf
