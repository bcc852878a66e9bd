"""A run through the reported times, which begins again with finer steps if it misses `tol`.

What was reported before a miss was within `tol`, and so stands.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._dynamics.steps import DRIFT, Course, Steps
from becalm._dynamics.watch import Look, Watch
from becalm._errors import ConvergenceWarning, InputError

_LOST = 0.03  # the distance between two runs beyond which it no longer grows with their errors
_MOST_SUBSTEPS = 16  # at order 6, from the error of a usual tolerance down to round-off
_AIM = 0.4  # of the tolerance, when the run begins again


class Attempt(NamedTuple):
    """One that missed."""

    substeps: int
    error: float  # the greatest at a reported time
    lost_at: float  # or inf
    steps: int
    ceiling: float


class Verdicts(NamedTuple):
    """What a run has learnt of its tolerance. A checkpoint keeps it."""

    attempts: tuple[Attempt, ...] = ()
    cause: str = ""  # why it is out of reach, if it is
    worst: float = 0.0  # the greatest error that was reported


class Run:
    """`ahead` takes the same steps with no graph.

    `observer` is called after each span, with the course and whether it is only a look ahead.
    """

    def __init__(
        self,
        basis: Basis,
        steps: Steps,
        ahead: Steps,
        watch: Watch,
        start: Array,
        tol: float | None,
        order: int,
        observer: Callable[[Course, bool], None],
    ) -> None:
        self._basis, self._steps, self._watch, self._observer = basis, steps, watch, observer
        self._ahead, self._tol, self._order = ahead, tol, order
        companion = None if tol is None else basis.backend.detach(start)
        self.course = self._first = Course(start, companion)
        self.verdicts = Verdicts()
        self._seen: tuple[Course, Look] | None = None

    @property
    def warnings(self) -> list[Warning]:
        verdicts, tol = self.verdicts, self._tol
        if tol is None or verdicts.worst <= tol:
            return list(self._watch.warnings)
        missed = ConvergenceWarning(
            f"tol={tol:g} holds only up to t = {self.course.held:.4g}, and the error then grows to "
            f"about {verdicts.worst:.1e}: {verdicts.cause}"
        )
        return [*self._watch.warnings, missed]

    def resume(self, course: Course, verdicts: Verdicts, warnings: Sequence[Warning]) -> None:
        self.course, self.verdicts = course, verdicts
        self._watch.warnings = [w for w in warnings if not isinstance(w, ConvergenceWarning)]

    def through(self, times: Sequence[float]) -> Iterator[Course]:
        """The course at each of these times."""
        if not self.course.time:
            with self._basis.backend.running():
                self._watch.judge(self._look(self.course), 0.0, 0.0, lambda _: self._first.psi)
        for place, time in enumerate(times):
            self._reach(time)
            while self._has_missed():
                self._think_again(times[place:])
                self._reach(time)
            self.verdicts = self.verdicts._replace(
                worst=max(self.verdicts.worst, self.course.error)
            )
            yield self.course

    def _has_missed(self) -> bool:
        return self._tol is not None and self.course.error > self._tol and not self.verdicts.cause

    def _is_lost(self, course: Course) -> bool:
        return self._tol is not None and course.error > max(_LOST, self._tol)

    def _look(self, course: Course) -> Look:
        if self._seen is None or self._seen[0] is not course:
            with self._basis.backend.running():
                psi = self._basis.backend.detach(course.psi)
                self._seen = course, self._watch.look(psi, course.time)
        if not math.isfinite((seen := self._seen[1]).scale):
            raise InputError(
                f"the state is no longer finite at t = {course.time:g}: a field is not finite "
                "before that, or dt is too long for the damping"
            )
        return seen

    def _reach(self, time: float) -> None:
        """It stops short if the run is lost, and may yet begin again."""
        watch, backend = self._watch, self._basis.backend
        while self.course.time < time and not (self._is_lost(self.course) and self._has_missed()):
            before = self.course
            course, seen = self._span(before, time)
            with backend.running():
                watch.judge(seen, before.time, course.time, partial(self._steps.between, before))
                if collapse := watch.collapse(seen, backend.detach(course.psi), course.time):
                    raise collapse
            self.course = course
            self._observer(course, False)

    def _span(self, before: Course, until: float) -> tuple[Course, Look]:
        """It is taken again if the cloud has gathered so much speed that it was too long."""
        expected, steps = self._look(before), math.inf
        while True:
            course = self._steps.advance(before, until, expected)
            seen, span = self._look(course), course.time - before.time
            is_shortest = self._tol is None and course.steps >= steps
            if span <= 2 * seen.crossing or is_shortest:
                return course, seen
            expected, steps = expected._replace(crossing=span / 3), course.steps

    def _think_again(self, times: Sequence[float]) -> None:
        attempts = (*self.verdicts.attempts, self._look_ahead(times))
        substeps, cause = _next_attempt(
            attempts, self._tol or 0.0, self._order, times[-1], self._basis.backend.eps
        )
        if cause and self._basis.backend.precision == "float32":
            cause += " Single precision leaves less room than double."
        self.verdicts = self.verdicts._replace(attempts=attempts, cause=cause)
        if not cause:
            self.course = self._first._replace(substeps=substeps, ceiling=attempts[-1].ceiling)
        elif attempts[-1].lost_at < math.inf:  # so finer steps would gain nothing
            self.course = self.course._replace(substeps=1)

    def _look_ahead(self, times: Sequence[float]) -> Attempt:
        """On to the end, so that the next attempt can be the last."""
        course, worst, backend = self.course, 0.0, self._basis.backend
        for time in times:
            while course.time < time and not self._is_lost(course):
                with backend.running():
                    course = self._ahead.advance(course, time, self._look(course))
                    if self._watch.collapse(self._look(course), course.psi, course.time):
                        return Attempt(
                            course.substeps, worst, math.inf, course.steps, course.ceiling
                        )
                self._observer(course, True)
            worst = max(worst, course.error)
        lost_at = course.time if self._is_lost(course) else math.inf
        return Attempt(course.substeps, worst, lost_at, course.steps, course.ceiling)


_CHAOS = (
    "the motion is chaotic or unstable, and magnifies the least error beyond what shorter steps "
    "could make up for. Later states are typical ones, but not those of this start. Use a shorter "
    "run, or give dt."
)
_ROUND_OFF = (
    "shorter steps do not lower it enough, as round-off or a rough field sets it. Use a larger tol."
)


def _next_attempt(
    attempts: Sequence[Attempt], tol: float, order: float, end: float, eps: float
) -> tuple[int, str]:
    """Its substeps; or why there is to be none."""
    last, error = attempts[-1], attempts[-1].error
    before = attempts[-2] if len(attempts) > 1 else None
    finer = math.log(last.substeps / before.substeps) if before else 0.0
    if last.lost_at < math.inf:
        if before is None:  # the companion's steps may have been unstable, and not the motion
            return 2 * last.substeps, ""
        gained = last.lost_at - min(before.lost_at, last.lost_at)
        # An error that grows exponentially is put off by equal times for equal factors.
        growth = order * finer * (end - last.lost_at) / gained if gained else math.inf
        error *= math.exp(min(growth, 100))
    elif 2 * DRIFT * eps * last.steps > tol:  # which twice the steps would cost
        return 0, _ROUND_OFF
    elif before and before.lost_at == math.inf:
        order = min(order, math.log(before.error / last.error) / finer)
        if order < 1:
            return (2 * last.substeps, "") if 2 * last.substeps <= 4 else (0, _ROUND_OFF)
    substeps = math.ceil(last.substeps * (error / (_AIM * tol)) ** (1 / order))
    if substeps <= _MOST_SUBSTEPS:
        return substeps, ""
    return 0, _CHAOS if any(a.error > min(1e3 * tol, _LOST) for a in attempts) else _ROUND_OFF
