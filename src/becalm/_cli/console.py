"""What a command says, and how it ends. Only a bug in becalm shows a traceback."""

import json
import math
import sys
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from typing import Any, Self

import typer

from becalm._backends.ranks.communicator import Communicator
from becalm._errors import InputError, InputTypeError, NoGroundStateError, RangeError
from becalm._version import __version__

UNSOLVED, BAD_INPUT, BUG = 1, 2, 3
_OF_A_STATE = ("energy", "energy_error", "mu", "residual", "iterations")
_FORESEEN = (
    RangeError,
    InputError,
    InputTypeError,
    NoGroundStateError,
    OSError,
    MemoryError,
    BrokenExecutor,
)
_FORESEEN_NAMES = ("OutOfMemoryError", "KilledWorker")  # of PyTorch and Dask, which may be absent


def is_bug(error: BaseException) -> bool:
    """Whether neither the input nor the machine is to blame."""
    if isinstance(error, ImportError):
        return (error.name or "").partition(".")[0] == "becalm"
    return not (isinstance(error, _FORESEEN) or type(error).__name__ in _FORESEEN_NAMES)


def describe_bug(error: BaseException) -> str:
    return f"a bug in becalm {__version__}, not a mistake of yours: {type(error).__name__}: {error}"


def show_traceback(error: BaseException) -> None:
    """On any rank, since only the one that failed knows where."""
    print("".join(traceback.format_exception(error)), end="", file=sys.stderr, flush=True)


class Console:
    """Under MPI, only rank 0 speaks. After a failure, the keys `unknown` are null in JSON."""

    def __init__(self, as_json: bool = False, unknown: Sequence[str] = _OF_A_STATE) -> None:
        self.as_json, self.ranks, self._unknown = as_json, Communicator(), unknown
        self.warnings: list[str] = []
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # not every terminal can show µ or τ
                stream.reconfigure(errors="backslashreplace")
        self._stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: self.warn(message)
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        self._stack.close()
        if isinstance(error, KeyboardInterrupt):
            self._fail("interrupted", UNSOLVED)
        elif isinstance(error, typer.Exit) or not isinstance(error, Exception):
            return
        elif is_bug(error):
            show_traceback(error)
            self._fail(f"{describe_bug(error)}. Please report it, with the traceback.", BUG)
        elif isinstance(error, NoGroundStateError):
            self._fail(f"no ground state: {error}", UNSOLVED)
        elif isinstance(error, OSError) and error.filename:
            self._fail(f"{str(error.filename)!r}: {error.strerror}", BAD_INPUT)
        else:
            self._fail(str(error) or type(error).__name__, BAD_INPUT)

    def _fail(self, message: str, status: int) -> None:
        self.note(f"error: {message}")
        if self.as_json:
            self.report(self.failure(message), "")
        raise typer.Exit(status)

    def failure(self, message: str) -> dict[str, Any]:
        return dict.fromkeys(self._unknown) | {"converged": False, "error": message}

    def note(self, message: str) -> None:
        if self.ranks.rank == 0:
            print(message, file=sys.stderr, flush=True)

    def warn(self, warning: Warning | str) -> None:
        if (message := f"{type(warning).__name__}: {warning}") not in self.warnings:
            self.warnings.append(message)
            self.note(message)

    def report(self, facts: dict[str, Any], text: str) -> None:
        if self.ranks.rank == 0:
            print(
                json.dumps(_finite(facts | {"warnings": self.warnings})) if self.as_json else text
            )


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
