import math
from pathlib import Path

import h5py
import numpy as np
import pytest
from given_motions import start, trajectory_of
from numpy.testing import assert_array_equal
from pytest import approx

import becalm
from becalm import Grid
from becalm._files.trajectories import Extra, opened_trajectory, read_progress, write_trajectory
from becalm._trajectory import SERIES

LINE, PLANE = Grid((-8, 8), 24), Grid([(-7, 7), (-7, 7)], (12, 16))
PROBLEMS = {
    "line": becalm.Problem(LINE, LINE.axes[0] ** 2, 10 + np.cos(LINE.axes[0])),
    "mixture": becalm.Problem(PLANE, "r^2 / 2", [[10, 3], [3, 8]]),
    "mixture of one": becalm.Problem(LINE, "r^2 / 2", [[10]]),
    "spinor": becalm.Problem(LINE, "x^2 / 2", 10, spin=1),
    "sphere": becalm.Problem(Grid.radial(7, 12, dimensions=3), "r^2 / 2", 10),
    "cylinder": becalm.Problem(Grid.cylindrical(7, (-7, 7), (10, 12), winding=1), "r^2 / 2", 10),
    "experiment": becalm.Experiment("Rb87", 1e3, 100, (2, 3000, 3000)).problem(1),
}


def arbitrary(name, backend=None, times=(0, 0.1, 0.7), **changes):
    state = start(PROBLEMS[name], backend)
    real, imaginary = np.random.default_rng(0).normal(size=(2, len(times), *state.psi.shape))
    warnings = (becalm.BoxWarning("the gas reached the edge at t = 0.7"),)
    return trajectory_of(state, times, real + 1j * imaginary, warnings=warnings, **changes)


def assert_same(loaded, trajectory):
    ours, theirs = (each._origin.basis.backend.to_host for each in (loaded, trajectory))
    assert (loaded.frames is None) == (trajectory.frames is None)
    for name in ("times", "psi", *SERIES, *["frames"] * (trajectory.frames is not None)):
        assert_array_equal(
            ours(getattr(loaded, name)), theirs(getattr(trajectory, name)), name, strict=True
        )
    for name in ("error", "steps", "warnings"):
        assert repr(getattr(loaded, name)) == repr(getattr(trajectory, name))
    assert loaded._origin.options == trajectory._origin.options
    assert loaded.problem.grid == trajectory.problem.grid
    assert_array_equal(ours(loaded._origin.potential), theirs(trajectory._origin.potential))
    assert loaded._origin.fields.keys() == trajectory._origin.fields.keys()


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_trajectory_comes_back_whole(name, backend, tmp_path):
    trajectory = arbitrary(name, backend)
    becalm.save(trajectory, tmp_path / "run.nc")
    loaded = becalm.load(tmp_path / "run.nc", backend=backend)
    assert_same(loaded, trajectory)
    assert (type(loaded.frames), loaded.psi.device) == (type(trajectory.psi), trajectory.psi.device)


def test_one_time_in_single_precision_with_no_frames_and_no_error(single, tmp_path):
    trajectory = arbitrary("mixture", single, times=[0], keep=False, error=math.nan)
    becalm.save(trajectory, tmp_path / "run.nc")
    assert_same(becalm.load(tmp_path / "run.nc"), trajectory)


def test_frames_can_stay_in_their_file(backend, tmp_path):
    trajectory = arbitrary("mixture", backend)
    becalm.save(trajectory, tmp_path / "run.nc")
    with opened_trajectory(tmp_path / "run.nc", backend) as opened:
        write_trajectory(opened, tmp_path / "copy.nc")
    assert_same(becalm.load(tmp_path / "copy.nc"), trajectory)


@pytest.mark.parametrize("name", ["line", "mixture"])
def test_a_checkpoint_keeps_its_facts_and_states_exactly(name, backend, tmp_path):
    trajectory = arbitrary(name, backend)
    shape = (1, trajectory._origin.basis.components, -1)
    states = {k: backend.reshape(trajectory.frames[n, ...], shape) for n, k in enumerate("/ψ")}
    facts = {"t": 0.1 + 0.2, "limits": [math.inf, math.nan, None], "count": 3}
    write_trajectory(trajectory, tmp_path / "run.nc", Extra(facts, states))
    loaded, extra = read_progress(tmp_path / "run.nc", backend)
    assert_same(loaded, trajectory)
    assert (repr(extra.facts), list(extra.fields)) == (repr(facts), list(states))
    for key, state in states.items():
        assert_array_equal(backend.to_host(extra.fields[key]), backend.to_host(state), strict=True)


def test_a_stored_file_has_the_motion_of_a_dragged_oscillator():
    stored = becalm.load(Path(__file__).parent / "data" / "version3-trajectory.nc")
    t, (x,) = stored.times[:, None], stored.problem.grid.axes
    assert stored.problem.potential == "(x - t)^2 / 2"
    assert stored.centre == approx(t - np.sin(t), abs=1e-6)
    exact = np.exp(-((x - t + np.sin(t)) ** 2) / 2) / np.pi**0.25
    assert abs(stored.frames) == approx(exact, abs=1e-6)


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    becalm.save(arbitrary("experiment"), path := tmp_path_factory.mktemp("saved") / "run.nc")
    return path.read_bytes()


@pytest.fixture
def path(content, tmp_path):
    (tmp_path / "run.nc").write_bytes(content)
    return tmp_path / "run.nc"


def test_xarray_has_a_time_axis_with_units(path):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(path) as run:
        assert run.frames_imag.dims == ("time", "x")
        assert (run.rms.dims, run.populations.dims) == (("time", "axis"), ("time", "component"))
        assert run.energy.sel(time=0.1) == becalm.load(path).energy[1]
        size, unit = run.time.units.split()
        assert (float(size), unit) == (approx(1000 / (2 * np.pi * 2)), "ms")  # 1/ω, at 2 Hz
        assert all({"units", "long_name"} <= each.attrs.keys() for each in run.variables.values())


def test_one_kind_of_checkpoint_is_not_taken_for_another(path, content):
    with pytest.raises(ValueError, match=r"run\.nc' holds a trajectory"):
        becalm.solve(PROBLEMS["experiment"], checkpoint=path)
    assert path.read_bytes() == content
    with pytest.raises(ValueError, match=r"run\.nc' is a saved trajectory, not a checkpoint"):
        read_progress(path, becalm.get_backend())
    with pytest.raises(ValueError, match="holds a stationary state"):
        read_progress(Path(__file__).parent / "data" / "version2.nc", becalm.get_backend())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("frames_real", None),
        ("frames_imag", np.zeros((3, 5))),
        ("psi_imag", None),
        ("time", [0, 2.0, 1]),
        ("time", [0, 1, np.inf]),
        ("time", np.zeros(0)),
        ("rms", np.zeros(3)),
        ("norm", "text"),
        ("psi_error", -1.0),
        ("steps", -1),
        ("content", None),
        ("options", '{"tol": "x", "dt": null, "damping": 0}'),
        ("options", "{}"),
    ],
)
def test_a_damaged_file_is_refused(path, name, value):
    with h5py.File(path, "r+") as file:
        holder = file if name in file else file.attrs
        del holder[name]
        if value is not None:
            holder[name] = value
    with pytest.raises(ValueError, match=r"run\.nc' is truncated or damaged"):
        becalm.load(path)


@pytest.mark.parametrize("name", ["time", "centre", "frames_imag"])
def test_a_flipped_bit_is_noticed(path, content, name):
    with h5py.File(path) as file:
        offset = file[name].id.get_chunk_info(0).byte_offset
    path.write_bytes(content[:offset] + bytes([content[offset] ^ 1]) + content[offset + 1 :])
    with pytest.raises(ValueError, match="truncated or damaged"):
        becalm.load(path)
