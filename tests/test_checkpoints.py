import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import MODELS, TRAP, cube
from pytest import approx

from becalm import RLBFGS, AdaptiveSLP, Problem, load, save, solve
from benchmarks.paper_tables import quietly

PLAIN, SEARCHED = Problem(cube(8, 128, 128), TRAP, 300), Problem(cube(7, 64, 64), TRAP, 100, 0.6)


def stopped_at(iteration, problem, method, path, **options):
    return quietly(
        problem, method, checkpoint=path, callback=lambda s: s.iteration >= iteration, **options
    )


def test_slp_resumes_in_its_stage_to_the_same_bits(backend, tmp_path):
    method, path = AdaptiveSLP(0.1, 0.025), tmp_path / "run.nc"
    whole = solve(MODELS["1d"], method, backend=backend)
    middle = np.flatnonzero(whole.history.tau == 0.05)[10]
    stopped_at(middle, MODELS["1d"], method, path, backend=backend)
    seen = []
    resumed = solve(MODELS["1d"], method, checkpoint=path, backend=backend, callback=seen.append)
    assert (seen[0].iteration, seen[0].tau) == (middle + 1, 0.05)
    assert resumed.iterations == whole.iterations
    assert (resumed.gather() == whole.gather()).all()


def test_the_climb_resumes_on_its_level(backend, tmp_path):
    points = solve(PLAIN).history.points
    middle = np.flatnonzero(np.diff(points))[0] + 2
    stopped_at(middle, PLAIN, None, tmp_path / "run.nc", backend=backend)
    resumed = solve(PLAIN, checkpoint=tmp_path / "run.nc", backend=backend)
    assert points[0] < resumed.history.points[middle] == points[middle] < 128**2
    assert float(resumed.energy) == approx(6.637780708129, abs=1e-11)
    again = solve(PLAIN, checkpoint=tmp_path / "run.nc", backend=backend, callback=pytest.fail)
    assert again.converged


@pytest.mark.slow
def test_the_search_resumes_where_it_was(tmp_path):
    whole = solve(SEARCHED)
    starts = np.flatnonzero(np.isnan(whole.history.residual)) + 1
    stopped_at(starts[7], SEARCHED, None, tmp_path / "run.nc")
    resumed = solve(SEARCHED, checkpoint=tmp_path / "run.nc")
    assert (resumed.iterations, resumed.minima) == (whole.iterations, whole.minima)
    assert (resumed.psi == whole.psi).all()


@pytest.mark.parametrize(
    ("changes", "options", "difference"),
    [
        ({"beta": 21}, {}, "beta"),
        ({"potential": TRAP + " + 1e-6 * x"}, {}, "potential"),
        ({"grid": cube(8, 64)}, {}, "shape"),
        ({}, {"method": RLBFGS()}, "method"),
        ({}, {"initial": "exp(-x^2)"}, "initial"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path, changes, options, difference):
    path = tmp_path / "run.nc"
    stopped_at(2, MODELS["1d"], None, path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"its {difference} differs"):
        solve(MODELS["1d"].replace(**changes), checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_saved_result_is_not_taken_for_a_checkpoint(tmp_path):
    save(solve(MODELS["1d"]), tmp_path / "result.nc")
    with pytest.raises(ValueError, match="not a checkpoint"):
        solve(MODELS["1d"], checkpoint=tmp_path / "result.nc")


def test_a_keyboard_interrupt_keeps_the_last_iteration(tmp_path):
    def interrupt(step):
        if step.iteration == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(PLAIN, checkpoint=tmp_path / "run.nc", callback=interrupt)
    assert load(tmp_path / "run.nc").iterations == 5


@pytest.mark.slow
def test_kill_9(tmp_path):
    path, method = tmp_path / "run.nc", AdaptiveSLP(0.1, 0.025)
    code = f"""
import time
from becalm import *
problem = Problem(Grid((-8, 8), 63), {TRAP!r}, 20)
solve(problem, {method!r}, checkpoint={str(path)!r}, callback=lambda step: time.sleep(0.1))
"""
    with subprocess.Popen([sys.executable, "-c", code]) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.02)
        os.kill(child.pid, signal.SIGKILL)
    assert child.returncode == -signal.SIGKILL
    kept, seen = load(path), []
    resumed = solve(MODELS["1d"], method, checkpoint=path, callback=seen.append)
    assert seen[0].iteration == kept.iterations + 1 > 1
    assert (resumed.psi == solve(MODELS["1d"], method).psi).all()
