"""`becalm solve`."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from becalm._api.accuracy import work_out_error
from becalm._api.files import ranks_holding
from becalm._api.plot import painter, require_matplotlib
from becalm._api.solve import solve_quietly
from becalm._backends import Backend
from becalm._backends.ranks.communicator import Communicator
from becalm._backends.registry import get_backend
from becalm._cli.console import BAD_INPUT, UNSOLVED, Console
from becalm._cli.summary import facts_of, text_of
from becalm._errors import InputError
from becalm._files.inputs.problem_file import ProblemFile
from becalm._files.paths import replacing, same_file, writable_path
from becalm._files.results import write_result
from becalm._ground.methods import checked_settings
from becalm._result import GroundState
from becalm._spectrum import Spectrum

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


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
        self._backend = backend_for(self.file, choices, comm)
        self.problem, options = self.file.job(self._backend)
        self._settings, self._initial = checked_settings(**options), options["initial"]

    def solve(
        self, progress: bool | None, checkpoint: Path | None, with_error: bool
    ) -> GroundState:
        ranks = self._backend.ranks
        with ranks.together(), _interruptible() as interrupted:
            state = solve_quietly(
                self.problem,
                self._settings,
                self._initial,
                self._backend,
                lambda _: interrupted.is_set(),
                progress,
                checkpoint,
            )
            if with_error and not ranks.any(interrupted.is_set()):
                work_out_error(state, lambda _: interrupted.is_set())
        return state


def finish(
    console: Console,
    result: GroundState | Spectrum,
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
                write_result(result, output)
            if picture:
                write_picture(result, picture)
        except OSError as error:  # a full disk must not cost the numbers too
            console.warn(UserWarning(f"a file could not be written: {error}"))
            console.report(facts, text)
            raise typer.Exit(BAD_INPUT) from None
    console.report(facts, text)
    if not result.converged:
        raise typer.Exit(UNSOLVED)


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
    options = file.backend_options | {k: v for k, v in choices.items() if v is not None}
    name = options.pop("backend", "numpy")
    return get_backend(name, comm=comm, **options)


def output_path(path: Path, name: str, ranks: Communicator, others: Sequence[Path | None]) -> Path:
    if any(other and same_file(other, path) for other in others):
        raise InputError(
            f"{name} {str(path)!r} would overwrite another file of this run: rename it"
        )
    return writable_path(path, name, ranks)


def picture_path(path: Path, ranks: Communicator, others: Sequence[Path | None]) -> Path:
    require_matplotlib()
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"the picture {str(path)!r} must end in one of {', '.join(_PICTURES)}")
    return output_path(path, "the picture", ranks, others)


def write_picture(result: GroundState | Spectrum, path: Path) -> None:
    from matplotlib.figure import Figure

    paint, ranks = painter(result), ranks_holding(result)
    with ranks.together():
        if ranks.rank == 0:
            with replacing(path) as draft:
                paint(Figure(layout="constrained")).savefig(draft, dpi=110)


@contextmanager
def _interruptible() -> Iterator[threading.Event]:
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
