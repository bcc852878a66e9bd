"""The grid that an experiment chooses draws no warning, and has little to spare."""

import numpy as np
import pytest
from pytest import approx

from becalm import Experiment, NoGroundStateError, solve

TUBE, FREE_TUBE, SHEET = (20, 3000, 3000), (0, 3000, 3000), (0, 0, 3000)
MAGNETIC = {"dipolar_length_bohr": "species"}
LIQUID = {**MAGNETIC, "fluctuations": True}
PAIR, K_RB = ["Rb87", "Rb87"], ["K41", "Rb87"]
BALANCED = [[50, -55], [-55, 50]]


def rubidium(atoms, trap, potential, rotation=0):
    return Experiment("Rb87", atoms, 100, trap, rotation, potential_hz=potential)


CASES = {
    "lattice": (rubidium(300, TUBE, "20000 * sin(pi * x / 0.532)^2"), 1),
    "fine lattice": (rubidium(1e3, (2, 3000, 3000), "3000 * sin(pi * x / 0.266)^2"), 1),
    "ideal gas in a lattice": (
        Experiment("Rb87", 1, 0, (6, 2e3, 2e3), potential_hz="6710 * sin(3.75 * x + 0.8)^2"),
        1,
    ),
    "shift": (rubidium(1e3, TUBE, "300 * x"), 1),
    "distant well": (rubidium(100, TUBE, "-9000 * exp(-(x - 45)^2 / 8)"), 1),
    "double well": (rubidium(500, FREE_TUBE, "0.1 * (x^2 - 100)^2"), 1),
    "thin barrier": (rubidium(1e3, (5, 3000, 3000), "9000 * exp(-(x - 3)^2 / 0.02)"), 1),
    "beam and gravity": (rubidium(500, FREE_TUBE, "1000 * x - 6e4 * exp(-x^2 / 450)"), 1),
    "ring": (rubidium(2e4, SHEET, "20 * (r - 20)^2"), 2),
    "ideal ring": (rubidium(1, SHEET, "20 * (r - 20)^2"), 2),
    "plug": (rubidium(1e4, (20, 20, 3000), "2000 * exp(-(x - 3)^2 - (y - 4)^2)"), 2),
    "oblique trap": (rubidium(10, (10, 10, 3000), "5 * (x - y)^2"), 2),
    "beyond the centrifugal limit": (rubidium(1e3, (20, 20, 3000), "0.01 * r^4", 22), 2),
    "lattice in 3D": (rubidium(2e4, (60, 80, 80), "3000 * sin(pi * x / 2)^2"), 3),
    "soliton in a lattice": (
        Experiment("Li7", 3e3, -3, (0, 700, 700), potential_hz="500 * sin(x)^2"),
        1,
    ),
    "soliton in 3D": (Experiment("Li7", 3e3, -3, (0, 700, 700)), 3),
    "parting": (Experiment(PAIR, [2e3, 1e3], [[100, 130], [130, 95]], (10, 3000, 3000)), 1),
    "parting sharply": (Experiment(PAIR, [500, 300], [[100, 1300], [1300, 95]], TUBE), 1),
    "a lump within a cloud": (
        Experiment(PAIR, [100, 870], [[100, -83], [-83, 53]], [(25, 2400, 2400), (11, 2400, 2400)]),
        1,
    ),
    "impurity": (Experiment(PAIR, [2e3, 10], [[100, 150], [150, 0]], (10, 3000, 3000)), 1),
    "light and heavy": (
        Experiment(["Cs133", "Li7"], [1e3, 200], [[200, 50], [50, 10]], [TUBE, (60, 2e4, 2e4)]),
        1,
    ),
    "rotating masses": (
        Experiment(K_RB, [500, 500], [[62, 30], [30, 100]], [(30, 30, 4e3), (20, 20, 3e3)], 12),
        2,
    ),
    "flat droplet": (Experiment(["K39"] * 2, [2e5, 2e5], BALANCED, SHEET, fluctuations=True), 2),
    "droplet of two masses": (
        Experiment(K_RB, [2e4, 2.3e4], [[62, -82], [-82, 100.4]], 0, fluctuations=True),
        3,
    ),
    "magnetostriction": (Experiment("Cr52", 5e4, 20, (300, 300, 200), **MAGNETIC), 3),
    "dipolar pancake": (Experiment("Dy164", 2e4, 100, (30, 30, 300), **MAGNETIC), 3),
    "tilted dipoles": (
        Experiment("Dy164", 5e3, 140, (30, 30, 2000), dipole_axis=(1, 0, 1), **MAGNETIC),
        2,
    ),
    "dipolar soliton": (
        Experiment("Dy164", 300, 100, (0, 1e3, 1e3), dipole_axis=(1, 0, 0), **LIQUID),
        1,
    ),
    "dipolar droplet": (Experiment("Dy164", 5e3, 80, 0, **LIQUID), 3),
    "trapped droplet": (Experiment("Er166", 2e4, 50, (150, 150, 20), **LIQUID), 3),
}


def profile(components, axis):
    """The greatest share of its own peak that any component's square has, along an axis."""
    scaled = np.array([abs(each / abs(each).max()) ** 2 for each in components])
    return np.moveaxis(scaled, axis + 1, 0).reshape(scaled.shape[axis + 1], -1).max(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(("experiment", "dimensions"), CASES.values(), ids=CASES)
def test_the_grid_fits(experiment, dimensions):
    state = solve(experiment.problem(dimensions), starts=2, tol=1e-5)
    assert state.warnings == ()
    psi = np.reshape(state.psi, (-1, *state.problem.grid.shape))
    spectrum = np.fft.fftn(psi, axes=range(1, psi.ndim))
    for axis, points in enumerate(state.problem.grid.shape):
        assert np.ptp(np.flatnonzero(profile(psi, axis) > 1e-8)) > points / 2
        assert abs(np.fft.fftfreq(points)[profile(spectrum, axis) > 1e-12]).max() > 0.5 / 3


@pytest.mark.reference
def test_a_supersolid():
    """The reference is for a grid of its own, on which it is 7e-6 above the limit of fine ones."""
    experiment = Experiment(
        164,
        4e4,
        92,
        (110, 90, 30),
        dipolar_length_bohr=132,
        dipole_axis=(1, 0, 0),
        fluctuations=True,
    )
    problem = experiment.problem()
    assert np.prod(problem.grid.shape) < 1.25 * 48 * 48 * 128
    assert solve(problem, starts=2, tol=1e-4).energy == approx(6.02890152, abs=1e-5)


def test_a_gas_between_walls_is_given_a_box_that_holds_them():
    experiment = rubidium(5e3, SHEET, "where(r < 20, 0, inf)")
    ends = abs(np.array(experiment.problem(2).grid.box)) * experiment.length_um
    assert ((ends > 20) & (ends < 25)).all()


@pytest.mark.slow
def test_walls_far_from_the_origin_are_found():
    grid = rubidium(1e5, 0, "where((x - 50)^2 + y^2 + z^2 < 100, 0, inf)").problem().grid
    assert np.array(grid.box) == approx(np.array([(39, 61), (-11, 11), (-11, 11)]), abs=0.9)
    assert max(grid.shape) < 1.2 * min(grid.shape)


@pytest.mark.slow
def test_a_collapse_is_told_on_the_chosen_grid():
    problem = Experiment("Dy164", 2e4, 60, 100, **MAGNETIC).problem()
    with pytest.raises(NoGroundStateError, match="collapses"):
        solve(problem, starts=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "axes"),
    [
        (rubidium(1e3, (0, 50, 50), None), "x"),
        (rubidium(1e3, (50, 0, 0), "100 * sin(y)^2"), "y and z"),
        (rubidium(1e3, (50, 50, 0), "2000 * z"), "z"),
        (rubidium(1e6, 0, "-50 * exp(-r^2 / 9)"), "x, y and z"),
        (rubidium(1e3, 20, "1 + 0 * x", rotation=30), "x and y"),
        (Experiment("Dy164", 100, 100, 0, **LIQUID), "x, y and z"),
        (Experiment("Li7", 1e5, -3, (0, 700, 700)), "x"),
        (Experiment(["K39"] * 2, [4e4, 4e5], BALANCED, 0, fluctuations=True), "x, y and z"),
    ],
)
def test_a_gas_that_nothing_holds_needs_a_grid(experiment, axes):
    with pytest.raises(ValueError, match=f"nothing sets the box along {axes}: .* pass grid"):
        experiment.problem()


@pytest.mark.parametrize("potential", [None, "x^2", "z^2", "sin(z) + sin(sqrt(2) * z)"])
def test_an_axis_that_repeats_with_no_period_needs_a_grid(potential):
    with pytest.raises(ValueError, match=r"no period .* pass grid"):
        rubidium(1e3, (50, 50, 0), potential).problem(repeats="z")
