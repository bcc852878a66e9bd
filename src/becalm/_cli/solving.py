"""`becalm solve`."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import typer

from becalm._api.accuracy import work_out_error
from becalm._api.files import Saved, write
from becalm._api.plot import check_picture, require_matplotlib, write_picture
from becalm._api.solve import solve_quietly
from becalm._backends import Backend
from becalm._backends.ranks.communicator import Communicator
from becalm._backends.registry import get_backend
from becalm._cli.console import BAD_INPUT, UNSOLVED, Console
from becalm._cli.summary import facts_of, text_of
from becalm._errors import InputError
from becalm._files.inputs.problem_file import ProblemFile
from becalm._files.paths import same_file, writable_path
from becalm._ground.methods import checked_settings
from becalm._result import GroundState


def run_solve(
    console: Console,
    file: Path,
    accuracy: float | None,
    output: Path | None,
    picture: Path | None,
    checkpoint: Path | None,
    choices: dict[str, Any],
    mpi: bool,
    progress: bool | None,
) -> None:
    comm = world() if mpi else None
    ranks = console.ranks = get_backend(comm=comm).ranks
    with ranks.together():
        run = Run(file, accuracy, choices, comm)
        output = output and output_path(output, "the result", ranks, [file])
        picture = picture and picture_path(picture, ranks, [file, output, checkpoint])
    state = run.solve(progress, checkpoint, with_error=True)
    with ranks.together():
        facts = facts_of(state)
        # A finished checkpoint is itself a result, and must stay one that can be resumed.
        if output and ranks.any(bool(checkpoint and same_file(checkpoint, output))):
            output = None
    finish(console, state, facts, text_of(state, facts), output, picture)


class Run:
    """The one solve that a problem file asks for, checked but not yet begun."""

    def __init__(
        self, path: Path, accuracy: float | None, choices: dict[str, Any], comm: Any
    ) -> None:
        self.file = ProblemFile(path, accuracy)
        if self.file.has_sweep:
            raise InputError(f"{str(path)!r} has a [sweep] table: run becalm sweep, or remove it")
        self.backend = backend_for(self.file, choices, comm)
        self.problem, options = self.file.job(self.backend)
        self._settings, self._initial = checked_settings(**options), options["initial"]

    def solve(
        self, progress: bool | None, checkpoint: Path | None, with_error: bool
    ) -> GroundState:
        ranks = self.backend.ranks
        with ranks.together(), interruptible() as interrupted:
            state = solve_quietly(
                self.problem,
                self._settings,
                self._initial,
                self.backend,
                lambda _: interrupted.is_set(),
                progress,
                checkpoint,
            )
            if with_error and not ranks.any(interrupted.is_set()):
                work_out_error(state, lambda _: interrupted.is_set())
        return state


def finish(
    console: Console,
    result: Saved,
    facts: dict[str, Any],
    text: str,
    output: Path | None,
    picture: Path | None,
) -> None:
    """Write the files, report, and end with the status that is due."""
    with console.ranks.together():
        for warning in result.warnings:
            console.warn(warning)
        try:
            if output:
                write(result, output)
            if picture:
                write_picture(result, picture)
        except OSError as error:  # a full disk must not cost the numbers too
            console.warn(UserWarning(f"a file could not be written: {error}"))
            console.report(facts, text)
            raise typer.Exit(BAD_INPUT) from None
    console.report(facts, text)
    if not facts["converged"]:
        raise typer.Exit(UNSOLVED)


def give_up(console: Console, state: GroundState, facts: dict[str, Any], outcome: str) -> NoReturn:
    """End a command that needed a converged state."""
    message = f"the state has not converged, so {outcome}"
    console.note(f"error: {message}")
    console.report(console.failure(message) | {"state": facts}, text_of(state, facts))
    raise typer.Exit(UNSOLVED)


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            "--mpi needs mpi4py (becalm's 'mpi' extra) and an MPI library (such as pip install "
            f"mpich): {str(error).splitlines()[0]}"
        ) from None
    return MPI.COMM_WORLD


def backend_for(file: ProblemFile, choices: dict[str, Any], comm: Any = None) -> Backend:
    """The command line overrides the file."""
    options = file.backend_options | given(choices)
    name = options.pop("backend", "numpy")
    return get_backend(name, comm=comm, **options)


def output_path(path: Path, name: str, ranks: Communicator, others: Sequence[Path | None]) -> Path:
    if any(other and same_file(other, path) for other in others):
        raise InputError(
            f"{name} {str(path)!r} would overwrite another file of this run: rename it"
        )
    return writable_path(path, name, ranks)


def picture_path(
    path: Path, ranks: Communicator, others: Sequence[Path | None], with_frames: bool = False
) -> Path:
    require_matplotlib()
    check_picture(path, with_frames)
    return output_path(path, "the picture", ranks, others)


@contextmanager
def interruptible() -> Iterator[threading.Event]:
    """Ctrl-C asks the solve to stop after its iteration. A second one ends it at once."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def on_interrupt(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    before = signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, before)
