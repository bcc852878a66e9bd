"""States that look sound on their grid, and are not."""

import numpy as np
import pytest
from helpers import LATTICE, TRAP, cube
from pytest import approx

from becalm import SLP, BoxWarning, Grid, Problem, ResolutionWarning, find_vortices, solve
from benchmarks.paper_tables import quietly

WELL = "exp(-((x - {}) / 0.03)^2)"


@pytest.mark.parametrize(
    "problem",
    [
        Problem(cube(8, 64), TRAP + " + 200 * sin(4 * pi * x)^2", 10),
        Problem(cube(8, 64), TRAP + " + 5 * sin(8 * pi * x)", 10),  # with a mean of 0 in each cell
        Problem(cube(8, 64), TRAP + " + 2 * cos(7.7 * pi * x)", 10),  # which looks like a long wave
        Problem(cube(8, 64), TRAP + " - 400 * " + WELL.format(2.125)),
        Problem(cube(8, 64), TRAP + " - 400 * " + WELL.format(6.125)),  # far from the cloud
        Problem(cube(8, 64), TRAP + " + 40 * " + WELL.format(0.125), 5),
        Problem(cube(8, 64), TRAP + " + inf * (abs(x - 0.125) < 0.02)", 5),
        Problem(
            cube(8, 64),
            [np.linspace(-8, 8, 64, False) ** 2, TRAP + " + sin(4 * pi * x)^2"],
            np.eye(2),
        ),
        Problem(cube(8, 64, 64), TRAP + " - 4e3 * exp(-((x - 5.125)^2 + (y - 0.125)^2) / 0.03^2)"),
        Problem(cube(8, 32, 32, 32), TRAP + " + 20 * sin(2 * pi * z)^2", 10),
    ],
)
def test_a_potential_that_hides_between_the_points(backend, problem):
    with pytest.warns(ResolutionWarning, match="between its points"):
        solve(problem, backend=backend)


def test_a_function_is_sampled_too_unless_it_is_tied_to_its_grid():
    grid = cube(8, 64)
    with pytest.warns(ResolutionWarning, match="between its points"):
        solve(Problem(grid, lambda x: x * x / 2 + np.sin(4 * np.pi * x) ** 2), SLP(0.01))
    values = grid.axes[0] ** 2
    assert solve(Problem(grid, lambda x: values + x * x)).energy == approx(1)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(cube(16, 192), LATTICE, 250),
        Problem(cube(8, 64), TRAP + " + 0.02 * cos(9 * x)", 10),  # near the grid's shortest wave
        Problem(cube(8, 64), TRAP + " + 1e6 * (abs(x) > 7)"),
        Problem(cube(8, 64), "x^2 / 2 + 40 * " + WELL.format(6.125)),  # where there is no gas
        Problem(cube(8, 96), "x^8 / 100", 10),
        Problem(cube(12, 96, 96), "2 * (r - 6)^2", 300),
    ],
)
def test_what_the_grid_misses_does_not_always_matter(problem):
    assert solve(problem).warnings == ()


@pytest.mark.parametrize(
    "problem",
    [
        Problem(cube(6, 128), [TRAP, "-0.6 * exp(-x^2)"], [[5, 0], [0, 0]]),
        Problem(cube(6, 128), ["-0.6 * exp(-x^2)", TRAP + " - 9"], [[0, 0], [0, 5]]),
        # A bath lifts the second gas's μ above its trap's rim, and it is bound all the same.
        Problem(
            cube(6, 128), [0, "-0.6 * exp(-x^2)"], [[400, 20], [20, 1]], populations=(0.99, 0.01)
        ),
    ],
)
def test_each_component_is_judged_by_its_own_mu(problem):
    with pytest.warns(BoxWarning, match="does not fit"):
        solve(problem)


def test_a_few_atoms_that_the_grid_does_not_resolve():
    problem = Problem(cube(8, 64), [TRAP, "300 * x^2"], np.eye(2), populations=(1 - 1e-6, 1e-6))
    with pytest.warns(ResolutionWarning):
        solve(problem)


@pytest.mark.slow
def test_a_ring_has_one_vortex_with_the_whole_winding():
    state = solve(Problem(cube(12, 128, 128), "2 * (r - 6)^2", 300, 0.3))
    assert state.energy == approx(1.17937926, abs=1e-8)  # the lowest known
    assert find_vortices(state) == approx(np.array([[0, 0, 11]]), abs=1e-6)


@pytest.mark.parametrize("wall", ["inf", "1e5"])
def test_holes_and_cores_side_by_side(backend, wall):
    grid = cube(6, 96, 96)
    z = np.add.outer(grid.axes[0], 1j * grid.axes[1])
    start = np.exp(3j * np.angle(z + 2) - 2j * np.angle(z - 2 - 2j)) * np.tanh(
        2 * abs(z - 1.03 + 2.04j)
    )
    start = start * np.exp(1j * np.angle(z - 1.03 + 2.04j))
    holes = [
        "((x + 2)^2 + y^2 < 2)",
        "((x - 2)^2 + (y - 2)^2 < 1)",
        "((x + 1)^2 + (y - 3.5)^2 < 0.5)",
    ]
    problem = Problem(grid, f"{wall} * ({' + '.join(holes)} + (r > 5.5))", 500)
    shape = abs(quietly(problem, None, tol=1e-3).psi)
    state = quietly(problem, SLP(0.1), initial=shape * start, max_iterations=0, backend=backend)
    expected = [[-2, 0, 3], [1.03, -2.04, 1], [2, 2, -2]]
    assert find_vortices(state) == approx(np.array(expected), abs=0.06)


@pytest.mark.parametrize(
    ("box", "omega", "place"),
    [
        ([(0, 15), (0, 15)], 0.3, "at the box's corner"),
        ([(0, 15), (0, 15)], 0.7, "at the box's corner"),
        ([(0, 15), (-7.5, 7.5)], 0.3, "on the box's edge"),
        ([(2, 17), (2, 17)], 0.3, "outside the box"),
    ],
)
def test_an_axis_of_rotation_that_is_not_in_the_box(box, omega, place):
    x, y = np.mean(box, axis=1)
    problem = Problem(Grid(box, (48, 48)), f"((x - {x})^2 + (y - {y})^2) / 2", 50, omega)
    (warning,) = quietly(problem, None, starts=1, tol=1e-3).warnings
    assert f"x = y = 0, is {place}" in str(warning)
