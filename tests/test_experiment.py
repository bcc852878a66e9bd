import numpy as np
import pytest
from helpers import cube
from pytest import approx

from becalm import Experiment, NoGroundStateError, solve

RUBIDIUM = Experiment("Rb87", 1e5, 100.4, (50, 50, 50))


def test_rubidium():
    problem = RUBIDIUM.problem()
    assert RUBIDIUM.length_um == approx(1.525126, abs=1e-6)
    assert RUBIDIUM.energy_hz == 50
    assert problem.beta == approx(4377.629, abs=1e-3)
    assert solve(problem).mu == approx(15.457865, abs=1e-6)


@pytest.mark.parametrize(
    "species", ["87Rb", "rb-87", "Rb 87", "⁸⁷Rb", "rubidium-87", 86.90918053, 1.4431609e-25]
)
def test_spellings_and_masses(species):
    assert Experiment(species, 1e5, 100.4, 50).length_um == approx(RUBIDIUM.length_um, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Rb", 1e5, 100, 50), "Rb85, Rb87"),
        (("Li6", 1e5, 100, 50), "fermion"),
        (("Rb87", -1, 100, 50), "atoms"),
        (("Rb87", 1e5, 100, (50, 50)), "trap_hz"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        Experiment(*arguments)


@pytest.mark.parametrize(
    ("experiment", "dimensions"),
    [
        (Experiment("Na23", 10, 52, (30, 70, 200)), 3),
        (Experiment("Rb87", 1e6, 100, (20, 150, 150)), 3),
        (Experiment("Rb87", 2e3, 100, (400, 400, 8)), 3),
        (Experiment("Li7", 800, -10, (100, 100, 100)), 3),
        (Experiment("Li7", 3000, -3, (10, 700, 700)), 1),
        (Experiment("Rb87", 1e3, 100, (2, 3000, 3000)), 1),
        (Experiment("Cs133", 1e4, 200, (10, 14, 4000)), 2),
        (Experiment("Rb87", 2e3, 100, (10, 10, 1500), rotation_hz=7), 2),
        (Experiment("Rb87", 200, 100, (10, 10, 1500), rotation_hz=-9.3), 2),
        (Experiment("Rb85", 210, -20, (10, 10, 3000)), 2),
    ],
)
def test_the_chosen_grid_raises_no_warning(experiment, dimensions):
    assert solve(experiment.problem(dimensions), starts=1, tol=1e-5).warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize(("trap", "dimensions"), [((10, 12, 2000), 2), ((10, 2000, 2500), 1)])
def test_a_reduction_agrees_with_3d(trap, dimensions):
    experiment = Experiment("Rb87", 20, 100, trap)
    zero_point = sum(trap[dimensions:]) / (2 * trap[0])
    reduced, full = solve(experiment.problem(dimensions)), solve(experiment.problem(), tol=1e-6)
    assert reduced.energies["interaction"] > 0.1
    assert reduced.energy + zero_point == approx(full.energy, abs=0.01 * reduced.energy)


def test_a_reduction_that_is_not_justified_warns():
    with pytest.warns(UserWarning, match="quasi-2D reduction is not justified"):
        assert RUBIDIUM.problem(2, cube(12, 64, 64)).beta == approx(4377.629 / np.sqrt(2 * np.pi))


def test_rotation_beyond_the_trap():
    with pytest.raises(NoGroundStateError, match="rotation"):
        Experiment("Rb87", 1e5, 100, 50, rotation_hz=51).problem()
