"""`becalm evolve`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from becalm._api.evolve import checked_options, checked_times, evolve_quietly
from becalm._api.pipeline.recording import other_run
from becalm._api.plot import is_movie
from becalm._backends.registry import get_backend
from becalm._basis.basis import Basis
from becalm._cli.console import Console
from becalm._cli.solving import (
    Run,
    finish,
    give_up,
    given,
    interruptible,
    output_path,
    picture_path,
    world,
)
from becalm._cli.summary import facts_of, facts_of_motion, text_of_motion
from becalm._errors import InputError, NoGroundStateError
from becalm._files.frames import FrameFile, frame_file, frames_path, require_disk
from becalm._files.inputs.problem_file import listed_times
from becalm._files.paths import same_file
from becalm._files.trajectories import read_progress
from becalm._model.checks import shown
from becalm._trajectory import SERIES, Trajectory

OF_A_MOTION = ("times", *SERIES, "psi_error", "steps")
_DEFAULTS: dict[str, Any] = {"tol": 1e-6, "dt": None, "damping": 0, "keep": False}


class Files(NamedTuple):
    output: Path | None
    picture: Path | None
    checkpoint: Path | None


def run_evolve(
    console: Console,
    file: Path,
    asked: dict[str, Any],
    files: Files,
    choices: dict[str, Any],
    mpi: bool,
    progress: bool | None,
) -> None:
    comm = world() if mpi else None
    ranks = console.ranks = get_backend(comm=comm).ranks
    with ExitStack() as stack:
        with ranks.together():
            run = Run(file, None, choices, comm)
            motion = _Motion(run, file, given(asked | {"times": _times(asked["times"])}), files)
            frames = motion.open_frames(stack, *motion.rehearse())
        extra = {}
        if motion.initial is None:
            motion.initial = state = run.solve(progress, None, with_error=False)
            with ranks.together():
                for warning in state.warnings:
                    console.warn(warning)
                extra["state"] = facts_of(state)
            if not state.converged:
                give_up(console, state, extra["state"], "it was not evolved")
        trajectory, failure = motion.evolve(frames, progress)
        facts = facts_of_motion(trajectory) | extra
        if failure:
            console.note(f"error: {failure}")
            facts |= {"converged": False, "error": failure}
        finish(console, trajectory, facts, text_of_motion(facts), *motion.files[:2])


class _Motion:
    """The run that the file and the options ask for, checked but not yet begun."""

    def __init__(self, run: Run, file: Path, asked: dict[str, Any], files: Files) -> None:
        self._problem, self._backend = run.problem, run.backend
        self.initial = run.file.start(run.problem, run.backend, asked.get("initial"))
        asked = _DEFAULTS | run.file.evolve_options | asked
        if "times" not in asked:
            raise InputError(
                "give the times to report, with --times or in an [evolve] table: "
                "times = { stop = 10, count = 101 }"
            )
        self._times = checked_times(listed_times(asked["times"]))
        self._options = checked_options(asked["tol"], asked["dt"], asked["damping"])
        if not isinstance(keep := asked["keep"], bool):
            raise InputError(f"keep must be true or false, with no quotes, got {shown(keep)}")
        self._keep, self.files = keep, self._checked(files, file, keep)

    def _checked(self, files: Files, file: Path, keep: bool) -> Files:
        ranks, (output, picture, checkpoint) = self._backend.ranks, files
        checkpoint = checkpoint and output_path(checkpoint, "checkpoint", ranks, [file])
        taken = [file, checkpoint]
        if keep and checkpoint:
            taken.append(output_path(frames_path(checkpoint), "the file of frames", ranks, taken))
        elif output and checkpoint and same_file(output, checkpoint):
            output = None  # it is itself a trajectory, and must stay one that can be resumed
        output = output and output_path(output, "the result", ranks, taken)
        picture = picture and picture_path(picture, ranks, [*taken, output], keep)
        return Files(output, picture, checkpoint)

    def rehearse(self) -> tuple[Basis, Trajectory | None]:
        """Meet what the run would refuse, before a ground state is solved or a file is touched.

        Returns the run's basis, and the times that its checkpoint holds, if any.
        """
        checkpoint, backend = self.files.checkpoint, self._backend
        trial = evolve_quietly(
            self._problem,
            1 if self.initial is None else self.initial,
            [0.0, self._times[-1]],
            self._options,
            backend=backend,
            callback=lambda _: True,
            progress=False,
        )
        if not (checkpoint and backend.ranks.any(checkpoint.exists())):
            return trial._origin.basis, None
        earlier, (facts, _) = read_progress(checkpoint, backend)
        call = {"times": self._times, **self._options._asdict()}
        if cause := other_run(trial.problem, trial._origin, call, earlier, facts):
            raise InputError(
                f"checkpoint {str(checkpoint)!r} is of a run with another {cause!r}: delete it, "
                "or name another file"
            )
        return trial._origin.basis, earlier if facts.get("reported") else None

    def open_frames(
        self, stack: ExitStack, basis: Basis, earlier: Trajectory | None
    ) -> FrameFile | None:
        """If they are to be kept, and there is anything to keep them for."""
        output, picture, checkpoint = self.files
        film = picture if picture and is_movie(picture) else None
        if not self._keep or not (
            path := frames_path(checkpoint) if checkpoint else output or film
        ):
            return None
        require_disk(basis, len(self._times), path, bool(checkpoint), output)
        frames = stack.enter_context(frame_file(basis, path, bool(checkpoint)))
        if earlier:
            _require_frames(frames, earlier, path)
        return frames

    def evolve(self, frames: FrameFile | None, progress: bool | None) -> tuple[Trajectory, str]:
        """What was computed, and why that is not all, if it is not."""
        ranks, failure = self._backend.ranks, ""
        with ExitStack() as stack:
            stack.enter_context(ranks.together())
            # Ranks must stop at the same place, so they go on to the next reported time.
            asked = stack.enter_context(interruptible()) if ranks.size > 1 else None

            def report(step: Any) -> bool:
                if frames:
                    frames.put(step.index, step.psi)
                return ranks.any(bool(asked and asked.is_set()))

            try:
                trajectory = evolve_quietly(
                    self._problem,
                    self.initial,
                    self._times,
                    self._options,
                    backend=self._backend,
                    callback=report,
                    progress=progress,
                    checkpoint=self.files.checkpoint,
                )
            except (NoGroundStateError, InputError, KeyboardInterrupt) as error:
                if not isinstance(kept := getattr(error, "trajectory", None), Trajectory):
                    raise
                trajectory, failure = kept, str(error) or "interrupted"
            if (count := trajectory.times.shape[0]) < len(self._times):
                failure = failure or "interrupted"
            if frames:
                if failure:  # the run may have ended before this one was handed over
                    frames.put(count - 1, trajectory.psi)
                trajectory = replace(trajectory, frames=frames.stack(count, trajectory.psi.shape))
        return trajectory, failure


def _require_frames(frames: FrameFile, earlier: Trajectory, path: Path) -> None:
    """Those of the times that a checkpoint holds, which will not come again."""
    for index in range(earlier.times.shape[0]):
        last = frames.get(index)
    psi = earlier._origin.basis.backend.to_host(earlier.psi)
    if not np.allclose(last.ravel(), psi.ravel(), rtol=1e-5, atol=1e-6 * abs(psi).max()):
        raise InputError(
            f"{str(path)!r} holds the frames of another run than the checkpoint's. Delete the "
            "checkpoint and run again, or go on with --no-keep."
        )


def _times(text: str | None) -> Any:
    """As a problem file would have them."""
    if text is None:
        return None
    parts = [part.rpartition("=") for part in text.strip("()[]{} ").replace("−", "-").split(",")]
    try:
        values = [int(value) if "count" in key else float(value) for key, _, value in parts]
    except ValueError:
        values = []
    keys = [key.strip() for key, *_ in parts if key]
    if not values or len(set(keys)) not in (0, len(values)):
        raise InputError(
            f"--times must be like 0,0.5,2 or like stop=10,count=101; got {shown(text)}"
        )
    return dict(zip(keys, values, strict=True)) if keys else values
