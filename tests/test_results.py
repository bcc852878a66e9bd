import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import MODELS, TRAP, cube, host
from pytest import approx

import becalm
from becalm import SLP, AdaptiveSLP, BoxWarning, Problem, load, save, solve
from benchmarks.paper_tables import quietly

VERSION_1 = Path(__file__).parent / "data" / "version1.nc"


@pytest.mark.parametrize("model", MODELS)
def test_a_round_trip_keeps_every_bit(backend, model, tmp_path):
    state = quietly(MODELS[model], None, max_iterations=4, backend=backend)
    save(state, tmp_path / "state.nc")
    back = load(tmp_path / "state.nc", backend=backend)
    assert back.psi.device == backend.device
    for name in ("psi", "energy", "mu", "residual", "rms", "angular_momentum", "populations"):
        np.testing.assert_array_equal(
            host(getattr(back, name)), host(getattr(state, name)), strict=True
        )
    np.testing.assert_array_equal(back.history.residual, state.history.residual)
    assert {k: float(v) for k, v in back.energies.items()} == {
        k: float(v) for k, v in state.energies.items()
    }
    assert repr(back) == repr(state)
    if model == "own-terms":
        with pytest.raises(ValueError, match="no code"):
            solve(back.problem)
    else:
        assert float(becalm.energy(back.problem, back.psi)) == approx(
            float(state.energy), abs=1e-13
        )


def test_a_function_is_stored_as_its_values_with_settings_and_warnings(tmp_path):
    method, single = AdaptiveSLP(0.1, 0.05, kappa=90), becalm.get_backend(dtype="float32")
    state = quietly(Problem(cube(3, 32), lambda x: x * x, 50), method, tol=1e-3, backend=single)
    save(state, tmp_path / "state.nc")
    back = load(tmp_path / "state.nc")
    assert back.psi.dtype == np.float32
    assert back.problem.potential == approx(state.problem.grid.axes[0] ** 2)
    assert back._origin.settings == state._origin.settings
    assert isinstance(back.warnings[0], BoxWarning)


def test_xarray_opens_it(tmp_path):
    xarray = pytest.importorskip("xarray")
    state = solve(MODELS["rotating-rabi"], starts=1)
    save(state, tmp_path / "state.nc")
    with xarray.open_dataset(tmp_path / "state.nc", engine="h5netcdf") as data:
        assert data.psi_real.dims == ("component", "x", "y")
        assert ((data.psi_real + 1j * data.psi_imag).values == state.psi).all()
        assert (data.y.values == state.problem.grid.axes[1]).all()


def test_every_variable_has_a_name_and_units_for_xarrays_plots(tmp_path):
    xarray = pytest.importorskip("xarray")
    path = tmp_path / "run.nc"
    with pytest.warns(becalm.ConvergenceWarning):
        solve(MODELS["rotating-rabi"], checkpoint=path, max_iterations=3)
    for group in (None, "resume"):
        with xarray.open_dataset(path, engine="h5netcdf", group=group) as data:
            assert all(v.attrs["long_name"] and v.attrs["units"] for v in data.variables.values())
            assert data.x.units == "ℓ"
    experiment = becalm.Experiment("Rb87", 1000, 100, (20, 900, 900))
    save(state := solve(experiment.problem(1)), path)
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert all(v.attrs["long_name"] and v.attrs["units"] for v in data.variables.values())
        (line,) = data.potential.plot()
        assert line.axes.get_xlabel() == f"x [{experiment.length_um:.8g} µm]"
        assert line.axes.get_ylabel() == "potential [h × 20 Hz]"
        x, psi = (float(each.units.split()[0]) * each.values for each in (data.x, data.psi_real))
    assert (psi**2).sum() * (x[1] - x[0]) == approx(float(state.populations[0]))


def test_a_version_1_file_opens_whole_and_resumes(tmp_path):
    state = load(VERSION_1)
    problem = MODELS["rotating-rabi"]
    assert (state.problem.grid, state.problem.terms, state.problem.beta) == (
        problem.grid,
        problem.terms,
        problem.beta,
    )
    assert (state.converged, state.iterations, len(state.history.energy)) == (False, 8, 8)
    assert becalm.energy(problem, state.psi) == approx(state.energy, abs=1e-12)
    resumed = solve(problem, checkpoint=shutil.copy(VERSION_1, tmp_path))
    assert resumed.history.energy[:8] == approx(state.history.energy)
    assert resumed.energy == approx(solve(problem).energy, abs=1e-11)


def test_a_version_2_file_opens_whole():
    state = load(VERSION_1.with_name("version2.nc"))
    assert state._origin.settings.accuracy == 0.1
    assert abs(state.energy - np.pi**2 / 8) < state._error < 0.1 * state.energy * 2
    walls = np.isinf(state._origin.potential[0, 0])
    assert walls.any()
    assert not state.psi[walls].any()
    assert becalm.energy(state.problem, state.psi) == approx(state.energy, abs=1e-10)


def test_a_file_keeps_the_error(tmp_path):
    """A function comes back as an array, from which the same estimate could not be made."""
    state = quietly(Problem(cube(3, 32), lambda x: x * x / 2), None)
    save(state, tmp_path / "state.nc")
    assert load(tmp_path / "state.nc")._error == state.error > abs(state.energy - 0.5)


def test_files_that_leave_the_error_for_later(tmp_path, monkeypatch):
    problem, paths = Problem(cube(3, 32), TRAP), [tmp_path / f"{n}.nc" for n in range(3)]
    state = quietly(problem, None, checkpoint=paths[0])
    save(quietly(problem.replace(beta=9), None, max_iterations=1), paths[1])
    with monkeypatch.context() as patch:
        patch.setattr("becalm._api.accuracy.estimate_error", lambda *_: 1 / 0)
        save(state, paths[2])
    for path in [*paths, VERSION_1.with_name("version1-result-warnings.nc")]:
        back = load(path)
        assert back._error is None
        assert back.error > 0
    assert load(paths[0]).error == approx(state.error)


def test_files_that_cannot_be_read(tmp_path):
    import h5py

    good, path = VERSION_1.read_bytes(), tmp_path / "state.nc"
    with h5py.File(VERSION_1) as file:
        at = file["psi_real"].id.get_chunk_info(0).byte_offset + 100
    flipped = good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
    for content, message in (
        (good[:-500], "truncated"),
        (b"", "empty"),
        (b"x,y\n1,2", "not a becalm"),
        (flipped, "damaged"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)
    path.write_bytes(good)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="newer becalm"):
        load(path)
    h5py.File(path, "w").close()
    with pytest.raises(ValueError, match="not a becalm"):
        load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("no basis left")

    path = Path(shutil.copy(VERSION_1, tmp_path))
    monkeypatch.setattr("becalm._files.netcdf.put_field", full_disk)
    with pytest.raises(OSError, match="no basis"):
        save(solve(MODELS["1d"]), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_a_bad_path_is_refused_before_the_solve(tmp_path):
    with pytest.raises(ValueError, match="does not exist"):
        solve(
            Problem(cube(8, 32), TRAP),
            SLP(0.1),
            checkpoint=tmp_path / "no" / "file.nc",
            callback=pytest.fail,
        )


def test_a_file_of_version_3_opens():
    state = load(VERSION_1.with_name("version3.nc"))
    problem = state.problem
    assert (problem.grid, problem.masses) == (becalm.Grid.radial(7, 32, winding=1), 1.5)
    assert problem.beta == approx(20 + problem.grid.axes[0] ** 2)
    assert state.populations == approx([0.7, 0, 0.3], abs=1e-9)
    assert solve(problem).energy == approx(state.energy, abs=1e-11)
