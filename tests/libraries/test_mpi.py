import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, code_blocks
from pages import check_output

import becalm


def mpiexec(ranks, *arguments, cwd=None):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks, sys.executable]
    folders = ROOT, ROOT / "tests", Path(becalm.__file__).parent.parent  # the becalm under test
    paths = {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    line = list(map(str, [*launcher, *arguments]))
    return subprocess.run(
        line, capture_output=True, text=True, timeout=600, env=os.environ | paths, cwd=cwd
    )


def check(ranks, name, folder):
    done = mpiexec(ranks, "-m", "mpi4py", Path(__file__).with_name("on_ranks.py"), name, folder)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_model_and_method_matches_the_serial_energy(ranks, tmp_path):
    check(ranks, "models", tmp_path)


def test_so_do_spinors_fields_and_cylinders(tmp_path):
    check(2, "richer_models", tmp_path)


@pytest.mark.parametrize("ranks", [2, 3])
def test_mirror_symmetry_halves_the_work_on_ranks_too(ranks, tmp_path):
    check(ranks, "mirrors", tmp_path)


def test_spectra_match_the_serial_ones(tmp_path):
    check(3, "spectra", tmp_path)


def test_spectra_are_saved_and_drawn_from_slabs(tmp_path):
    check(3, "spectrum_files", tmp_path)


def test_stationary_states_match_the_serial_ones(tmp_path):
    check(2, "stationary_states", tmp_path)


def test_real_time_runs_match_the_serial_ones(tmp_path):
    check(2, "dynamics", tmp_path)


def test_files_move_between_rank_counts(tmp_path):
    for ranks in (2, 3):
        check(ranks, "files", tmp_path)
    state = becalm.load(tmp_path / "result.nc")
    assert becalm.energy(state.problem, state.psi) == pytest.approx(6.637780708129, abs=1e-10)


@pytest.mark.parametrize(
    "name", ["accuracy", "memory", "refusals", "errors", "faults", "communicators", "futures"]
)
def test_on_two_ranks(name, tmp_path):
    check(2, name, tmp_path)


def test_a_full_disk_reaches_every_rank(tmp_path):
    check(3, "full_disk", tmp_path)


def test_an_error_on_one_rank_ends_them_all(tmp_path):
    done = mpiexec(2, Path(__file__).with_name("on_ranks.py"), "lone_error", tmp_path)
    assert done.returncode != 0
    assert "rank 1: ZeroDivisionError" in done.stderr


def test_the_command_line_speaks_once(tmp_path):
    options = "--mpi", "--json", "-o", tmp_path / "out.nc", "--plot", tmp_path / "out.png"
    done = mpiexec(2, "-m", "becalm", "solve", ROOT / "examples" / "dipoles.toml", *options)
    assert (
        json.loads(done.stdout)["energy"]
        == becalm.load(tmp_path / "out.nc").energy
        == pytest.approx(2.775348)
    )
    done = mpiexec(2, "-m", "becalm", "solve", tmp_path / "missing.toml", "--mpi")
    assert (done.returncode, done.stderr.count("does not exist")) == (2, 1)


def test_modes_from_the_command_line(tmp_path):
    grid = becalm.Grid([(-7, 7), (-6, 6)], (40, 36))
    becalm.save(becalm.solve(becalm.Problem(grid, "x^2 / 2 + y^2", 20)), tmp_path / "state.nc")
    options = "--count", 2, "--mpi", "--json", "-o", "out.nc", "--plot", "out.png"
    done = mpiexec(2, "-m", "becalm", "modes", "state.nc", *options, cwd=tmp_path)
    assert json.loads(done.stdout)["frequencies"] == pytest.approx([1, 2**0.5], abs=1e-5)
    assert becalm.load(tmp_path / "out.nc").u.shape == (2, 40, 36)


def test_a_sweep_from_the_command_line(tmp_path):
    (tmp_path / "scan.toml").write_text(
        '[grid]\nbox = [-8, 8]\nshape = 64\n[sweep]\npotential = ["x^2", "2 * x^2"]'
    )
    done = mpiexec(2, "-m", "becalm", "sweep", tmp_path / "scan.toml", "--mpi", "--json")
    assert (done.returncode, json.loads(done.stdout)["solved_now"]) == (0, 2)


def test_the_manuals_page(tmp_path):
    for block in code_blocks(ROOT / "docs" / "clusters.md", "python"):
        (tmp_path / "script.py").write_text(block, encoding="utf-8")
        done = mpiexec(2 if "MPI" in block else 1, "script.py", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        check_output(block, done.stdout)
