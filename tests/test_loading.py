"""A file is called damaged when it is, and only then."""

import errno
import json
import shutil
import sys

import h5py
import numpy as np
import pytest
from helpers import TRAP, cube

from becalm import ConvergenceWarning, GroundState, PowerLaw, Problem, load, solve

PROBLEM = Problem(cube(8, 48), TRAP, [[20, 12], [12, 15]], terms=[PowerLaw(1, 4)])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("loading") / "run.nc"
    with pytest.warns(ConvergenceWarning):
        solve(PROBLEM, checkpoint=path, max_iterations=3)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path)


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("backend", "kind", "message"),
    [("nmupy", ValueError, "^unknown backend 'nmupy'. Did you"), (3, TypeError, "^backend must")],
)
def test_a_bad_backend_is_not_damage(path, backend, kind, message):
    with pytest.raises(kind, match=message):
        load(path, backend=backend)


@pytest.mark.parametrize(("library", "backend"), [("h5py", None), ("cupy", "cupy")])
def test_a_missing_library_is_not_damage(path, monkeypatch, library, backend):
    monkeypatch.setitem(sys.modules, library, None)
    # Once imported, as by `becalm info`, the backend's module would not look for CuPy again.
    monkeypatch.delitem(sys.modules, "becalm._backends.cupy_backend", raising=False)
    with pytest.raises(ImportError, match=library):
        load(path, backend=backend)


def test_a_bad_path_is_not_damage(tmp_path):
    for path, kind, message in (
        (tmp_path / "none.nc", FileNotFoundError, "none.nc"),
        ("~no-such-user/none.nc", FileNotFoundError, "none.nc"),
        (tmp_path, OSError, tmp_path.name),
        (3, TypeError, "^path must be a path"),
        ("a\0b", ValueError, "^path must be a path"),
    ):
        with pytest.raises(kind, match=message):
            load(path)


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "the disk is away")], ids=repr)
def test_trouble_with_the_machine_is_not_damage(path, monkeypatch, error):
    monkeypatch.setattr(h5py.Dataset, "__getitem__", failing(error))
    with pytest.raises(type(error)) as caught:
        load(path)
    assert caught.value is error


@pytest.mark.parametrize("kind", [ValueError, TypeError, KeyError, IndexError, RuntimeError])
def test_a_bug_after_reading_is_not_damage(path, monkeypatch, kind):
    error = kind("our own fault")
    monkeypatch.setattr(GroundState, "__init__", failing(error))
    for call in (lambda: load(path), lambda: solve(PROBLEM, checkpoint=path)):
        with pytest.raises(kind) as caught:
            call()
        assert caught.value is error


def test_a_file_that_is_open_elsewhere_is_not_damaged(path):
    with h5py.File(path) as file:
        assert load(path).energy == file["energy"][()]


@pytest.mark.parametrize("text", [None, "{", "null", "1.5", '[["a", "b"]]', '{"a": 1}'])
@pytest.mark.parametrize("name", ["problem", "solver", "warnings", "energy_parts", "converged"])
def test_a_damaged_attribute(path, name, text):
    with h5py.File(path, "r+") as file:
        del file.attrs[name]
        if text is not None:
            file.attrs[name] = text
    with pytest.raises(ValueError, match=r"run\.nc' is truncated or damaged"):
        load(path)


@pytest.mark.parametrize(
    ("place", "name", "change"),
    [
        ("/", "problem", {"box": [[8, -8]]}),
        ("/", "problem", {"shape": [47]}),
        ("/", "problem", {"boundary": ["open"]}),
        ("/", "problem", {"beta": 5}),
        ("/", "problem", {"beta": [[1, 2], [3, 4]]}),
        ("/", "problem", {"omega": "fast"}),
        ("/", "problem", {"potential": "x +"}),
        ("/", "problem", {"terms": [{"type": "power_law", "own": False, "parameters": {}}]}),
        ("/", "problem", {"units": {"feet": 1}}),
        ("/", "solver", {"method": {"name": "slp", "tau": -1}}),
        ("/", "solver", {"method": {"name": "other"}}),
        ("resume", "bookmark", {"stage": "two"}),
        ("resume", "bookmark", {"scale": None}),
        ("resume", "bookmark", {"minima": [[1]]}),
        ("resume", "bookmark", {"candidates": [[1, 0, 0]]}),
    ],
    ids=str,
)
def test_a_value_that_becalm_would_not_write(path, place, name, change):
    with h5py.File(path, "r+") as file:
        attributes = file[place].attrs
        attributes[name] = json.dumps(json.loads(attributes[name]) | change)
    with pytest.raises(ValueError, match=r"run\.nc' is truncated or damaged"):
        solve(PROBLEM, checkpoint=path)


@pytest.mark.parametrize(
    "values", [None, "text", np.zeros((5, 48)), np.zeros((2, 2, 48))], ids=[*"abcd"]
)
@pytest.mark.parametrize(
    "name", ["psi_real", "potential", "energy", "mu", "rms", "minima", "history_tau"]
)
def test_a_damaged_variable(path, name, values):
    with h5py.File(path, "r+") as file:
        del file[name]
        if values is not None:
            file[name] = values
    with pytest.raises(ValueError, match=r"run\.nc' is truncated or damaged"):
        load(path)
