"""Grids fitted to the cloud: they must change the time of a solve, and nothing else."""

import json
import shutil
from functools import cache

import h5py
import numpy as np
import pytest
from closeness import assert_within
from helpers import TRAP, cube, hamiltonian_of
from pytest import approx

from becalm import RLBFGS, Grid, Problem, get_backend, solve, solve_many
from becalm._basis.basis import Basis
from becalm._basis.resample import resample
from becalm._basis.tails import PowerSpectrum
from becalm._basis.window import Window
from becalm._ground import route
from benchmarks.paper_tables import quietly

ROOMY = Problem(cube(12, 128, 128), TRAP, 100, 0.8)
SEVEN_VORTICES = 3.19037110


def landau_state(grid, omega, centre):
    """The lowest state of a gas that turns with its frame: a Gaussian that travels with it."""
    x, y = grid.coordinates()
    exponent = -omega * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / 2
    psi = np.exp(exponent + 1j * omega * (centre[0] * y - centre[1] * x))
    return (omega / np.pi) ** 0.5 * psi.reshape(1, 1, -1)


def test_a_window_resolves_waves_that_its_points_alone_could_not(backend):
    """The wavenumber is 24 and the grid's highest is 15. The energy in the frame is Ω."""
    grid, omega = Grid([(3, 13), (-5, 5)], (48, 48)), 3.0
    psi = backend.asarray(landau_state(grid, omega, (8, 0)))
    whole = hamiltonian_of(Problem(grid, "9 * r^2", 0, omega), backend)
    energies = []
    for basis in (Window(grid, backend, 1, omega), whole.basis):
        on = whole.on(basis)
        energies.append(basis.read(on.frame_energies(psi, on.linear(psi))[0])[0])
    assert energies[0] == approx(omega, abs=1e-9)
    assert energies[1] > 10 * omega
    assert PowerSpectrum(Window(grid, backend, 1, omega), psi).tail_energy() < 1e-8


def test_a_state_leaves_its_window_exactly(backend):
    window, whole = Grid([(3, 13), (-5, 5)], (56, 56)), Grid([(-2, 18), (-10, 10)], (256, 320))
    psi = backend.asarray(landau_state(window, 3.0, (8, 0.3)))
    carried = resample(psi, Window(window, backend, 1, 3.0), Basis(whole, backend))
    assert_within(carried, landau_state(whole, 3.0, (8, 0.3)), 1e-8)


@pytest.mark.slow
def test_the_search_leaves_out_the_empty_part_of_the_box(backend):
    state = solve(ROOMY, starts=4, backend=backend)
    assert float(state.energy) == approx(SEVEN_VORTICES, abs=1e-8)
    searching = np.isnan(state.history.residual)
    # A GPU keeps to the whole box, and so to its batches.
    assert (state.history.points[searching].max() <= 48**2) == (backend.largest_batch < np.inf)


@pytest.mark.slow
def test_a_cloud_off_the_axis_is_the_centred_one_moved():
    """In a harmonic trap at x = a, the energy falls by a²Ω²/2(1 − Ω²)."""
    state = solve(
        ROOMY.replace(potential="((x - 1)^2 + y^2) / 2", grid=cube(12, 160, 160)), starts=4
    )
    assert state.energy == approx(SEVEN_VORTICES - 0.32 / 0.36, abs=1e-8)


@pytest.mark.slow
def test_each_item_of_a_batch_gets_its_own_windows():
    problems = [ROOMY, ROOMY.replace(omega=0.4)]
    together = solve_many(problems, starts=2)
    for problem, state in zip(problems, together, strict=True):
        assert state.energy == approx(solve(problem, starts=2).energy, abs=1e-12)


def test_a_named_method_stays_on_the_users_grid():
    assert set(solve(ROOMY, RLBFGS(), tol=1e-2).history.points) == {128**2}


@pytest.fixture(scope="module")
def whole_run():
    return solve(ROOMY, starts=8)


@pytest.fixture(scope="module")
def stopped_in(whole_run, tmp_path_factory):
    """The checkpoint of a run that was stopped in a phase, for tests to copy."""
    starts = np.flatnonzero(np.isnan(whole_run.history.residual)) + 1

    @cache
    def checkpoint(phase):
        last = {"fitting": starts[0] - 1, "search": starts[3], "descent": starts[-1] + 5}[phase]
        path = tmp_path_factory.mktemp(phase) / "run.nc"
        quietly(ROOMY, None, starts=8, checkpoint=path, callback=lambda s: s.iteration >= last)
        return path

    return checkpoint


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["fitting", "search", "descent"])
@pytest.mark.parametrize("windows", [True, False])
def test_a_run_resumes_with_its_windows_or_without(
    whole_run, stopped_in, tmp_path, monkeypatch, phase, windows
):
    """A run on several ranks, or on a GPU, has none."""
    shutil.copy(stopped_in(phase), tmp_path)
    if not windows:
        monkeypatch.setattr(type(get_backend()), "largest_batch", np.inf)
        assert not route.windows_pay(hamiltonian_of(ROOMY, get_backend()))
    resumed = solve(ROOMY, starts=8, checkpoint=tmp_path / "run.nc")
    assert resumed.energy == approx(SEVEN_VORTICES, abs=1e-8)
    if windows and phase == "search":
        assert (resumed.psi == whole_run.psi).all()


@pytest.mark.slow
@pytest.mark.parametrize("fit", [[[[0, 999], [0, 8]]] * 2 + [[8, 8]], [1, 2], "wide"])
def test_damaged_windows_are_refused(stopped_in, tmp_path, fit):
    path = shutil.copy(stopped_in("search"), tmp_path)
    with h5py.File(path, "r+") as file:
        marks = file["resume"].attrs
        marks["bookmark"] = json.dumps(json.loads(marks["bookmark"]) | {"fit": fit})
    with pytest.raises(ValueError, match=r"run\.nc"):
        solve(ROOMY, starts=8, checkpoint=path)


@pytest.mark.slow
def test_a_narrow_well_is_not_lost_to_a_fit_to_a_wide_one():
    trap = "0.02 * r^2 + min(((x + 3)^2 + y^2) / 8 + 1, 2 * ((x - 6)^2 + y^2) + 0.1)"
    problem = Problem(cube(10, 128, 128), trap, -5, 0.2)
    narrow = solve(problem, RLBFGS(), initial="exp(-(x - 6)^2 - y^2 + 1.2 * i * y)")
    assert solve(problem).energy == approx(narrow.energy, abs=1e-9)
