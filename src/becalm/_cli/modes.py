"""`becalm modes`."""

from pathlib import Path
from typing import Any

import typer

from becalm._api.accuracy import error_of, work_out_error
from becalm._api.excitations import excitations_quietly
from becalm._backends.registry import get_backend
from becalm._cli.console import UNSOLVED, Console
from becalm._cli.solving import Run, finish, output_path, picture_path, world
from becalm._cli.summary import facts_of, facts_of_modes, text_of
from becalm._errors import InputError
from becalm._files.inputs.text import require_file
from becalm._files.results import is_result, read_precision, read_result
from becalm._model.checks import number, shown, whole_number
from becalm._model.grid import Grid, RadialGrid

UNKNOWN = ("frequencies", "growth_rates", "residuals", "zero_modes", "stable", "is_minimum")
_DEFAULTS: dict[str, Any] = {"count": 10, "winding": 0, "wavevector": None}


def run_modes(
    console: Console,
    file: Path,
    asked: dict[str, Any],
    output: Path | None,
    picture: Path | None,
    choices: dict[str, Any],
    mpi: bool,
    progress: bool | None,
) -> None:
    comm = world() if mpi else None
    ranks = console.ranks = get_backend(comm=comm).ranks
    with ranks.together():
        require_file(file, "the problem or result file")
        asked = _given(asked | {"wavevector": _numbers(asked["wavevector"])})
        output = output and output_path(output, "the result", ranks, [file])
        picture = picture and picture_path(picture, ranks, [file, output])
        run = None if is_result(file) else Run(file, None, choices, comm)
        asked = _DEFAULTS | (run.file.mode_options if run else {}) | asked
        if run:
            _check_early(run.problem.grid, **asked)
    if run:
        state = run.solve(progress, None, with_error=bool(output))
    else:
        with ranks.together():
            # In a higher precision than its own, the state would not be stationary.
            dtype, options = read_precision(file), _given(choices)
            backend = get_backend(
                options.pop("backend", "numpy"), dtype=dtype, comm=comm, **options
            )
            state = read_result(file, backend, error_of)
    with ranks.together():
        for warning in state.warnings:
            console.warn(warning)
        facts = facts_of(state)
    if run and not state.converged:
        message = "the state has not converged, so its modes were not sought"
        console.note(f"error: {message}")
        failure = {"converged": False, "error": message, "state": facts}
        console.report(dict.fromkeys(UNKNOWN) | failure, text_of(state, facts))
        raise typer.Exit(UNSOLVED)
    with ranks.together():
        spectrum = excitations_quietly(
            state, **asked, tol=None, max_iterations=None, progress=progress
        )
        if output and not run:
            work_out_error(state)
    finish(
        console,
        spectrum,
        facts_of_modes(spectrum) | {"state": facts},
        repr(spectrum),
        output,
        picture,
    )


def _check_early(grid: Grid, count: Any, winding: Any, wavevector: Any) -> None:
    """What `excitations` would refuse on any state, before a long solve is spent on it."""
    whole_number("count", count, 1)
    if whole_number("winding", winding, -(10**6)) and not isinstance(grid, RadialGrid):
        raise InputError(f"winding {winding} needs a radial or cylindrical grid: leave it out")
    if wavevector is not None:
        entries = wavevector if isinstance(wavevector, list) else [wavevector]
        if len([number("wavevector", entry) for entry in entries]) != grid.ndim:
            raise InputError(
                "wavevector must have a number for each of the grid's axes "
                f"({', '.join(grid._names)}), got {shown(wavevector)}"
            )


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _numbers(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.strip("()[] ").replace("−", "-").split(",")]
    except ValueError:
        raise InputError(
            "--wavevector must be a number for each axis, with commas between them, as in 0.5,0; "
            f"got {shown(text)}"
        ) from None
