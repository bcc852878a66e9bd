"""`solve` and `solve_many`."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import Any

from becalm._api.accuracy import error_of, solve_accurately
from becalm._api.pipeline.batches import Options, Result, solve_jobs
from becalm._api.pipeline.jobs import prepare, require_problem, sampled_ahead
from becalm._api.pipeline.observers import Step, require_observers
from becalm._api.pipeline.remote import checked_executor
from becalm._backends import Backend
from becalm._backends.derivatives import uncompiled
from becalm._backends.ranks.communicator import Communicator
from becalm._backends.registry import choose_backend, ranks_of
from becalm._errors import ConvergenceWarning, InputError, InputTypeError, public
from becalm._ground.methods import Method, Settings, checked_settings
from becalm._model.checks import shown
from becalm._operators.instant import at_start, with_times_of
from becalm._problem import Problem
from becalm._result import GroundState
from becalm._trajectory import Trajectory


def solve(
    problem: Problem,
    method: Method = None,
    *,
    initial: Any = None,
    accuracy: float | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    backend: str | Backend | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Executor | None = None,
) -> GroundState:
    """Find the ground state of a problem.

    Args:
        problem: What to solve.
        method: `SLP`, `AdaptiveSLP` or `RLBFGS`. By default, the fastest dependable route to the
            true minimum: coarse grids first, and a search where there are many minima.
        initial: A start, given as a potential is, or an earlier `GroundState` from any grid. It
            need not be normalised, and it turns the search off.
        accuracy: Take the grid as a first guess, and change box and spacing until the result's
            `error` is at most this share of the energy scale. `problem.grid` of the result is the
            grid that was used. If that cannot be had, a warning says why, and what was reached.
        tol: The bound on the residual: by default 4e-9 of the problem's energy scale, and in
            oscillator units at most 1e-8; or what single precision can reach. For SLP, the bound
            on ‖Δψ‖∞/τ.
        max_iterations: By default 50 000, or 80 000 for each τ of SLP. With `accuracy`, a
            number that is given counts over all the grids.
        starts: How many starts the search tries. With 1 there is a single descent.
        seed: Decides the random starts. The same seed gives the same answer.
        backend: A name, or what `get_backend` returns. By default the arrays in the problem and
            in `initial` decide; with none, NumPy in double precision.
        callback: Called after each iteration with a `step` that has `iteration`, `psi`, `tau`
            (None outside SLP), `energy` and `residual` (NaN where not measured). Returning True
            stops the run.
        progress: Whether to show progress on standard error. By default, only in a terminal.
        checkpoint: A file to write every few seconds, and to resume from if it exists. It holds
            one grid, so it cannot be used with `accuracy`.
        executor: A `concurrent.futures.Executor` to run the starts of a search.

    Raises:
        NoGroundStateError: If the gas collapses, flies apart, or nothing binds it.
        MemoryError: Before allocating, if the grid cannot fit.

    Warns:
        ConvergenceWarning: If the state is only the best so far.
        BoxWarning: If the cloud does not fit its box.
        ResolutionWarning: If the grid is too coarse for it.
    """
    with (ranks := ranks_of(backend)).together():
        settings = checked_settings(method, initial, tol, max_iterations, starts, seed, accuracy)
        state = solve_quietly(
            problem, settings, initial, backend, callback, progress, checkpoint, executor
        )
        issue(state.warnings, ranks)
    return state


def solve_many(
    problems: Iterable[Problem],
    method: Method = None,
    *,
    initial: Any = None,
    accuracy: float | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    backend: str | Backend | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    checkpoint: None = None,
    executor: Executor | None = None,
) -> list[GroundState | None]:
    """Solve many problems. Those on one grid, with the same kinds of terms, advance as one batch.

    Each stops by its own residual, gets its own warnings, and ends as `solve` would leave it. The
    arguments are those of `solve`, but for these:

    Args:
        problems: Any problems. Batches that are too large for the memory go in pieces.
        accuracy: Each problem then has a grid of its own, so they go one by one.
        initial: One start for all; or a list with a `GroundState` or None for each problem.
        callback: Its `step` also has `item`, the place of its problem in the list. Returning True
            stops that problem alone.
        checkpoint: Refused, since a checkpoint holds one problem.

    Returns:
        The states, in order. A problem that fails or has no ground state gives None, and a
            `ConvergenceWarning` with the cause.
    """
    with (ranks := ranks_of(backend)).together():
        problems, initials = _paired(problems, initial)
        if checkpoint is not None:
            raise InputError(
                "solve_many takes no checkpoint, since a checkpoint holds one problem: call solve "
                "for each, or use the command becalm sweep, which keeps each result as it arrives"
            )
        given = next((start for start in initials if start is not None), None)
        settings = checked_settings(method, given, tol, max_iterations, starts, seed, accuracy)
        options = Options(callback, progress, None, executor, "problem {}: ", tolerant=True)
        results = solve_all(problems, initials, settings, backend, options)
        labels = [f"problem {place}" for place in range(len(problems))]
        issue(doubts_about(results, labels, "{}: {}"), ranks)
    return [result if isinstance(result, GroundState) else None for result in results]


def _paired(problems: Iterable[Problem], initial: Any) -> tuple[list[Problem], Sequence[Any]]:
    """The problems, and a start for each."""
    if isinstance(problems, Problem | str) or not isinstance(problems, Iterable):
        raise InputTypeError(f"problems must be a list of becalm.Problem, got {shown(problems)}")
    problems = list(problems)
    each = isinstance(initial, list | tuple) and all(
        isinstance(s, GroundState | Trajectory | None) for s in initial
    )
    initials = initial if each else [initial] * len(problems)
    if len(initials) != len(problems):
        raise InputError(f"initial has {len(initials)} states, for {len(problems)} problems")
    return problems, initials


def solve_quietly(
    problem: Problem,
    settings: Settings,
    initial: Any = None,
    backend: str | Backend | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    worker: bool = False,
) -> GroundState:
    """`solve`, with its warnings left on the result and not issued."""
    options = Options(callback, progress, checkpoint, executor)
    (result,) = solve_all([problem], [initial], settings, backend, options, worker)
    if isinstance(result, Exception):
        try:
            raise result
        finally:
            del result  # or this frame and the error would keep each other, and the arrays, alive
    return result


@uncompiled
def solve_all(
    problems: Sequence[Problem],
    initials: Sequence[Any],
    settings: Settings,
    backend: str | Backend | None,
    options: Options,
    worker: bool = False,
) -> list[Result]:
    """Each problem's state or error. A mistake that they all share is raised at once."""
    for problem in problems:
        require_problem(problem)
    require_observers(options.callback, options.progress)
    if settings.accuracy and options.checkpoint is not None:
        raise InputError(
            "checkpoint cannot be used with accuracy, since a checkpoint holds one grid. Leave one "
            "out: a run at a looser accuracy shows what grid to state."
        )
    if backend is not None:
        choose_backend(backend, ())
    ranks = ranks_of(backend)
    options = options._replace(executor=checked_executor(options.executor, ranks))
    jobs = {}
    results: dict[int, Result] = {}
    for place, (problem, initial) in enumerate(zip(problems, initials, strict=True)):
        try:
            with ranks.together():
                problem = at_start(problem)
                if settings.accuracy:
                    results[place] = solve_accurately(
                        place, problem, initial, settings, backend, options, worker
                    )
                else:
                    jobs[place] = prepare(problem, initial, backend, settings.method, worker)
                    if len(jobs) == 1 < len(problems):
                        _held = sampled_ahead(jobs[place], problems)
        except Exception as error:
            results[place] = error
    results |= solve_jobs(jobs, settings, options, error_of)
    return [_public(results.pop(place), problem) for place, problem in enumerate(problems)]


def _public(result: Result, stated: Problem) -> Result:
    if isinstance(result, Exception):
        return public(result)
    problem = with_times_of(stated, result.problem)
    if not result.warnings and problem is result.problem:
        return result
    doubts = tuple(map(public, result.warnings))
    return dataclasses.replace(result, warnings=doubts, problem=problem)


def doubts_about(
    results: Sequence[GroundState | BaseException], labels: Sequence[str], form: str
) -> list[Warning]:
    """The warnings and failures of many problems. `form` joins a label to a warning's text."""
    doubts: list[Warning] = []
    for result, label in zip(results, labels, strict=True):
        if isinstance(result, GroundState):
            doubts += [type(warning)(form.format(label, warning)) for warning in result.warnings]
        else:
            doubts.append(
                ConvergenceWarning(f"{label} failed with {type(result).__name__}: {result}")
            )
    return doubts


def issue(doubts: Iterable[Warning], ranks: Communicator) -> None:
    """As warnings, at the line that called the public function."""
    for doubt in doubts if ranks.rank == 0 else ():
        warnings.warn(doubt, stacklevel=3)
