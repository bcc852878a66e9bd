"""What a real-time run has reported so far, and the checkpoint that keeps it."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import Any

from becalm._api.pipeline.checkpoint import Pace, difference, overlaps
from becalm._api.pipeline.jobs import free_memory
from becalm._backends import Array, host
from becalm._dynamics.events import digest, glances
from becalm._dynamics.observables import observed
from becalm._dynamics.route import Motion
from becalm._dynamics.run import Attempt, Run, Verdicts
from becalm._dynamics.steps import Course
from becalm._errors import InputError
from becalm._files.description import describe_problem
from becalm._files.paths import writable_path
from becalm._files.trajectories import Extra, read_progress, write_trajectory
from becalm._operators.instant import timed_fields
from becalm._problem import Problem, mixture_size
from becalm._result import shown_fields
from becalm._trajectory import SERIES, Source, Trajectory

_WORKING_FIELDS = 16  # that a run needs beside its frames
_STATES = ("psi", "companion")


class Recording:
    def __init__(
        self, problem: Problem, source: Source, motion: Motion, times: list[float], keep: bool
    ) -> None:
        self.problem, self.source, self.motion = problem, source, motion
        self.times, self.keep, self.count = times, keep, 0
        self._rows: list[dict[str, Array]] = []
        self._last = Course(motion.start, None)
        # With a graph, writing into one array would copy all of it for each frame on the way back.
        self._frames: Any = [] if keep else None
        if keep:
            self._require_room()
        if keep and motion.live is motion.plain:
            shape = len(times), *motion.start.shape[1:]
            self._frames = source.basis.backend.zeros(shape, like=motion.start)

    def _require_room(self) -> None:
        basis = self.source.basis
        size = basis.components * basis.points * (16 if basis.backend.precision == "float64" else 8)
        size //= basis.backend.ranks.size
        needed, free = size * len(self.times), free_memory(basis.backend) - size * _WORKING_FIELDS
        if needed > free:
            raise MemoryError(
                f"keep=True needs {needed / 2**30:,.1f} GiB for {len(self.times)} frames, but "
                f"{max(free, 0) / 2**30:,.1f} GiB is available. Report fewer times, take what you "
                "need in a callback, or use becalm evolve, which streams them to its file."
            )

    def add(self, course: Course) -> None:
        with self.source.basis.backend.running():
            self.motion.plain.check(course.time)
        row = observed(self.motion.live.whole(course.time), course.psi)
        self._keep(course.psi)
        self._rows[self.count :], self._last, self.count = [row], course, self.count + 1

    def _keep(self, frames: Array) -> None:
        if isinstance(self._frames, list):
            self._frames.append(frames)
        elif self.keep:
            place = slice(self.count, self.count + frames.shape[0]), ...
            self._frames = self.source.basis.backend.assign(self._frames, place, frames)

    def take_up(self, earlier: Trajectory, count: int) -> None:
        """Go on from the first so many times of an earlier run."""
        if not count:
            return
        backend, shape = self.source.basis.backend, self.motion.start.shape
        if self.keep:
            self._keep(backend.reshape(earlier.frames, (count, *shape[1:])))
        columns = {name: getattr(earlier, name) for name in SERIES}
        self._rows = [{k: v[n : n + 1, ...] for k, v in columns.items()} for n in range(count)]
        psi, self.count = backend.reshape(earlier.psi, shape), count
        self._last = Course(psi, None, steps=earlier.steps, error=earlier.error)

    def _kept_frames(self) -> Array:
        if isinstance(self._frames, list):
            return self.source.basis.xp.concat(self._frames)[: self.count, ...]
        return self._frames[: self.count, ...]

    def shown(self, psi: Array) -> Array:
        return shown_fields(self.problem, self.source.basis, psi)[0]

    def trajectory(self, warnings: Sequence[Warning]) -> Trajectory:
        """If no time has been reported, that of the start."""
        basis, last = self.source.basis, self._last
        xp, backend, frames = basis.xp, basis.backend, None
        rows = self._rows[: self.count] or [observed(self.motion.live.whole(0.0), last.psi)]
        if self.keep:
            frames = self._kept_frames() if self.count else backend.copy(last.psi)
            components = (basis.components,) * bool(mixture_size(self.problem))
            frames = backend.reshape(frames, (len(rows), *components, *basis.local_shape))
        return Trajectory(
            times=backend.asarray(self.times[: self.count] or [0.0]),
            psi=self.shown(backend.copy(last.psi)),
            frames=frames,
            **{name: xp.concat([row[name] for row in rows]) for name in SERIES},
            error=math.nan if self.source.options.dt else last.error,
            steps=last.steps,
            warnings=tuple(warnings),
            problem=self.problem,
            _origin=self.source,
        )


def other_run(
    problem: Problem,
    source: Source,
    call: dict[str, Any],
    earlier: Trajectory,
    facts: dict[str, Any],
) -> str | None:
    """The name of an argument in which a run differs from a checkpoint's, its start apart."""
    for name, value in call.items():
        if facts.get(name) != value:
            return name
    ours, theirs = (describe_problem(each)["potential"] for each in (problem, earlier.problem))
    if "potential" in timed_fields(problem) | timed_fields(earlier.problem) and ours != theirs:
        return "potential"
    return difference(problem, source, earlier.problem, earlier._origin)


class Checkpoint:
    """A trajectory's file, with the two states and the numbers from which a run goes on."""

    def __init__(self, path: str | PathLike[str], recording: Recording) -> None:
        basis, motion, end = recording.source.basis, recording.motion, recording.times[-1]
        self._recording, self._ranks = recording, basis.backend.ranks
        self._path, self._pace = writable_path(path, "checkpoint", self._ranks), Pace(self._ranks)
        actions = (motion.live.whole(t)(motion.start).values for t in glances(end))
        if motion.live is not motion.plain and any(map(basis.backend.tracks, actions)):
            raise InputError(
                "checkpoint cannot be used with gradients, which a file does not keep: leave it "
                "out, or call evolve under torch.no_grad()"
            )
        self._call = {"times": recording.times, "keep": recording.keep}
        self._call |= recording.source.options._asdict()
        with basis.backend.running():
            self._samples = {
                "initial": overlaps(basis, basis.backend.detach(motion.start)),
                "dependence on t": []
                if motion.plain.is_constant
                else digest(motion.plain.signals, end),
            }

    def resume(self, run: Run) -> None:
        if not self._ranks.any(self._path.exists()):
            return
        recording = self._recording
        earlier, (facts, states) = read_progress(self._path, recording.source.basis.backend)
        if cause := self._difference(earlier, facts):
            raise InputError(
                f"checkpoint {str(self._path)!r} belongs to another problem or call: its {cause} "
                "differs. Delete it, or name another file."
            )
        recording.take_up(earlier, facts["reported"])
        attempts, *others = facts["verdicts"]
        verdicts = Verdicts(tuple(Attempt(*attempt) for attempt in attempts), *others)
        course = Course(states["psi"], states.get("companion"), *facts["course"])
        run.resume(course, verdicts, earlier.warnings)

    def _difference(self, earlier: Trajectory, facts: dict[str, Any]) -> str | None:
        recording = self._recording
        if found := other_run(recording.problem, recording.source, self._call, earlier, facts):
            return found
        slack = 1e4 * recording.source.basis.backend.eps
        for name, ours in self._samples.items():
            theirs, size = facts.get(name, ()), max(map(abs, ours), default=0.0)
            if len(theirs) != len(ours) or not host.allclose(ours, theirs, 0, slack * size):
                return name
        return None

    def write_if_due(self, run: Run) -> None:
        self._pace.keep(lambda: self.write(run))

    def write(self, run: Run) -> None:
        recording, course = self._recording, run.course
        numbers = {"reported": recording.count, "course": course[2:], "verdicts": run.verdicts}
        states = {name: psi for name, psi in zip(_STATES, course, strict=False) if psi is not None}
        extra = Extra(self._call | self._samples | numbers, states)
        write_trajectory(recording.trajectory(run.warnings), self._path, extra)
