"""Each of the richer models with all that the plain ones have: backends, batches, files, SLP."""

import pickle
from functools import cache

import numpy as np
import pytest
from closeness import assert_within
from costs import slow_except
from families import FAMILIES, WITHOUT_SLP, families
from helpers import cube, host
from pytest import approx
from test_batches import assert_each_is_its_lone_solve

import becalm
from becalm import SLP, AdaptiveSLP, Grid, load, save, solve, solve_many
from becalm._backends import numpy_backend
from benchmarks.paper_tables import quietly

each_family = pytest.mark.parametrize("name", FAMILIES)
each_family_at_length = pytest.mark.parametrize(
    "name", slow_except(FAMILIES, "masses", "broken-axisymmetry", "sheet", "cylinder")
)


@cache
def solved(name):
    return solve(FAMILIES[name](2.0, 3.0))


@each_family
def test_every_backend_reaches_the_same_state(backend, name):
    state, expected = solve(solved(name).problem, backend=backend, starts=2), solved(name)
    assert state.converged
    assert float(state.energy) == approx(expected.energy, abs=1e-11)
    assert_within(state.density, expected.density, 1e-6)
    assert sum(map(float, state.energies.values())) == approx(expected.energy, abs=1e-11)
    assert host(becalm.chemical_potential(state.problem, state.psi)).mean() == approx(
        expected.mu.mean(), abs=1e-6
    )


@each_family_at_length
def test_single_precision(single, name):
    state = solve(solved(name).problem, backend=single, starts=1)
    assert float(state.energy) == approx(solved(name).energy, abs=1e-5)


@each_family_at_length
def test_a_batch_ends_as_its_items_would_alone(backend, name):
    problems, steps = [FAMILIES[name](*each) for each in ((2.0, 3.0), (2.2, 2.9))], []
    assert_each_is_its_lone_solve(problems, starts=1, backend=backend, tol=1e-5)
    solve_many(problems, starts=1, backend=backend, callback=lambda step: steps.append(step.item))
    assert steps[:2] == [0, 1]


@each_family_at_length
def test_a_file_keeps_the_whole_problem(name, tmp_path):
    save(state := solved(name), tmp_path / "state.nc")
    loaded = pickle.loads(pickle.dumps(load(tmp_path / "state.nc")))
    assert loaded.problem.grid == state.problem.grid
    for key in ("psi", "mu", "rms", "populations", "error"):
        assert np.array_equal(getattr(loaded, key), getattr(state, key))
    if name not in ("local-fields", "sphere"):  # whose own terms come back without their code
        assert becalm.energy(loaded.problem, loaded.psi) == approx(state.energy, abs=1e-13)
        assert solve(loaded.problem).energy == approx(state.energy, abs=1e-11)


@each_family_at_length
def test_a_checkpoint_resumes_its_own_problem_and_no_other(name, tmp_path):
    problem, path = solved(name).problem, tmp_path / "checkpoint.nc"
    quietly(problem, None, checkpoint=path, max_iterations=4)
    with pytest.raises(ValueError, match="another problem"):
        solve(FAMILIES[name](2.0, 3.1), checkpoint=path)
    assert solve(problem, checkpoint=path).energy == approx(solved(name).energy, abs=1e-11)


@each_family_at_length
def test_error_covers_a_poor_grid_and_accuracy_mends_it(name):
    problem = solved(name).problem
    box = [(0.6 * lo, 0.6 * hi) for lo, hi in problem.grid.box]
    box[1:] = problem.grid.box[1:] if problem.repeats else box[1:]
    poor = problem.replace(grid=problem.grid._resized(box, [n // 2 for n in problem.grid.shape]))
    exact, rough = solve(problem, accuracy=1e-10), quietly(poor, None)
    assert abs(rough.energy - exact.energy) < rough.error < 300 * abs(rough.energy - exact.energy)
    assert abs(solved(name).energy - exact.energy) <= solved(name).error + exact.error
    mended = solve(poor, accuracy=1e-7)
    assert abs(mended.energy - exact.energy) <= mended.error + exact.error < 1e-6


@pytest.mark.parametrize(
    "name", slow_except([name for name in FAMILIES if name not in WITHOUT_SLP], "masses", "disc")
)
def test_slp_never_raises_its_energy_and_errs_as_tau_squared(name):
    problem, errors = solved(name).problem, []
    for tau in (0.04, 0.02):
        state = solve(problem, SLP(tau), tol=1e-5)
        assert np.diff(state.history.relaxed_energy).max() < 1e-12
        errors.append(solved(name).energy - state.history.relaxed_energy[-1])
    assert errors[0] / errors[1] == approx(4, rel=0.1)


@pytest.mark.parametrize("name", WITHOUT_SLP)
def test_slp_is_refused_where_nothing_bounds_its_energy(name):
    with pytest.raises(ValueError, match=r"SLP.* with (SpinOrbit|VectorPotential)"):
        solve(solved(name).problem, AdaptiveSLP(0.1, 0.01))


@each_family_at_length
def test_fields_follow_the_blocks_of_a_large_grid(name, monkeypatch):
    expected = solved(name)
    monkeypatch.setattr(numpy_backend, "_BLOCK", expected.problem.grid.weights.size // 3)
    assert solve(expected.problem, starts=1).energy == approx(expected.energy, abs=1e-11)


@pytest.mark.parametrize("name", ["masses", "matrix-of-fields", "rabi-fields", "magnetised"])
def test_coarser_grids_lead_to_the_same_state(name):
    state = solve(families(cube(8, 4096))[name](2.0, 3.0))
    assert state.history.points.min() < 4096
    assert state.energy == approx(solved(name).energy, abs=1e-9)


@pytest.mark.parametrize("name", ["spin-2", "rashba", "disc", "cylinder"])
def test_plots_name_their_axes_and_components(name):
    from matplotlib import pyplot

    figure, problem = becalm.plot(solved(name)), solved(name).problem
    first = figure.axes[0]
    assert first.get_xlabel() == ("r" if problem.grid == Grid.radial(7, 32, winding=1) else "x")
    if problem.spin:
        assert [text.get_text() for text in first.get_legend().texts][::2] == [
            "m = +2",
            "m = 0",
            "m = -2",
        ]
    pyplot.close(figure)
