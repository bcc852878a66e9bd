"""`evolve`."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from typing import Any

from becalm._api.pipeline.jobs import require_problem
from becalm._api.pipeline.motion import prepare_motion
from becalm._api.pipeline.observers import Progress, require_observers
from becalm._api.pipeline.recording import Checkpoint, Recording
from becalm._api.solve import issue
from becalm._backends import Array, Backend, host
from becalm._backends.derivatives import is_variable, uncompiled
from becalm._backends.registry import choose_backend, is_array, ranks_of
from becalm._dynamics.options import Options
from becalm._dynamics.route import run_of
from becalm._dynamics.steps import Course
from becalm._errors import InputError, InputTypeError, NoGroundStateError
from becalm._model.checks import number, positive_number, sequence, shown
from becalm._problem import Problem
from becalm._trajectory import Trajectory

_LEAST_DAMPING = 1e-6  # the phase has the round-off over γ
_MOST_STEPS = 1e12  # of a given size: years, on the smallest grid


@dataclass(frozen=True)
class Moment:
    """What a callback sees at one of the reported times, whose place among them is `index`."""

    index: int
    time: float
    psi: Array


def evolve(
    problem: Problem,
    initial: Any,
    times: Any,
    *,
    tol: float = 1e-6,
    dt: float | None = None,
    damping: float = 0,
    keep: bool = False,
    backend: str | Backend | None = None,
    callback: Callable[[Moment], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Trajectory:
    """Follow i∂ₜψ = Hψ from t = 0. With `omega`, that is in the rotating frame.

    Args:
        problem: Its fields may depend on `t`.
        initial: A field, given as a potential is; or a `GroundState` or a `Trajectory`, from any
            grid. It is normalised. Its components keep their shares, unless the problem states
            `populations` or a `magnetisation`.
        times: The times to report, in order; or just the last.
        tol: The bound on the L² error that the steps leave in ψ, at each of those times.
        dt: Take Strang's steps instead, of at most this size, with no check of their error.
        damping: γ in (i − γ)∂ₜψ = (H − μ)ψ, where μ keeps the norm.
        keep: Whether to keep the state at each time, as `frames`.
        backend: As for `solve`.
        callback: Called once for each time, with a `step` that has `index`, `time` and `psi`.
            Returning True stops the run.
        progress: Whether to show progress on standard error. By default, only in a terminal.
        checkpoint: A file to write every few seconds, and to resume from if it exists.

    Raises:
        NoGroundStateError: If the gas collapses. Its `trajectory` has the times before that.
        MemoryError: At the start, if the grid or the frames cannot fit.

    Warns:
        ConvergenceWarning: If chaos or round-off puts `tol` out of reach.
        BoxWarning: If the cloud reaches an edge that was empty at the start.
        ResolutionWarning: If it outruns the grid.
    """
    with (ranks := ranks_of(backend)).together():
        trajectory = evolve_quietly(
            problem,
            initial,
            checked_times(times),
            checked_options(tol, dt, damping),
            keep=keep,
            backend=backend,
            callback=callback,
            progress=progress,
            checkpoint=checkpoint,
        )
        issue(trajectory.warnings, ranks)
    return trajectory


def checked_times(times: Any) -> list[float]:
    if is_variable(times):
        raise InputTypeError("times cannot carry a gradient: pass plain numbers")
    if is_array(times):
        times = choose_backend(None, [times]).to_host(times).tolist()
    is_lone = isinstance(times, int | float | host.number)
    given = [times] if is_lone else sequence("times", times, "a list of numbers")
    found = [number("each of times", time) for time in given]
    if not found:
        raise InputError("times is empty: give at least the last time")
    if min(found) < 0:
        raise InputError(
            f"times must not be negative, as a run begins at t = 0, got {min(found):g}"
        )
    for earlier, later in pairwise(found):
        if later < earlier:
            raise InputError(f"times must be in rising order, but {later:g} follows {earlier:g}")
    return found


def checked_options(tol: Any, dt: Any, damping: Any) -> Options:
    if positive_number("tol", tol) >= 1:
        raise InputError(f"tol must be less than 1, which is the size of ψ, got {shown(tol)}")
    gamma = number("damping", damping)
    if gamma and gamma < _LEAST_DAMPING:
        raise InputError(f"damping must be 0, or at least {_LEAST_DAMPING:g}, got {shown(damping)}")
    return Options(float(tol), None if dt is None else positive_number("dt", dt), gamma)


@uncompiled
def evolve_quietly(
    problem: Problem,
    initial: Any,
    times: list[float],
    options: Options,
    *,
    keep: bool = False,
    backend: str | Backend | None = None,
    callback: Callable[[Moment], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Trajectory:
    """`evolve`, with its warnings left on the result and not issued."""
    require_problem(problem)
    require_observers(callback, progress)
    if getattr(keep, "ndim", 0) or keep not in (True, False):
        raise InputTypeError(f"keep must be True or False, got {shown(keep)}")
    if options.dt and times[-1] > _MOST_STEPS * options.dt:
        raise InputError(
            f"dt={options.dt:g} would take {times[-1] / options.dt:.0e} steps: lengthen it"
        )
    with ExitStack() as stack:
        stack.enter_context(host.errstate(all="ignore"))  # the run checks that its state is finite
        problem, source, motion = prepare_motion(problem, initial, times[-1], options, backend)
        backend = source.basis.backend
        stack.enter_context(backend.ranks.together())
        stack.enter_context(backend.running(recording=motion.live is not motion.plain))
        recording, line = Recording(problem, source, motion, times, bool(keep)), None
        if Progress.is_wanted(progress) and backend.ranks.rank == 0:
            line = stack.enter_context(Progress(eager=bool(progress)))
        file = None if checkpoint is None else Checkpoint(checkpoint, recording)
        return _recorded(recording, callback, line, file)


def _recorded(
    recording: Recording,
    callback: Callable[[Moment], Any] | None,
    line: Progress | None,
    file: Checkpoint | None,
) -> Trajectory:
    times, backend = recording.times, recording.source.basis.backend

    def observe(course: Course, is_ahead: bool) -> None:
        if line and line.is_due():
            line.show(_described(course, times[-1], is_ahead))
        if file and not is_ahead:
            file.write_if_due(run)

    run = run_of(recording.motion, recording.source.options, times[-1], observe)
    if file:
        file.resume(run)
    try:
        for course in run.through(times[recording.count :]):
            stops = False
            if callback:
                psi = recording.shown(backend.copy(course.psi))  # which the user may keep
                stops = bool(callback(Moment(recording.count, course.time, psi)))
            recording.add(course)
            if backend.ranks.any(stops):
                break
    except (NoGroundStateError, InputError, KeyboardInterrupt) as error:
        if file and (backend.ranks.size == 1 or isinstance(error, NoGroundStateError)):
            file.write(run)
        vars(error)["trajectory"] = recording.trajectory(run.warnings)
        raise
    if file:
        file.write(run)
    return recording.trajectory(run.warnings)


def _described(course: Course, end: float, is_ahead: bool) -> str:
    text = f"t = {course.time:.5g} of {end:g}  {math.floor(100 * course.time / end)}%"
    text += f"  {course.steps} steps"
    if course.companion is not None:
        text += f"  error {course.error:.1e}"
    if is_ahead or course.substeps > 1:
        text += "  (looking ahead)" if is_ahead else f"  (steps cut in {course.substeps})"
    return text
