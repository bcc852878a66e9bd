"""`becalm sweep`: each result saved as it arrives, under a name that says what it solves."""

import hashlib
import json
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer

from becalm._api.files import load
from becalm._api.sweep import describe_point, solve_each
from becalm._backends import Backend
from becalm._backends.registry import is_array
from becalm._cli.console import BUG, UNSOLVED, Console, describe_bug, is_bug, show_traceback
from becalm._cli.solving import backend_for, picture_path, world
from becalm._cli.summary import facts_of
from becalm._cli.sweep_table import Row, draw_table, write_table
from becalm._errors import InputError, NoGroundStateError
from becalm._files.description import describe_problem, describe_settings
from becalm._files.inputs.problem_file import Job, ProblemFile
from becalm._files.paths import writable_path
from becalm._files.results import write_result
from becalm._ground.methods import checked_settings
from becalm._model.checks import leaves
from becalm._result import GroundState
from becalm._trajectory import Trajectory


class Engine(NamedTuple):
    workers: int | None
    dask: str | None
    mpi: bool

    @contextmanager
    def executor(self) -> Iterator[Executor | None]:
        if sum(map(bool, self)) > 1:
            raise InputError("choose one of --workers, --dask and --mpi")
        if self.mpi:
            comm = world()
            with import_module("mpi4py.futures").MPICommExecutor(comm) as executor:
                if executor is not None:
                    yield executor
            if comm.rank:  # a worker, whose work is done
                raise typer.Exit
        elif self.dask:
            if find_spec("distributed") is None:
                raise ImportError("--dask needs Dask: pip install 'dask[distributed]'")
            connect = import_module("distributed").Client
            with _started(f"--dask {self.dask}", connect, self.dask) as client:
                yield client.get_executor(pure=False)
        elif self.workers:
            option, spawn = f"--workers {self.workers}", multiprocessing.get_context("spawn")
            with _started(option, ProcessPoolExecutor, self.workers, spawn) as pool:
                yield pool
        else:
            yield None


def _started(option: str, start: Callable[..., Any], *arguments: Any) -> Any:
    """Another library's executor, which has only the option's value to object to."""
    try:
        return start(*arguments)
    except (ValueError, TypeError, OverflowError, RuntimeError) as error:
        raise InputError(f"{option} cannot be used: {error}") from None


def run_sweep(
    console: Console,
    file: Path,
    accuracy: float | None,
    folder: Path | None,
    picture: Path | None,
    engine: Engine,
    choices: dict[str, Any],
) -> None:
    with engine.executor() as executor:
        problem_file = ProblemFile(file, accuracy)
        backend, points = backend_for(problem_file, choices), problem_file.points()
        folder = folder or file.with_name(f"{file.stem}-sweep")
        rows, jobs = [Row(point) for point in points], {}
        for index, row in enumerate(rows):
            try:
                jobs[index] = problem_file.job(backend, row.point)
                row.file = f"{_fingerprint(jobs[index], backend)}.nc"
            except NoGroundStateError as error:
                _record(console, row, error)
        folder.mkdir(parents=True, exist_ok=True)
        table = writable_path(folder / "sweep.csv", "the table")
        if picture or find_spec("matplotlib"):
            picture = picture_path(picture or folder / "sweep.png", console.ranks, [file])
        else:
            console.note("no picture will be drawn: pip install matplotlib")
        missing = [index for index in jobs if not _restored(rows[index], folder)]
        try:
            _solve_missing(
                console,
                [(rows[n], jobs[n]) for n in missing],
                folder,
                executor,
                backend,
                (table, rows),
            )
        finally:
            write_table(table, rows)
    if picture:
        draw_table(picture, rows)
    failed = sum(not row.facts.get("converged") for row in rows)
    counts = {
        "points": len(rows),
        "solved_now": len(missing),
        "failed": failed,
        "table": str(table),
    }
    text = f"{len(rows)} points: {len(missing)} run now, {failed} failed or not converged"
    text += f"\nwrote {table}"
    text += f" and {picture}" if picture else ""
    facts = counts | {"converged": not failed}
    if bugs := [row for row in rows if row.met_bug]:
        message = f"{len(bugs)} of the points met {bugs[0].remark}. Please report it."
        console.note(f"error: {message}")
        facts["error"] = message
    console.report(facts, text)
    if failed:
        raise typer.Exit(BUG if bugs else UNSOLVED)


def _solve_missing(
    console: Console,
    missing: list[tuple[Row, Job]],
    folder: Path,
    executor: Executor | None,
    backend: Backend,
    table: tuple[Path, list[Row]],
) -> None:
    tasks = [(job.problem, job.options | {"backend": backend}) for _, job in missing]
    for done, (index, result) in enumerate(solve_each(tasks, executor, with_errors=True), 1):
        row = missing[index][0]
        if isinstance(result, GroundState):
            write_result(result, folder / row.file)
            console.note(
                f"[{done}/{len(tasks)}] {describe_point(row.point)}: E = {result.minima[0]:.10g}"
            )
        _record(console, row, result)
        if len(table[1]) <= 1000:  # beyond that, rewriting it each time would be the slow part
            write_table(*table)


def _record(console: Console, row: Row, result: GroundState | BaseException) -> None:
    where = describe_point(row.point)
    if isinstance(result, GroundState):
        row.take(facts_of(result), result.warnings)
        for warning in result.warnings:
            console.warn(type(warning)(f"at {where}: {warning}"))
    else:
        row.met_bug = is_bug(result)
        row.remark = describe_bug(result) if row.met_bug else f"{type(result).__name__}: {result}"
        if row.met_bug:
            show_traceback(result)
        console.warn(UserWarning(f"{where} failed with {row.remark}"))


def _restored(row: Row, folder: Path) -> bool:
    try:
        state = load(folder / row.file)
    except (OSError, InputError):  # missing or damaged, so it is solved again
        return False
    row.take(facts_of(state), state.warnings)
    return True


def _fingerprint(job: Job, backend: Backend) -> str:
    """Changes with anything that changes the answer, so no stale result is ever reused."""
    settings = describe_settings(checked_settings(**job.options))
    if settings["accuracy"] is None:  # so that folders from before that setting are still found
        del settings["accuracy"]
    digest = hashlib.sha256(
        json.dumps([describe_problem(job.problem), settings, backend.precision]).encode()
    )
    initial = job.options["initial"]
    initial = initial.psi if isinstance(initial, GroundState | Trajectory) else initial
    for field in leaves(
        (job.problem.potential, tuple(initial) if isinstance(initial, list) else initial)
    ):
        host_array = backend.to_host(backend.asarray(field)) if is_array(field) else None
        digest.update(
            repr(field).encode() if host_array is None else np.ascontiguousarray(host_array).data
        )
    return digest.hexdigest()[:16]
