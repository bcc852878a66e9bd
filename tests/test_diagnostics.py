"""Doubtful answers warn, missing ones raise, and healthy ones are silent."""

import ast
import re

import numpy as np
import pytest
from costs import slow
from helpers import LATTICE, TRAP, cube
from pytest import approx

from becalm import (
    RLBFGS,
    SLP,
    BoxWarning,
    ConvergenceWarning,
    Dipolar,
    Grid,
    LeeHuangYang,
    NoGroundStateError,
    PowerLaw,
    Problem,
    ResolutionWarning,
    solve,
)
from benchmarks.paper_tables import example3, quietly

EXAMPLE = Problem(cube(8, 128, 128), TRAP, 300)


def suggested(warning, name):
    return ast.literal_eval(re.search(rf"{name}=(\[.*?\]|\(.*?\))", str(warning.message))[1])


@pytest.mark.parametrize("method", [None, RLBFGS(), SLP(0.01)], ids=repr)
def test_a_cloud_cut_by_its_box_and_the_remedy(backend, method):
    problem = Problem(cube(5, 64, 64), TRAP, 2000)
    with pytest.warns(BoxWarning, match=r"e-01 of the peak") as caught:
        assert solve(problem, method, backend=backend, tol=1e-4).converged
    assert suggested(caught[0], "box") == [(-7.5, 7.5)] * 2
    assert suggested(caught[0], "shape") == (96, 96)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(cube(8, 128), LATTICE, 250),
        Problem(cube(8, 32), LATTICE, 500),
        Problem(Grid((-3, 12), 128), TRAP, 30),
        Problem(cube(5, 128), "abs(x)", 40),
        Problem(cube(6, 128), "-0.6 * exp(-x^2)"),
        Problem(cube(4, 128), 0, -2),
        Problem(cube(8, 64, 64), "10 * sin(pi * x / 4)^2 + y^2 / 20", 300),
        Problem(cube(6, 64), [TRAP, "x^2 / 50"], [[5, 1], [1, 5]]),
    ],
)
def test_other_clouds_cut_by_their_boxes(problem):
    assert BoxWarning in map(type, quietly(problem, None).warnings)


@pytest.mark.slow
def test_the_papers_example_3_does_not_fit_at_high_speed():
    with pytest.warns(BoxWarning):
        solve(example3(0.9)[0], starts=1, tol=1e-2)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(cube(3, 16, 17), 2, 40),
        Problem(cube(3, 32), 0, -0.5),
        Problem(cube(8, 128), "10 * sin(pi * x / 4)^2", 50),
        Problem(cube(8, 128), "30 * sin(pi * (x - 0.7) / 16)^2", 200),
        Problem(cube(8, 128), "5 * cos(pi * x / 4 + 1)", 5),
        Problem(cube(8, 256), "5 * sin(2.1 * x)^2 + sin(3.3 * x)^2", 50),
        Problem(cube(8, 128), "3 * exp(-x^2)", 100),
        Problem(cube(8, 128), "-3 * exp(-x^2)", 100),
        Problem(cube(8, 64, 64), "10 * sin(pi * x / 4)^2 + y^2", 50),
        Problem(cube(8, 16, 64), "y^2", 50),
        Problem(Grid([(-3, 3)] * 2, (48, 48), ["dirichlet", "neumann"]), TRAP, 200),
        Problem(cube(2, 32), 0, -3, terms=[PowerLaw(40, 4)]),
    ],
)
def test_gases_that_fill_their_box_by_right(problem):
    assert solve(problem).warnings == ()


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Problem(cube(16, 32), LATTICE, 250), {}),
        slow(Problem(cube(16, 48, 48), TRAP, 500, 0.7), {"starts": 2}),
        (Problem(cube(8, 64), TRAP, -1e3), {}),  # in 1D, attraction never collapses
        (Problem(cube(6, 16, 16, 16), TRAP, -60, terms=[LeeHuangYang(8)]), {"starts": 1}),
    ],
)
def test_a_coarse_grid(backend, problem, options):
    with pytest.warns(ResolutionWarning, match="Try shape") as caught:
        solve(problem, backend=backend, **options)
    assert len(caught) == 1


def test_only_the_coarse_axis_is_refined_and_that_is_enough():
    problem = EXAMPLE.replace(grid=cube(8, 64, 18))
    with pytest.warns(ResolutionWarning, match="along y") as caught:
        solve(problem)
    state = solve(problem.replace(grid=cube(8, *suggested(caught[0], "shape"))))
    assert state.energy == approx(6.637780708129, abs=1e-6)


@pytest.mark.parametrize("method", [None, RLBFGS(), SLP(0.01)], ids=repr)
@pytest.mark.parametrize(
    "problem",
    [
        Problem(cube(6, 64, 64), TRAP, -10),
        Problem(cube(6, 64, 64), TRAP, -5.9),
        Problem(cube(6, 32, 32, 32), TRAP, -12),
        slow(Problem(cube(5, 24, 24, 24), TRAP, 10, terms=[Dipolar(80)])),
        Problem(cube(6, 48, 48), TRAP, [[1, -30], [-30, 1]]),
        Problem(cube(6, 128), TRAP, 1, terms=[PowerLaw(-40, 6)]),
    ],
)
def test_collapse(problem, method):
    with pytest.raises(NoGroundStateError, match="collapse"):
        solve(problem, method)


@pytest.mark.parametrize(
    ("potential", "omega"),
    [
        (TRAP, 1.05),
        (TRAP, -1.0),
        ("x^2 / 2 + y^2", 1.01),
        ("(x + y)^2 / 4 + (x - y)^2", 1.1),
        ("((x - 2)^2 + y^2) / 2", 1.05),
        (0, 0.3),
    ],
)
def test_rotation_that_is_too_fast(backend, potential, omega):
    with pytest.raises(NoGroundStateError, match="rotation"):
        solve(
            Problem(cube(8, 64, 64), potential, 100, omega), backend=backend, callback=pytest.fail
        )


def test_too_few_atoms_for_a_droplet():
    with pytest.raises(NoGroundStateError, match="nothing binds"):
        solve(Problem(cube(14, 32, 32, 32), 0, -100, terms=[LeeHuangYang(2500)]))


@pytest.mark.parametrize("omega", [0, 0.4])
def test_the_iteration_cap(backend, omega):
    problem = EXAMPLE.replace(omega=omega)
    state = quietly(problem, None, max_iterations=3, backend=backend)
    assert (state.converged, state.iterations, tuple(state.psi.shape)) == (False, 3, (128, 128))
    assert "max_iterations" in str(state.warnings[0])
    assert float(state.energy) < float(quietly(problem, None, max_iterations=0).energy)


@pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)
@pytest.mark.parametrize(("precision", "tol"), [("backend", 1e-17), ("single", 1e-8)])
def test_round_off_is_noticed_promptly(place, request, precision, tol, method):
    chosen = request.getfixturevalue(precision)
    with pytest.warns(ConvergenceWarning, match="round-off"):
        state = solve(EXAMPLE, method, tol=tol, backend=chosen)
    assert not state.converged
    assert state.iterations < 100
    assert float(state.residual) < 1e4 * chosen.eps


def test_a_grid_that_cannot_fit_is_refused_before_allocating(backend):
    with pytest.raises(MemoryError, match=r"needs about .* GiB.* is available"):
        solve(Problem(cube(8, 8192, 8192, 8192), pytest.fail), backend=backend)


def test_values_that_are_not_finite_are_found_on_any_device(backend):
    values = np.zeros(32)
    values[7] = np.nan
    with pytest.raises(ValueError, match=r"potential must be finite.*\(7,\)"):
        solve(Problem(cube(8, 32), backend.asarray(values)))


@pytest.mark.parametrize("wall", ["inf", "1e8"])
@pytest.mark.parametrize("shape", [(64,), (32, 32)])
def test_walls_on_the_edge_of_the_box_do_not_vanish_silently(backend, wall, shape):
    with pytest.warns(BoxWarning, match="walls at or just beyond the edge of the box along x,"):
        solve(Problem(cube(1, *shape), f"{wall} * (abs(x) > 1)"), backend=backend)


def test_a_weakly_bound_cloud_that_is_far_wider_than_its_box_warns():
    with pytest.warns(BoxWarning, match="does not fit"):
        solve(Problem(cube(8, 64), "-0.05 * exp(-x^2)"))
