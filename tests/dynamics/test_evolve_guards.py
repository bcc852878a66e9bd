"""What a run refuses, what it warns of, and what it keeps."""

import re
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
from helpers import MISCIBLE, TRAP, cube, host
from motions import distance
from pytest import approx

import becalm
from becalm import (
    BoxWarning,
    ConvergenceWarning,
    Dipolar,
    Experiment,
    Grid,
    NoGroundStateError,
    Problem,
    ResolutionWarning,
    SpinExchange,
    SpinOrbit,
    VectorPotential,
    evolve,
    solve,
)
from becalm._api.pipeline import checkpoint, recording

LINE, CLOUD = cube(8, 64), "exp(-(x - 1)^2 / 2)"
TRAPPED = Problem(LINE, TRAP, 3)


def time_in(caught):
    (warning,) = caught
    return float(re.search(r"t = ([\d.e+-]*\d)", str(warning.message))[1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"times": [-1, 1]}, "times must not be negative"),
        ({"times": [0, 2, 1]}, "times must be in rising order, but 1 follows 2"),
        ({"times": []}, "times is empty"),
        ({"times": [1, np.nan]}, "times must be finite"),
        ({"times": "1"}, "times must be a list"),
        ({"times": np.ones((2, 2))}, "times must be a real number"),
        ({"initial": np.ones(63)}, r"initial must have the grid's shape \(64,\)"),
        ({"initial": None}, "initial must be a field"),
        ({"initial": 0}, "initial is zero"),
        ({"tol": 0}, "tol must be greater than 0"),
        ({"tol": 1}, "tol must be less than 1"),
        ({"dt": -0.1}, "dt must be greater than 0"),
        ({"dt": 1e-20}, "dt=1e-20 would take"),
        ({"damping": -0.1}, "damping must be 0, or at least"),
        ({"keep": np.ones(2)}, "keep must be True or False"),
        ({"keep": "yes"}, "keep must be True or False"),
        ({"callback": 3}, "callback must be a function"),
        (
            {"problem": Problem(LINE, "log(0.5 - t)")},
            "potential must be finite, but is not at t = 0.5",
        ),
        ({"problem": Problem(LINE, "where(x < 5 - t, 0, inf)")}, "hard walls have moved by t"),
        ({"problem": Problem(cube(4, 8, 8), lambda x, t: x * t)}, "t would get a coordinate"),
        ({"problem": Problem(Grid.radial(5, 8), "x * t")}, "lacks the symmetry"),
        ({"problem": Problem(LINE, TRAP, [[1, "t"], [0, 1]])}, "beta must be symmetric"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        evolve(**{"problem": TRAPPED, "initial": "exp(-r^2 / 2)", "times": [1]} | arguments)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Problem(cube(4, 8, 8), omega="x * t"),
        lambda: Problem(cube(4, 8, 8), omega=lambda x, y, t: t),
        lambda: Dipolar("r * t"),
        lambda: SpinOrbit(lambda x: x),
    ],
)
def test_what_must_be_uniform_may_depend_on_t_alone(make):
    with pytest.raises((ValueError, TypeError), match=r"(omega|strength).* t alone"):
        make()


def test_an_experiment_refuses_a_time_that_would_have_no_unit():
    with pytest.raises(ValueError, match="potential_hz cannot depend on t"):
        Experiment("Rb87", 1e4, 100, (20, 20, 20), potential_hz="x * t")


@pytest.mark.parametrize(
    ("given", "same"),
    [
        ({"potential": "x^2 / 2 + (1 + t) * x"}, {"potential": "x^2 / 2 + x"}),
        ({"potential": lambda x, t: x * x / 2 + (1 + t) * x}, {"potential": "x^2 / 2 + x"}),
        ({"potential": lambda x, *, t=2: t * x * x / 2}, {"potential": "x^2"}),
        ({"potential": lambda t: t * t}, {"potential": "x^2"}),  # a coordinate, as it always was
        ({"beta": lambda t: 7 + t}, {"beta": 7}),
        ({"terms": [Dipolar("2 + t", width=1)]}, {"terms": [Dipolar(2, width=1)]}),
        ({"terms": [Dipolar(lambda t=3: t, width=1)]}, {"terms": [Dipolar(3, width=1)]}),
    ],
)
def test_all_else_takes_the_fields_at_the_start(given, same, tmp_path):
    problem, still = TRAPPED.replace(**given), solve(TRAPPED.replace(**same))
    state = solve(problem)
    assert state.energy == approx(still.energy, abs=1e-12)
    assert becalm.energy(problem, state.psi) == approx(still.energy, abs=1e-12)
    assert state.error < 1e-7
    becalm.save(state, tmp_path / "state.nc")
    modes = [becalm.excitations(s, 1) for s in (becalm.load(tmp_path / "state.nc"), still)]
    assert modes[0].frequencies == approx(modes[1].frequencies, abs=1e-6)
    for name, value in given.items():
        assert getattr(state.problem, name) == (tuple(value) if name == "terms" else value)


@pytest.mark.parametrize(
    "given",
    [
        {"potential": lambda x, y, t: (x * x + y * y) / 2 + t * x},
        {"beta": lambda t: 1 + t},
        {"omega": lambda t: t},
        {"terms": [Dipolar(lambda t: t, width=1)]},
    ],
)
def test_a_function_of_t_does_not_come_back_from_a_file_as_a_constant(given, tmp_path):
    problem = Problem(cube(6, 28, 28), TRAP).replace(**given)
    becalm.save(evolve(problem, "exp(-r^2 / 2)", 0.02, dt=0.01), tmp_path / "run.nc")
    stored = becalm.load(tmp_path / "run.nc")
    with pytest.raises(ValueError, match="was a function of t and came from a file"):
        evolve(stored.problem, stored, 1)


def test_a_start_keeps_its_shares_unless_the_problem_states_them():
    problem, start = Problem(LINE, TRAP, MISCIBLE), [f"3 * {CLOUD}", f"4 * {CLOUD}"]
    assert evolve(problem, start, 0).populations[0] == approx([0.36, 0.64])
    stated = problem.replace(populations=(0.9, 0.1))
    assert evolve(stated, start, 0).populations[0] == approx([0.9, 0.1])
    lone = evolve(problem, [CLOUD, 0], 0.1, damping=0.1, dt=0.01)
    assert lone.populations[0] == approx([1, 0], abs=1e-14)


def test_spin_mixing_keeps_the_magnetisation():
    problem = Problem(LINE, TRAP, 3, terms=[SpinExchange(-2)], spin=1)
    run = evolve(problem, [f"{c} * exp(-x^2 / 2)" for c in (3, 4, 1)], [0, 1, 2], tol=1e-4)
    assert run.populations @ [1, 0, -1] == approx(8 / 26, abs=1e-12)
    assert np.ptp(run.populations[:, 1]) > 0.03


@pytest.mark.parametrize("grid", [cube(7, 48, 48), Grid.radial(8, 40)])
def test_a_cloud_keeps_its_size_in_micrometres_from_one_experiment_to_another(grid):
    """In 2D a quarter of a period after a quench of the trap, the width has changed as 1/ω."""
    before, after = (Experiment("Rb87", 200, 100, (hz, hz, 1000)) for hz in (20, 25))
    state = solve(before.problem(dimensions=2, grid=grid))
    run = evolve(after.problem(dimensions=2, grid=grid), state, [0, np.pi / 2], tol=1e-4)
    width = state.rms[0] * before.length_um
    assert run.rms[:, 0] * after.length_um == approx([width, 0.8 * width], rel=1e-3)


def test_a_run_goes_on_from_another_and_from_any_grid():
    first = evolve(TRAPPED, CLOUD, 0.5)
    finer = TRAPPED.replace(grid=cube(10, 128))
    second, whole = evolve(finer, first, 0.5), evolve(finer, CLOUD, 1)
    assert distance(finer.grid, second.psi, whole.psi) < 1e-5
    relaxed = becalm.solve_many([finer, finer], initial=[first, None])
    assert relaxed[0].energy == approx(relaxed[1].energy, abs=1e-12)


@pytest.mark.parametrize("dt", [None, 0.001])
def test_a_cloud_that_reaches_the_edge_is_told_when(dt):
    """The density of a free Gaussian at a distance d is exp(−d²/(1 + t²)) of its peak."""
    with pytest.warns(BoxWarning, match="edge of its box along x") as caught:
        evolve(Problem(LINE), "exp(-x^2 / 2)", 3, dt=dt)
    # Its image adds to it there, which gives four times that.
    assert time_in(caught) == approx((8**2 / np.log(4e5) - 1) ** 0.5, abs=0.08)


def test_a_cloud_that_passes_right_through_the_edge_is_seen():
    grid = cube(30, 1024)
    with pytest.warns(BoxWarning) as caught:
        evolve(Problem(grid), "exp(-x^2 / 2 + 30 * i * x)", 2)  # and is back in the middle
    assert time_in(caught) == approx(0.85, abs=0.03)


@pytest.mark.parametrize(
    ("model", "start"),
    [
        ({"beta": np.zeros((2, 2)), "terms": [SpinOrbit(20)]}, ["exp(-x^2 / 8)", 0]),
        ({"terms": [VectorPotential("20 * t")]}, "exp(-x^2 / 8)"),
        ({"beta": np.zeros((2, 2))}, ["exp(-x^2 / 8)", "1e-2 * exp(-x^2 / 8 + 20 * i * x)"]),
        ({}, "exp(-x^2 / 8) * (1 + 2e-2 * exp(20 * i * x))"),
    ],
)
def test_so_is_one_that_drifts_through_it_or_a_faint_fast_part(model, start):
    with pytest.warns(BoxWarning):
        evolve(Problem(cube(20, 360 if "terms" not in model else 64), **model), start, 2)


@pytest.mark.parametrize(
    ("start", "grid", "kind"),
    [
        ("exp(-x^2 / 8) * (1 + exp(12 * i * x))", cube(20, 64), ResolutionWarning),
        ("exp(-x^2) + exp(-(x - 14)^2)", cube(8, 128), BoxWarning),
    ],
)
def test_a_state_that_the_new_grid_cannot_hold_is_warned_of(start, grid, kind):
    with pytest.warns(kind, match="cannot hold the start"):
        evolve(Problem(grid), evolve(Problem(cube(20, 256)), start, 0), 0)


def test_the_wall_of_a_radial_grid_is_an_edge():
    with pytest.warns(BoxWarning, match="along r"):
        evolve(Problem(Grid.radial(8, 32)), "exp(-r^2 / 2)", 4)


@pytest.mark.parametrize(
    ("problem", "start"),
    [
        (Problem(LINE, repeats="x"), "exp(-x^2 / 2)"),
        (Problem(Grid([(-8, 8)], [64], "dirichlet")), "exp(-x^2 / 2)"),
        (Problem(LINE, beta=1), "2 + cos(pi * x / 4)"),
    ],
)
def test_an_edge_that_is_meant_draws_no_warning(problem, start):
    assert evolve(problem, start, 5).warnings == ()


@pytest.mark.parametrize("dt", [None, 0.002])
def test_a_cloud_that_outruns_the_grid_is_told_when(dt):
    """A force of 10 takes the spectrum's flank, 3 wide, to 7/8 of the highest wavenumber, 4π."""
    with pytest.warns(ResolutionWarning, match=r"outruns its grid along x.*\(128,\)") as caught:
        evolve(Problem(LINE, "-10 * x"), "exp(-(x + 2)^2 / 2)", 0.9, dt=dt)
    assert time_in(caught) == approx((3.5 * np.pi - 3.1) / 10, abs=0.03)


@pytest.mark.parametrize("dt", [None, 0.001])
def test_a_collapse_ends_the_run_and_keeps_what_came_before(dt, tmp_path):
    """In 2D ⟨r²⟩ = 1 + 2Et², with E = 1/2 + β/4π, so by t = 0.67 nothing is left."""
    problem, times = Problem(Grid.radial(8, 64), beta=-20), np.linspace(0, 1, 11)
    with pytest.raises(NoGroundStateError, match=r"collapses at t = 0\.[2-6]") as caught:
        evolve(problem, "exp(-r^2 / 2)", times, dt=dt, keep=True, checkpoint=tmp_path / "c.nc")
    for kept in (caught.value.trajectory, becalm.load(tmp_path / "c.nc")):
        assert 3 <= len(kept.frames) == len(kept.times) < 8
        assert 2 * kept.rms[:3, 0] ** 2 == approx(1 + (1 - 10 / np.pi) * times[:3] ** 2, abs=1e-4)


@pytest.mark.filterwarnings("ignore::becalm.ResolutionWarning")
@pytest.mark.slow
def test_chaos_is_said_to_put_the_tolerance_out_of_reach():
    """A uniform attractive gas breaks up at the rate |β|n = 10, from whatever round-off."""
    problem = Problem(Grid([(0, 2)], [16]), beta=-20)
    with pytest.warns(ConvergenceWarning, match="tol=1e-05 holds only up to .*chaotic") as caught:
        run = evolve(problem, "1 + 1e-13 * cos(pi * x + 1)", [1, 7], tol=1e-5)
    assert 1 < time_in([caught.pop(ConvergenceWarning)]) < 3.5
    assert run.error > 1e-3
    assert run.energy == approx(-5, abs=1e-3)


def test_round_off_is_said_to_do_so():
    single = becalm.get_backend(dtype="float32")
    with pytest.warns(ConvergenceWarning, match="Single precision"):
        run = evolve(TRAPPED, CLOUD, 1, tol=1e-8, backend=single)
    assert distance(LINE, run.psi, evolve(TRAPPED, CLOUD, 1).psi) < 3 * run.error < 1e-3


@pytest.mark.filterwarnings("ignore::becalm.ConvergenceWarning")
@pytest.mark.parametrize(("beta", "end", "tol"), [(100, 10, 1e-3), (20, 50, 1e-4), (100, 10, 1e-6)])
def test_the_error_covers_the_round_off_of_single_precision(beta, end, tol):
    state = solve(Problem(cube(12, 64), TRAP, beta), tol=1e-11)
    run = evolve(state.problem, state, end, tol=tol, backend=becalm.get_backend(dtype="float32"))
    exact = state.psi * np.exp(-1j * end * state.mu)
    assert distance(state.problem.grid, run.psi, exact) < run.error < 1e-3
    assert bool(run.warnings) == (run.error > tol)


def test_a_field_in_single_precision_is_not_taken_for_one_that_jumps():
    rounded = Problem(LINE, lambda x, t: x * x / 2 + x * np.float32(np.sin(t)))
    ours, exact = (evolve(p, CLOUD, 1) for p in (rounded, Problem(LINE, "x^2 / 2 + x * sin(t)")))
    assert distance(LINE, ours.psi, exact.psi) < 1e-6


@pytest.mark.slow
def test_errors_that_grow_are_met_with_finer_steps_and_each_time_is_reported_once():
    problem, seen = Problem(Grid([(0, 4)], [48]), beta=-10), []
    start, times = "1 + 0.01 * cos(pi * x / 2)", np.linspace(0, 6, 4)
    run = evolve(problem, start, times, tol=1e-5, callback=seen.append, keep=True)
    exact = evolve(problem, start, times, tol=1e-8, keep=True)
    assert [(step.index, step.time) for step in seen] == list(enumerate(times))
    for step, frame, truth in zip(seen, run.frames, exact.frames, strict=True):
        assert np.array_equal(step.psi, frame)
        assert distance(problem.grid, frame, truth) < 1e-5


def test_a_callback_stops_the_run(backend):
    def stop(step):
        return step.time >= 0.1

    run = evolve(TRAPPED, CLOUD, [0, 0.1, 9], dt=0.05, keep=True, callback=stop, backend=backend)
    assert host(run.times) == approx([0, 0.1])
    assert np.array_equal(host(run.frames)[1], host(run.psi))


def test_progress_shows_the_time(capsys):
    evolve(TRAPPED, CLOUD, 1, progress=True)
    assert re.search(r"t = [\d.]+ of 1 .* steps  error", capsys.readouterr().err)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps(dt):
    problem = Problem(cube(200, 2048), "1 - exp(-x^2 / 9)", 1)

    def peak(end):
        tracemalloc.start()
        run = evolve(problem, "sech(x)", end, dt=dt)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return run.steps, found

    (few, small), (many, large) = peak(1), peak(24)
    assert many > 4 * few
    assert large < small + 20 * 2048 * 16  # the factors of a few more sizes of step


def test_frames_that_would_not_fit_are_refused_at_the_start(monkeypatch):
    monkeypatch.setattr(recording, "free_memory", lambda backend: 2**20)
    with pytest.raises(MemoryError, match=r"keep=True needs .* for 2000 frames"):
        evolve(TRAPPED, CLOUD, np.arange(2000.0), keep=True, callback=pytest.fail)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}, {"damping": 0.1, "tol": 1e-4}])
@pytest.mark.slow
def test_an_interrupted_run_ends_as_the_unbroken_one(options, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS", 0.0)
    problem, times = Problem(LINE, "x^2 / 2 + x * (t > 0.3)", 3), [0, 0.5, 1]
    options, seen = options | {"keep": True}, []

    def interrupt(step):
        seen.append(step.index)
        if seen == [0, 1, 2]:
            raise KeyboardInterrupt

    whole, file = evolve(problem, CLOUD, times, **options), tmp_path / "run.nc"
    with pytest.raises(KeyboardInterrupt):
        evolve(problem, CLOUD, times, **options, callback=interrupt, checkpoint=file)
    for _ in range(2):  # the second time, it has ended already
        run = evolve(problem, CLOUD, times, **options, callback=interrupt, checkpoint=file)
        assert seen == [0, 1, 2, 2]
        assert run.frames == approx(whole.frames, abs=1e-13)
        assert run.energy == approx(whole.energy, abs=1e-13)
        assert run.steps == whole.steps


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"times": [0.2]}, "times"),
        ({"dt": 0.02}, "dt"),
        ({"initial": "exp(-x^2)"}, "initial"),
        ({"problem": Problem(LINE, "x^2 / 2 + t * x", 4)}, "beta"),
        ({"problem": Problem(LINE, "x^2 / 2 + 2 * t * x", 3)}, "potential"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(change, name, tmp_path):
    call = {"problem": Problem(LINE, "x^2 / 2 + t * x", 3), "initial": CLOUD, "times": [0.1]}
    call |= {"dt": 0.01, "checkpoint": tmp_path / "run.nc"}
    evolve(**call)
    with pytest.raises(ValueError, match=f"its {name} differs"):
        evolve(**call | change)


def test_so_is_that_of_another_pulse(tmp_path):
    def run(height):
        problem = Problem(LINE, lambda x, t: x * x / 2 + height * x * (0.3 < t < 0.301))
        return evolve(problem, CLOUD, 1, checkpoint=tmp_path / "run.nc")

    run(10)
    with pytest.raises(ValueError, match="its dependence on t differs"):
        run(11)


@pytest.mark.slow
def test_a_run_that_is_killed_resumes(tmp_path):
    file, problem = tmp_path / "run.nc", Problem(LINE, "x^2 / 2 + 0.2 * x * sin(2 * t)", 3)
    code = f"""
import time
from becalm import *
problem = Problem(Grid([(-8, 8)], [64]), {problem.potential!r}, 3)
def wait(step): time.sleep(2.1 * step.index)
evolve(problem, {CLOUD!r}, range(4), checkpoint={str(file)!r}, callback=wait)
"""
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while not file.exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    seen = []
    run = evolve(problem, CLOUD, range(4), checkpoint=file, callback=seen.append)
    assert 0 < seen[0].index <= 3
    assert distance(LINE, run.psi, evolve(problem, CLOUD, range(4)).psi) < 1e-12
