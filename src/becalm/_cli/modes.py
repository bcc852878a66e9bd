"""`becalm modes`."""

from pathlib import Path
from typing import Any

from becalm._api.accuracy import error_of, work_out_error
from becalm._api.excitations import checked_request, excitations_quietly
from becalm._backends.registry import get_backend
from becalm._cli.console import Console
from becalm._cli.solving import Run, finish, give_up, given, output_path, picture_path, world
from becalm._cli.summary import facts_of, facts_of_modes
from becalm._errors import InputError
from becalm._files.inputs.text import require_file
from becalm._files.results import is_result, read_precision, read_result
from becalm._model.checks import shown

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
        asked = given(asked | {"wavevector": _numbers(asked["wavevector"])})
        output = output and output_path(output, "the result", ranks, [file])
        picture = picture and picture_path(picture, ranks, [file, output])
        run = None if is_result(file) else Run(file, None, choices, comm)
        asked = _DEFAULTS | (run.file.mode_options if run else {}) | asked
        if run:
            checked_request(run.problem.grid, **asked)
    if run:
        state = run.solve(progress, None, with_error=bool(output))
    else:
        with ranks.together():
            # In a higher precision than its own, the state would not be stationary.
            dtype, options = read_precision(file), given(choices)
            backend = get_backend(
                options.pop("backend", "numpy"), dtype=dtype, comm=comm, **options
            )
            state = read_result(file, backend, error_of)
    with ranks.together():
        for warning in state.warnings:
            console.warn(warning)
        facts = facts_of(state)
    if run and not state.converged:
        give_up(console, state, facts, "its modes were not sought")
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
