import json
import shutil
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

import becalm
from becalm._cli.app import app
from becalm._files.frames import FrameFile

TRAP = '[grid]\nbox = [-10, 10]\nshape = 64\n[problem]\npotential = "x^2 / 2"\n'
SWING = TRAP + '[evolve]\ninitial = "exp(-(x - 1)^2 / 2)"\ntimes = { stop = 2, count = 5 }\n'
QUENCH = (
    TRAP.replace("x^2 / 2", "where(t > 0, 4, 1) * x^2 / 2") + "[evolve]\ntimes = [0, 0.3, 0.6]\n"
)
KEPT = "--keep", "-o", "run.nc"


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def evolve(text, *options, status=0):
    Path("problem.toml").write_text(text)
    done = run("evolve", "problem.toml", "--json", *options)
    assert done.exit_code == status, done.stderr
    return json.loads(done.stdout)


def files():
    return sorted(path.name for path in Path().iterdir())


def assert_swings(path, count, tolerance=1e-5):
    """Each frame is the oscillator's coherent state at its time."""
    loaded = becalm.load(path)
    t, (x,) = loaded.times[:, None], loaded.problem.grid.axes
    phase = np.sin(2 * t) / 4 - t / 2 - x * np.sin(t)
    exact = np.exp(1j * phase - (x - np.cos(t)) ** 2 / 2) / np.pi**0.25
    assert len(loaded.frames) == count
    assert abs(loaded.frames - exact).max() < tolerance


def test_a_swing_in_json_a_file_and_a_film(backend):
    from PIL import Image

    facts = evolve(SWING, *KEPT, "--plot", "run.gif", "--backend", backend.name)
    assert facts["times"] == [0, 0.5, 1, 1.5, 2]
    assert np.ravel(facts["centre"]) == approx(np.cos(facts["times"]), abs=1e-5)
    assert (facts["converged"], facts["warnings"]) == (True, [])
    assert_swings("run.nc", 5)
    with Image.open("run.gif") as film:
        assert film.n_frames == 5
    assert files() == ["problem.toml", "run.gif", "run.nc"]


def test_with_no_start_a_switch_is_a_quench_and_solve_ignores_the_table():
    facts = evolve(QUENCH)
    t = np.array(facts["times"])
    widths = np.sqrt((np.cos(2 * t) ** 2 + np.sin(2 * t) ** 2 / 4) / 2)
    assert np.ravel(facts["rms"]) == approx(widths, abs=1e-5)
    solved = json.loads(run("solve", "problem.toml", "--json").stdout)
    assert facts["state"]["energy"] == solved["energy"] == approx(0.5)


def test_the_table_shows_a_few_times_in_a_laboratorys_units():
    Path("lab.toml").write_text(
        '[experiment]\nspecies = "Rb87"\natoms = 10\nscattering_length_bohr = 100\n'
        "trap_hz = [20, 3000, 3000]\ndimensions = 1"
    )
    head, *rows, foot = run(
        "evolve", "lab.toml", "--times", "stop=0.6283185,count=21"
    ).stdout.splitlines()
    assert head.split()[:4] == ["t", "(ms)", "energy", "(Hz)"]
    assert [float(row.split()[0]) for row in rows] == approx(np.linspace(0, 5, 11))
    assert foot.endswith("11 of 21 times shown")


def test_options_override_the_file():
    options = "--times", "0.5,1", "--dt", 0.01, "--initial", "exp(-(x + 2.e0)^2 / 2)", "--no-keep"
    facts = evolve(SWING + "keep = true", *options, "-o", "run.nc")
    assert np.ravel(facts["centre"]) == approx(-2 * np.cos([0.5, 1]), abs=1e-4)
    assert (facts["steps"], facts["psi_error"], becalm.load("run.nc").frames) == (100, None, None)


def test_omega_may_be_a_formula_in_t():
    text = '[grid]\nbox = [[-7, 7], [-7, 7]]\nshape = [32, 32]\n[problem]\npotential = "r^2 / 2"\n'
    start = "exp(-((x - 1)^2 + y^2) / 2)"
    facts = evolve(text + 'omega = "t"', "--times", 0.6, "--initial", start, "--tol", 1e-4)
    angle = 0.6**2 / 2  # by which the frame has turned
    expected = np.cos(0.6) * np.array([np.cos(angle), -np.sin(angle)])
    assert facts["centre"][0] == approx(expected, abs=1e-3)


def test_a_mixture_streams_its_components_in_single_precision():
    text = TRAP + 'beta = [[0, 0], [0, 0]]\n[solver]\ndtype = "float32"\n[evolve]\ntimes = [0, 1]\n'
    evolve(text + 'tol = 1e-4\ninitial = ["exp(-(x - 1)^2 / 2)", "exp(-x^2 / 2)"]', *KEPT)
    loaded = becalm.load("run.nc")
    density, (x,) = abs(loaded.frames) ** 2, loaded.problem.grid.axes
    assert loaded.frames.dtype == np.complex64
    assert density @ x / density.sum(-1) == approx(np.array([[1, 0], [np.cos(1), 0]]), abs=1e-3)


def test_files_serve_as_starts_or_are_refused_by_name():
    evolve(SWING, "-o", "run.nc")
    for text, options in (
        (TRAP, ["--initial", "run.nc"]),
        (TRAP + '[evolve]\ninitial = "run.nc"', []),
    ):
        assert evolve(text, "--times", 1, *options)["centre"] == [approx([np.cos(3)], abs=1e-5)]
    Path("next.toml").write_text(TRAP.replace("64", "48") + '[solver]\ninitial_file = "run.nc"')
    assert run("solve", "next.toml", "-o", "state.nc").exit_code == 0
    assert evolve(SWING, "--initial", "state.nc")["energy"] == approx([0.5] * 5)
    done = run("modes", "run.nc")
    assert (done.exit_code, "'run.nc' holds a trajectory" in done.stderr) == (2, True)


def test_a_sweep_tells_one_trajectory_from_another_as_its_start():
    Path("next.toml").write_text(TRAP + '[solver]\ninitial_file = "run.nc"\n[sweep]\nbeta = [1]')
    for start in ("exp(-x^2)", "exp(-(x - 1)^2)"):
        evolve(SWING, "--times", 0, "--initial", start, "-o", "run.nc")
        assert run("sweep", "next.toml").exit_code == 0
    assert len(list(Path("next-sweep").glob("*.nc"))) == 2


def test_an_unconverged_ground_state_is_not_evolved():
    text = TRAP + "beta = 50\n[solver]\nmax_iterations = 1"
    facts = evolve(text, "--times", 1, *KEPT, status=1)
    assert (facts["times"], facts["state"]["converged"], files()) == (None, False, ["problem.toml"])


def test_a_tol_out_of_reach_is_not_converged():
    facts = evolve(SWING + '[solver]\ndtype = "float32"', "--tol", 1e-12, "--times", 0.1, status=1)
    assert (facts["converged"], "error" in facts) == (False, False)
    assert facts["warnings"][0].startswith("ConvergenceWarning")


@pytest.mark.parametrize(
    ("lines", "options", "named"),
    [
        ("", [], "--times"),
        ("times = [1, 0]", [], "times"),
        ("times = { stop = 1 }", [], "lacks count"),
        ("times = { stop = 1, count = 1 }", [], "count"),
        ("", ["--times", "0:1:5"], "--times must"),
        ("", ["--times", "1,count=5"], "--times must"),
        ("times = [1]\ntol = 0", [], "tol"),
        ("times = [1]\ndt = -1", [], "dt"),
        ("times = [1]\ndt = 1e-20", [], "lengthen it"),
        ("times = [1]\ndampng = 1", [], "Did you mean 'damping'"),
        ('times = [1]\nkeep = "no"', [], "keep must"),
        ('times = [1]\ninitial = "lost.nc"', [], "lost.nc"),
        ("times = [1]", ["--plot", "run.gif"], "--keep"),
        ("times = [1]", ["-o", "no/run.nc"], "does not exist"),
        ("times = [1]", ["--checkpoint", "no/run.nc"], "does not exist"),
        ("times = [1]", [*KEPT, "--checkpoint", "run.nc"], "would overwrite"),
    ],
)
def test_bad_input_is_refused_before_the_solve(lines, options, named, monkeypatch):
    monkeypatch.delattr("becalm._cli.solving.solve_quietly")
    assert named in evolve(f"{TRAP}[evolve]\n{lines}", *options, status=2)["error"]
    assert files() == ["problem.toml"]


def test_so_is_a_field_that_fails_later(monkeypatch):
    monkeypatch.delattr("becalm._cli.solving.solve_quietly")
    text = TRAP + 'beta = "sqrt(1 - t)"'
    assert "beta" in evolve(text, "--times", 2, status=2)["error"]


def test_so_are_frames_that_the_disk_cannot_hold_twice(monkeypatch):
    monkeypatch.delattr("becalm._cli.solving.solve_quietly")
    usage = shutil.disk_usage(".")._replace(free=2 * 3 * 64 * 16 - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "keeping 3 frames needs" in evolve(QUENCH, *KEPT, status=2)["error"]


def test_so_is_the_checkpoint_of_another_run(monkeypatch):
    evolve(QUENCH, "--checkpoint", "kept.nc")
    before = Path("kept.nc").read_bytes()
    monkeypatch.delattr("becalm._cli.solving.solve_quietly")
    for text, options in ((QUENCH.replace("4, 1", "9, 1"), []), (QUENCH, ["--damping", 0.1])):
        assert "kept.nc" in evolve(text, "--checkpoint", "kept.nc", *options, status=2)["error"]
    assert Path("kept.nc").read_bytes() == before


def test_a_finished_checkpoint_gives_its_frames_again_if_they_are_its_own():
    options = *KEPT, "--checkpoint", "kept.nc"
    evolve(SWING, *options, "--initial", "exp(-x^2)")
    others = Path("kept.nc.frames").read_bytes()
    Path("kept.nc").unlink()
    for _ in range(2):
        Path("run.nc").unlink()
        evolve(SWING, *options)
        assert_swings("run.nc", 5)
    own = Path("kept.nc.frames").read_bytes()
    for content, named in (
        (others, "another run"),
        (own[:-9], "frame 4 is missing"),
        (bytes([own[0] ^ 1]) + own[1:], "frame 0 is missing"),
    ):
        Path("kept.nc.frames").write_bytes(content)
        assert named in evolve(SWING, *options, status=2)["error"]
    assert_swings("run.nc", 5)


@pytest.mark.parametrize("index", [0, 2])
def test_ctrl_c_keeps_what_was_computed(index, monkeypatch):
    put, presses = FrameFile.put, [KeyboardInterrupt()]

    def interrupted(self, at, psi):
        if at == index and presses:
            raise presses.pop()
        put(self, at, psi)

    monkeypatch.setattr(FrameFile, "put", interrupted)
    options = *KEPT, "--checkpoint", "kept.nc"
    facts = evolve(SWING, *options, status=1)
    assert (facts["error"], facts["converged"]) == ("interrupted", False)
    assert index <= len(facts["times"]) <= index + 1
    assert_swings("run.nc", len(facts["times"]))
    evolve(SWING, *options)
    assert_swings("run.nc", 5)


def test_a_collapse_keeps_what_was_computed():
    text = '[grid]\nradius = 6\npoints = 64\ndimensions = 3\n[problem]\npotential = "r^2 / 2"\n'
    text += 'beta = "where(t > 0, -40, 0)"\n[evolve]\ntol = 1e-3\ntimes = { stop = 2, count = 41 }'
    facts = evolve(text, *KEPT, status=1)
    assert "collaps" in facts["error"]
    loaded = becalm.load("run.nc")
    assert 1 < len(loaded.frames) == len(facts["times"]) < 41
    assert (np.diff(abs(loaded.frames[:, 0])) > 0).all()


def test_memory_does_not_grow_with_the_frames():
    def peak(*options):
        tracemalloc.start()
        evolve(SWING.replace("64", "8192"), "--dt", 1, "--times", "stop=1e-4,count=32", *options)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    evolve(SWING, *KEPT)  # which imports
    assert peak(*KEPT) - peak("-o", "run.nc") < 8 * 8192 * 16


@pytest.mark.slow
def test_a_killed_run_resumes_with_every_frame():
    evolve(SWING, *KEPT)
    before = Path("run.nc").read_bytes()
    options = *KEPT, "--checkpoint", "kept.nc", "--times", "stop=2,count=41"
    # The frames come slowly, so that the run outlasts its first checkpoint on any machine.
    script = (
        "import time; from becalm._files.frames import FrameFile as F; put = F.put\n"
        "F.put = lambda *given: (put(*given), time.sleep(0.25))\n"
        "from becalm._cli.app import main; main()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, "evolve", "problem.toml", *options]
    ) as child:
        try:
            while not Path("kept.nc").exists() and child.poll() is None:
                time.sleep(0.02)
            time.sleep(0.3)  # for a frame that the checkpoint lacks
        finally:
            child.kill()
    assert 0 < len(becalm.load("kept.nc").times) < 41
    assert Path("run.nc").read_bytes() == before
    evolve(SWING, *options)
    assert_swings("run.nc", 41)
