"""What release f5ab1aa wrote still opens, and what it offered is still there.

The expected values are that release's own output, not independent references: see data/README.md.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from data import write_version1 as release
from numpy.testing import assert_array_equal
from pytest import approx

import becalm

DATA = Path(__file__).parent / "data"
RECORD = json.loads((DATA / "version1-record.json").read_text())
FILES = {f"result-{name}": case for name, case in release.RESULTS.items()}
FILES |= {f"checkpoint-{name}": case for name, case in release.CHECKPOINTS.items()}
HISTORY = ("energy", "relaxed_energy", "tau", "step_size", "residual", "points")


@pytest.mark.parametrize("name", FILES)
def test_a_file_opens_whole(name):
    state = becalm.load(DATA / f"version1-{name}.nc")
    with h5py.File(DATA / f"version1-{name}.nc") as file:
        raw = {key: value[()] for key, value in file.items() if key != "resume"}
        attributes = dict(file.attrs)
    psi = raw["psi_real"] + 1j * raw["psi_imag"] if "psi_imag" in raw else raw["psi_real"]
    eps = float(np.finfo(psi.dtype).eps)
    assert_array_equal(state.psi, psi, strict=True)
    assert state.density == approx(abs(psi) ** 2, rel=4 * eps, abs=0)
    for key in ("energy", "mu", "residual", "rms", "angular_momentum", "populations"):
        assert_array_equal(getattr(state, key), raw[key], key, strict=True)
    for key in HISTORY:
        assert_array_equal(getattr(state.history, key), raw[f"history_{key}"], key, strict=True)
    parts = json.loads(attributes["energy_parts"])
    assert list(state.energies.items()) == [(part, raw[f"energy_{part}"]) for part in parts]
    assert state.minima == tuple(raw["minima"])
    assert state.converged is bool(attributes["converged"][0])
    assert state.iterations == attributes["iterations"][0]
    warnings = [[type(warning).__name__, str(warning)] for warning in state.warnings]
    assert warnings == json.loads(attributes["warnings"])

    problem, stated = state.problem, FILES[name][0]
    for key in ("grid", "beta", "omega", "populations"):
        assert getattr(problem, key) == getattr(stated, key)
    for axis, points in zip("xy", problem.grid.axes, strict=False):
        assert_array_equal(points, raw[axis])
    assert_array_equal(
        problem.potential, raw["potential"] if callable(stated.potential) else stated.potential
    )
    assert len(problem.terms) == len(stated.terms)
    energy = becalm.energy(problem.replace(terms=stated.terms), state.psi)
    assert energy == approx(state.energy, rel=100 * eps)


@pytest.mark.parametrize("name", FILES)
def test_saving_it_again_loses_nothing(name, tmp_path):
    """This sees what a state keeps out of sight too: settings, units, and a user's term."""

    def within(old, new):
        if isinstance(old, dict):
            return all(key in new and within(value, new[key]) for key, value in old.items())
        if isinstance(old, list):
            return len(old) == len(new) and all(map(within, old, new))
        return old == new

    becalm.save(becalm.load(DATA / f"version1-{name}.nc"), tmp_path / "again.nc")
    with h5py.File(DATA / f"version1-{name}.nc") as old, h5py.File(tmp_path / "again.nc") as new:
        for key in old.keys() - {"resume"}:
            assert_array_equal(new[key][()], old[key][()], key, strict=True)
        for key in ("problem", "solver", "warnings", "energy_parts"):
            assert within(json.loads(old.attrs[key]), json.loads(new.attrs[key])), key


def test_a_users_term_comes_back_without_its_code():
    with pytest.raises(ValueError, match=r"quintic.*no code"):
        becalm.solve(becalm.load(DATA / "version1-result-own-term.nc").problem)


@pytest.mark.parametrize("name", release.CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path):
    path = shutil.copy(DATA / f"version1-checkpoint-{name}.nc", tmp_path)
    (problem, options), kept, steps = release.CHECKPOINTS[name], becalm.load(path), []
    state = becalm.solve(problem, **options, checkpoint=path, callback=steps.append)
    assert state.converged
    assert state.energy == approx(RECORD["energies"][name], abs=1e-10)
    for key in HISTORY:
        old, new = getattr(kept.history, key), getattr(state.history, key)
        assert_array_equal(new[: kept.iterations], old, key)
    assert (state.iterations > kept.iterations) == (name != "finished")
    counted = [step.iteration for step in steps if step.iteration > kept.iterations]
    assert counted == list(range(kept.iterations + 1, state.iterations + 1))
    if name == "slp":
        assert steps[0].tau == 0.05
    elif name in ("coarse", "finest", "rlbfgs"):  # it goes on downhill, and does not start anew
        assert steps[0].energy < kept.history.energy[-1]
    elif name in ("searching", "searched", "immiscible"):  # the search's finds are not forgotten
        assert len(state.minima) > 1
    assert becalm.load(path).iterations == state.iterations


@pytest.mark.parametrize("name", release.SWEEPS)
def test_an_old_sweep_folder_is_reused(name, tmp_path, monkeypatch):
    monkeypatch.setattr("becalm._cli.sweeping.draw_table", lambda *_: None)  # which is slow
    (tmp_path / "scan-sweep").mkdir()
    for file in RECORD["sweeps"][name]:  # only its name says which point a result is for
        shutil.copy(DATA / "version1-result-line.nc", tmp_path / "scan-sweep" / file)
    facts, files = release.run_sweep(name, tmp_path)
    assert (facts["solved_now"], facts["points"]) == (0, len(files))
    assert files == RECORD["sweeps"][name]


def assert_still_offered(released, present):
    """A call that worked must work, and mean the same. Optional parameters may be added."""
    assert not released.keys() - present.keys()
    for name, old in released.items():
        if old is None:
            continue
        required = {entry[0] for entry in old if entry[2] is None}  # these may gain a default
        new = [[n, kind, None if n in required else default] for n, kind, default in present[name]]
        positional = [entry for entry in old if entry[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert [entry for entry in old if entry not in new] == [], name
        added = [entry for entry in new if entry not in old]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


def test_the_librarys_names_and_parameters():
    assert_still_offered(RECORD["library"], release.library_surface())


def test_the_layers_names_and_parameters(torch):
    assert_still_offered(RECORD["layer"], release.layer_surface())


def test_the_commands_and_their_options():
    present = release.command_surface()
    for command, options in RECORD["commands"].items():
        assert {word: present[command].get(word) for word in options} == options
        added = present[command].keys() - options.keys()
        assert not any(present[command][word][1] for word in added), "a new option is required"


def test_the_default_residual_is_at_most_1e_8_for_a_very_dense_gas():
    problem = becalm.Problem(becalm.Grid([(-200, 200)], (2048,)), "x^2 / 2", 1e6)
    assert becalm.solve(problem).residual <= 1e-8
