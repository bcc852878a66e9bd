import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oscillator_modes import dipole_modes, solved, spectrum_of
from pytest import approx

import becalm
from becalm import Grid
from becalm._files.inputs.problem_file import ProblemFile

LINE, PLANE = Grid((-8, 8), 48), Grid([(-7, 7), (-7, 7)], (32, 36))
PROBLEMS = {
    "line": becalm.Problem(LINE, "x^2 / 2", 10),
    "mixture": becalm.Problem(PLANE, "r^2 / 2", [[10, 3], [3, 8]]),
    "spinor": becalm.Problem(LINE, "x^2 / 2", 10, spin=1),
    "sphere": becalm.Problem(Grid.radial(7, 24, dimensions=3), "r^2 / 2", 10),
    "cylinder": becalm.Problem(Grid.cylindrical(7, (-7, 7), (20, 32), winding=1), "r^2 / 2", 10),
    "experiment": becalm.Experiment("Rb87", 1e3, 100, (2, 3000, 3000)).problem(1),
}


def arbitrary(state):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 2, 3, *state.psi.shape))
    return spectrum_of(
        state,
        [-0.5, 0.25j, 1.1],
        *(real + 1j * imaginary),
        zero_modes=3,
        stable=False,
        converged=False,
        winding=-2,
        wavevector=(0.1, 0.2)[: state.problem.grid.ndim],
        warnings=(becalm.ResolutionWarning("mode 2 is too fine"),),
    )


def assert_same(loaded, spectrum):
    ours, theirs = (each.state._origin.basis.backend.to_host for each in (loaded, spectrum))
    for name in ("frequencies", "residuals", "u", "v"):
        assert_array_equal(
            ours(getattr(loaded, name)), theirs(getattr(spectrum, name)), name, strict=True
        )
    for name in ("zero_modes", "stable", "is_minimum", "converged", "winding", "wavevector"):
        assert repr(getattr(loaded, name)) == repr(getattr(spectrum, name))
    assert repr(loaded.warnings) == repr(spectrum.warnings)
    assert_array_equal(ours(loaded.state.psi), theirs(spectrum.state.psi), strict=True)
    assert (repr(loaded), loaded.state.warnings) == (repr(spectrum), ())


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_spectrum_comes_back_whole(name, backend, tmp_path):
    spectrum = arbitrary(becalm.solve(PROBLEMS[name], starts=1, backend=backend))
    becalm.save(state=spectrum, path=tmp_path / "modes.nc")
    loaded = becalm.load(tmp_path / "modes.nc", backend=backend)
    assert_same(loaded, spectrum)
    assert (type(loaded.u), loaded.u.device) == (type(spectrum.u), spectrum.u.device)
    assert_same(becalm.load(tmp_path / "modes.nc"), spectrum)


def test_single_precision_is_kept(single, tmp_path):
    spectrum = arbitrary(solved(LINE, backend=single))
    becalm.save(spectrum, tmp_path / "modes.nc")
    assert_same(becalm.load(tmp_path / "modes.nc"), spectrum)


@pytest.fixture
def path(tmp_path):
    becalm.save(dipole_modes(becalm.solve(PROBLEMS["experiment"]), [1]), tmp_path / "modes.nc")
    return tmp_path / "modes.nc"


def test_xarray_reads_the_modes_with_their_units(path):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(path, group="modes") as modes:
        assert modes.u_real.dims == ("mode", "x")
        assert modes.frequencies_real.units == "h × 2 Hz"
        assert all({"units", "long_name"} <= each.attrs.keys() for each in modes.variables.values())
        norm = modes.u_real**2 + modes.u_imag**2 - modes.v_real**2 - modes.v_imag**2
        assert norm.integrate("x").item() == approx(1)


def test_as_a_start_it_gives_its_state(path):
    text = '[grid]\nbox = [-8, 8]\nshape = 64\n[solver]\ninitial_file = "modes.nc"'
    path.with_name("next.toml").write_text(text)
    job = ProblemFile(path.with_name("next.toml")).job(becalm.get_backend())
    assert_array_equal(job.options["initial"].psi, becalm.load(path).state.psi)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("u_imag", None),
        ("v_real", np.zeros((1, 5))),
        ("frequencies_real", np.zeros(2)),
        ("residuals", np.zeros(0)),
        ("residuals", "text"),
        ("wavevector", [np.nan]),
        ("wavevector", [0.0, 0.0]),
        ("stable", None),
        ("winding", "one"),
        ("zero_modes", -1),
        ("warnings", '[["SystemExit", ""]]'),
    ],
)
def test_a_damaged_group_is_refused(path, name, value):
    with h5py.File(path, "r+") as file:
        holder = file["modes"] if name in file["modes"] else file["modes"].attrs
        del holder[name]
        if value is not None:
            holder[name] = value
    with pytest.raises(ValueError, match=r"modes\.nc' is truncated or damaged"):
        becalm.load(path)


def test_a_lost_chunk_does_not_read_as_zeros(path):
    with h5py.File(path, "r+") as file:
        lost = file["modes"].pop("u_real")
        file["modes"].create_dataset_like("u_real", lost)
    with pytest.raises(ValueError, match="a part of u is missing"):
        becalm.load(path)


@pytest.mark.parametrize("name", ["frequencies_real", "v_imag"])
def test_a_flipped_bit_is_noticed(path, name):
    with h5py.File(path) as file:
        offset = file["modes"][name].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[offset] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        becalm.load(path)
