"""What `excitations` refuses, warns of and shows."""

import numpy as np
import pytest
from helpers import TRAP, cube
from pytest import approx
from recording import quietly

from becalm import (
    BoxWarning,
    ConvergenceWarning,
    Dipolar,
    Experiment,
    Grid,
    Problem,
    ResolutionWarning,
    excitations,
    get_backend,
    solve,
    stationary,
)

LINE = Problem(cube(12, 200), TRAP, 100)


@pytest.fixture(scope="module")
def state():
    return solve(LINE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count must"),
        ({"count": 2.5}, "count must"),
        ({"count": 200}, "199 modes that this grid holds"),
        ({"count": 10**9}, "ask for fewer"),
        ({"winding": 1}, "needs a radial"),
        ({"wavevector": (1, 2)}, "a number for each"),
        ({"wavevector": np.nan}, "wavevector must"),
        ({"tol": 0}, "tol must"),
        ({"max_iterations": -1}, "max_iterations must"),
    ],
)
def test_bad_arguments_are_refused(state, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        excitations(state, **options)


def test_a_problem_or_an_unfinished_state_is_refused():
    with pytest.raises(TypeError, match="solve first"):
        excitations(LINE)
    with pytest.raises(ValueError, match="not stationary"):
        excitations(quietly(LINE, max_iterations=1))


def test_a_wavevector_needs_a_periodic_axis():
    with pytest.raises(ValueError, match="walls"):
        excitations(solve(Problem(Grid([(0, 1)], 16, "neumann"), 0, 1)), 1, wavevector=1)
    with pytest.raises(ValueError, match="repeats='x'"):
        excitations(solve(LINE.replace(terms=[Dipolar(5, width=1)])), 1, wavevector=1)


def test_modes_that_would_not_fit_are_refused(state, monkeypatch):
    monkeypatch.setattr(type(get_backend()), "free_memory", lambda _: 10**5)
    with pytest.raises(MemoryError, match="fewer modes"):
        excitations(state)


def test_all_the_modes_of_a_grid_can_be_had():
    with pytest.warns(ResolutionWarning):
        found = excitations(solve(Problem(Grid([(0, np.pi)], 9, "neumann"), 0, 0)), 8).frequencies
    assert found == approx(np.arange(1, 9) ** 2 / 2)


def test_doubtful_modes_are_warned_of(state):
    with pytest.warns(Warning) as doubts:  # noqa: PT030, as rough modes draw other warnings too
        assert not excitations(state, max_iterations=8).converged
    assert "did not converge" in str(doubts.pop(ConvergenceWarning).message)
    with pytest.warns(ResolutionWarning, match="does not resolve modes"):
        excitations(solve(LINE.replace(grid=cube(12, 56))))
    with pytest.warns(BoxWarning, match="edge of the box"):
        excitations(solve(Problem(cube(5.5, 200), TRAP, 10)))
    with pytest.warns(ConvergenceWarning, match="state's residual"):
        excitations(solve(LINE, tol=1e-3), 1)


@pytest.mark.parametrize("length", [1e-6, 1e5])
def test_units_do_not_matter(state, length):
    scaled = Problem(cube(12 * length, 200), f"{TRAP} / {length}^4", 100 / length)
    found = excitations(solve(scaled), 4).frequencies * length**2
    assert found == approx(excitations(state, 4).frequencies, abs=1e-7)


def test_single_precision(place):
    state = solve(LINE, backend=get_backend(**place | {"dtype": "float32"}))
    found = excitations(state, 3).frequencies
    assert [complex(found[n]) for n in range(3)] == approx([1, 1.73534, 2.46161], abs=2e-3)


def test_a_table_in_hertz_and_progress(capsys):
    experiment = Experiment("Rb87", 500, 100, (20, 2000, 2000))
    spectrum = excitations(solve(experiment.problem(1, cube(12, 128))), 2, progress=True)
    assert spectrum.frequencies_hz[0] == approx(20, rel=1e-6)
    header, first, _, verdict = str(spectrum).splitlines()
    assert "Hz" in header
    assert first.split()[2] == "20"
    assert verdict == "stable; a minimum; 1 zero mode left out"
    assert "converged" in capsys.readouterr().err


@pytest.mark.slow
def test_single_precision_keeps_a_slow_growth_or_warns():
    single, start = get_backend(dtype="float32"), "x * exp(-x^2 / 12)"
    wells = Problem(cube(12, 160), "(x^2 - 16)^2 / 128", 2)
    spectrum = excitations(stationary(wells, start, backend=single), 1)
    assert spectrum.frequencies == approx([0.0209j], abs=1e-3)
    assert (spectrum.zero_modes, spectrum.stable) == (1, False)
    fine = stationary(Problem(cube(12, 2048), TRAP, 30), start, backend=single)
    with pytest.warns(ConvergenceWarning, match="too few digits"):
        assert excitations(fine, 2).frequencies == approx([-0.744, 1], abs=2e-2)


def test_a_verdict_that_the_grid_decides_is_warned_of():
    state = stationary(Problem(Grid([(0, 2 * np.pi)], 96), 0, 100), "sin(x + pi / 96)")
    with pytest.warns(ResolutionWarning) as doubts:
        excitations(state, 1)
    assert "pinning" in str(doubts[-1].message)


def test_a_tol_below_round_off_gives_the_best_there_is():
    state = stationary(Problem(cube(12, 256), TRAP, 30), "x * exp(-x^2 / 6)")
    with pytest.warns(ConvergenceWarning):
        spectrum = excitations(state, 2, tol=1e-15, max_iterations=80)
    assert spectrum.frequencies == approx([-0.744, 1], abs=1e-3)
    assert spectrum.stable
