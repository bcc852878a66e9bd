"""Many problems, on any executor."""

import dataclasses
import itertools
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import Any

from becalm._api.accuracy import work_out_error
from becalm._api.pipeline.jobs import require_problem, with_own_arrays
from becalm._api.pipeline.remote import checked_executor, received, submit
from becalm._api.solve import doubts_about, solve_quietly
from becalm._backends.derivatives import is_transformed
from becalm._backends.ranks.communicator import Communicator
from becalm._backends.registry import choose_backend, ranks_of
from becalm._errors import InputError, InputTypeError, unknown_name
from becalm._ground.methods import checked_settings
from becalm._model.checks import leaves, sequence, shown
from becalm._problem import Problem, parameters
from becalm._result import GroundState

_SETTINGS = ("method", "initial", "tol", "max_iterations", "starts", "seed", "accuracy")
_PASSED_ON = ("initial", "backend", "callback", "progress")


def sweep(
    problem: Problem,
    parameters: Mapping[str, Any],
    *,
    executor: Executor | None = None,
    **solve_options: Any,
) -> list[GroundState | None]:
    """Solve a problem at every combination of some of its arguments.

    Each point is solved on its own, with its own search, so results depend neither on the executor
    nor on the order.

    Args:
        problem: What the points share.
        parameters: For arguments of `Problem`, lists of values, such as `{"omega": [0.4, 0.5]}`.
        executor: Any `concurrent.futures.Executor`. By default, this process.
        **solve_options: Arguments of `solve`, other than `checkpoint`.

    Returns:
        The states, in the order of `itertools.product`: the last parameter changes fastest. A point
            that fails, or whose worker dies, gives None and a `ConvergenceWarning` with the cause.
    """
    with ranks_of(solve_options.get("backend")).together():
        require_problem(problem)
        points = combinations(parameters)
        results = dict(
            solve_each([(problem.replace(**point), solve_options) for point in points], executor)
        )
        ordered = [results[index] for index in range(len(points))]
        for doubt in doubts_about(ordered, list(map(describe_point, points)), "at {}: {}"):
            warnings.warn(doubt, stacklevel=2)
    return [result if isinstance(result, GroundState) else None for result in ordered]


def combinations(swept: Mapping[str, Any]) -> list[dict[str, Any]]:
    if not isinstance(swept, Mapping) or not swept:
        raise InputTypeError(f"parameters must be like {{'omega': [0.4, 0.5]}}, got {shown(swept)}")
    columns = [
        sequence(
            f"the swept {name}",
            list(values) if isinstance(values, Iterator) else values,
            "a list of values",
        )
        for name, values in swept.items()
    ]
    return [dict(zip(swept, row, strict=True)) for row in itertools.product(*columns)]


def describe_point(point: Mapping[str, Any]) -> str:
    plain = {
        k: v.item() if getattr(v, "ndim", 1) == 0 and hasattr(v, "item") else v
        for k, v in point.items()
    }
    return ", ".join(f"{name}={shown(value)}" for name, value in plain.items())


def solve_each(
    jobs: Sequence[tuple[Problem, Mapping[str, Any]]],
    executor: Executor | None,
    with_errors: bool = False,
) -> Iterator[tuple[int, GroundState | BaseException]]:
    """For problems with their options: each one's index with its state or error, as they arrive.

    `with_errors` has the workers also estimate the error of each energy.
    """
    tasks: list[tuple[Any, ...]] = [
        (*_task(problem, options, executor), with_errors) for problem, options in jobs
    ]
    if (executor := checked_executor(executor, Communicator())) is None:
        yield from ((index, _attempt(*task)) for index, task in enumerate(tasks))
        return
    for index, result in _on_executor(executor, tasks):
        if isinstance(result, GroundState):  # with the user's own functions and classes
            problem = with_own_arrays(jobs[index][0], result._origin.basis.backend)
            if problem.grid != result.problem.grid:
                problem = problem.replace(grid=result.problem.grid)
            result = dataclasses.replace(result, problem=problem)
        yield index, result


def _task(
    problem: Problem, options: Mapping[str, Any], executor: Executor | None
) -> tuple[Any, ...]:
    """Bad arguments are refused here, before any point is solved."""
    for name in options.keys() - {*_SETTINGS, *_PASSED_ON}:
        raise unknown_name("option of sweep", name, dict.fromkeys(_SETTINGS + _PASSED_ON))
    settings = checked_settings(**{k: v for k, v in options.items() if k in _SETTINGS})
    passed = {k: v for k, v in options.items() if k in _PASSED_ON}
    values = [*leaves(problem.potential), *parameters(problem)]
    backend = choose_backend(passed.get("backend"), values)
    if checked_executor(executor, backend.ranks) is None:
        return problem, settings, passed
    if any(backend.tracks(value) or is_transformed(value) for value in values):
        raise InputError("gradients cannot flow back from an executor: sweep without one")
    return problem, settings, passed | {"progress": False, "worker": True}


def _attempt(
    problem: Problem, settings: Any, passed: Mapping[str, Any], with_error: bool
) -> GroundState | Exception:
    try:
        with ranks_of(passed.get("backend")).together():
            state = solve_quietly(problem, settings, **passed)
    except Exception as error:
        error.add_note("".join(traceback.format_tb(error.__traceback__)))
        return error.with_traceback(None)  # whose frames would keep the solve's arrays alive
    if with_error:
        work_out_error(state)
    return state


def _on_executor(executor: Executor, tasks: list[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    futures: dict[Future[bytes], int] = {}
    casualties = []
    try:
        for index, task in enumerate(tasks):
            try:
                futures[submit(executor, _attempt, *task)] = index
            except BrokenExecutor:
                casualties.append(index)
        for future in as_completed(list(futures)):
            index, result = futures.pop(future), _outcome(future)
            if isinstance(result, BrokenExecutor):
                casualties.append(index)
            else:
                yield index, result
    finally:
        for future in futures:
            future.cancel()
    # One death breaks a whole process pool. In a process of its own, a point can only lose itself.
    for index in sorted(casualties):
        from concurrent.futures import ProcessPoolExecutor

        with ProcessPoolExecutor(1) as alone:
            yield index, _outcome(submit(alone, _attempt, *tasks[index]))


def _outcome(future: Future[bytes]) -> Any:
    try:
        return received(future)
    except Exception as error:
        return error
