"""The coarse grids depend on the release and on the number of ranks. A checkpoint must not."""

import shutil
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from helpers import TRAP, cube
from pytest import approx
from recording import quietly

from becalm import Problem, load, solve
from becalm._ground.grids import levels

PLAIN, SEARCHED = Problem(cube(8, 128, 128), TRAP, 300), Problem(cube(7, 96, 96), TRAP, 100, 0.6)
PHASES = {
    "climb": (PLAIN, {}, lambda history: 3),
    "climb-from-a-start": (PLAIN, {"initial": "exp(-r^2 / 8)"}, lambda history: 3),
    "scouting": (SEARCHED, {"starts": 6}, lambda history: 3),
    "scouting-from-a-start": (SEARCHED, {"initial": "(x + i * y) * exp(-r^2 / 4)"}, lambda _: 3),
    "search": (SEARCHED, {"starts": 6}, lambda history: starts_in(history)[3]),
    "climb-after-the-search": (SEARCHED, {"starts": 6}, lambda history: starts_in(history)[-1] + 2),
}


def starts_in(history):
    return history.iteration[np.isnan(history.residual)]


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    """A whole run, the iteration at which another was stopped, and the checkpoint of that one."""

    @cache
    def runs(phase, fewest):
        (problem, options, moment), path = PHASES[phase], tmp_path_factory.mktemp("cut") / "run.nc"
        with patch.dict(levels._FEWEST, {2: fewest}):
            whole = solve(problem, **options)
            last = moment(whole.history)
            quietly(problem, checkpoint=path, callback=lambda s: s.iteration >= last, **options)
        return whole, last, path

    return runs


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(32, 54), (54, 32), (32, 200)])
@pytest.mark.parametrize("phase", PHASES)
def test_a_run_resumes_to_the_same_minimum(
    interrupted, monkeypatch, tmp_path, phase, before, after
):
    """`before` and `after` are the fewest points on an axis. With 200 there is no coarse grid."""
    (problem, options, _), (whole, last, original) = PHASES[phase], interrupted(phase, before)
    path = shutil.copy(original, tmp_path)
    monkeypatch.setitem(levels._FEWEST, 2, before)
    shapes = levels.coarser_shapes(problem.grid.shape, 1)
    monkeypatch.setitem(levels._FEWEST, 2, after)
    assert levels.coarser_shapes(problem.grid.shape, 1) != shapes
    steps = []
    resumed = solve(problem, checkpoint=path, callback=steps.append, **options)
    assert steps[0].iteration == last + 1
    assert resumed.history.energy[:last] == approx(whole.history.energy[:last])
    assert resumed.energy == approx(whole.energy, abs=1e-8)
    assert resumed.minima[0] == resumed.energy == load(path).energy
