"""The choice of steps: equal ones of a given size, or ones that an estimate of the error allows."""

import math
from typing import NamedTuple, Protocol

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.tails import PowerSpectrum
from becalm._dynamics.events import SINGLE, Events
from becalm._dynamics.schemes import Splitting
from becalm._dynamics.watch import Look
from becalm._errors import InputError

_BETWEEN_LOOKS = 32  # steps of a given size, so that looking costs about a twentieth of them
_BETWEEN_PROBES = 8  # spans, unless the error grows faster than it may
_LEAST = 1e-5  # of the tolerance: what any one span may add, however short it is
_ROUND_OFFS = 50  # in a step of the companion, and the state's two
_STABLE = 2 * math.pi  # the turn of the shortest wave in a step, below which nothing resonates much
# By which a ripple may grow in a span. One that is too faint to show in the error would be lost.
_FOLDINGS = 2.0
_RETREAT = 0.6  # of a step that resonates
# Round-offs that each step adds to both states alike. Up to 5.4 were seen, in single precision.
DRIFT = 6
_SHORTEST = 1e-13  # of the run


class Course(NamedTuple):
    """Where a run is. All but the states are plain numbers, which a checkpoint keeps."""

    psi: Array
    companion: Array  # the same motion in steps twice as long; None for a given step
    time: float = 0.0
    steps: int = 0
    error: float = 0.0  # the distance between those two, and the round-off that they share
    size: float = math.inf  # of the next span
    ceiling: float = math.inf  # on that, which keeps short waves from resonating
    unprobed: int = _BETWEEN_PROBES  # spans since the local error was measured
    held: float = 0.0  # the time up to which the error has been within the tolerance
    substeps: int = 1  # that the companion takes in each span


class Steps(Protocol):
    def advance(self, course: Course, until: float, seen: Look) -> Course:
        """By one span, after which the state is looked at. It ends at `until` or before."""

    def between(self, course: Course, time: float) -> Array:
        """The state at a time within the next span, with no graph."""


def _end_of_span(start: float, until: float, longest: float) -> float:
    """Spans of equal length share their factors, and their errors partly cancel."""
    count = math.ceil((until - start) / longest - 1e-9)
    return until if count <= 1 else start + (until - start) / count


class GivenSteps:
    """Between two reported times they are equal, and at most `dt` long."""

    def __init__(self, live: Splitting, plain: Splitting, dt: float) -> None:
        self._live, self._plain, self._dt = live, plain, dt

    def _count(self, span: float) -> int:
        return max(math.ceil(span / self._dt - 1e-6), 1)

    def advance(self, course: Course, until: float, seen: Look) -> Course:
        left = self._count(until - course.time)
        size = (until - course.time) / left
        # A collapse is over within a few steps of its first sign.
        most = _BETWEEN_LOOKS if seen.tails.max() < 1 else _BETWEEN_LOOKS // 4
        count = min(left, max(int(min(most, seen.crossing / size)), 1))
        psi = self._live(course.psi, course.time, count * size, count)
        time = until if count == left else course.time + count * size
        return course._replace(psi=psi, time=time, steps=course.steps + count)

    def between(self, course: Course, time: float) -> Array:
        span = time - course.time
        return self._plain(course.psi, course.time, span, self._count(span))


class ChosenSteps:
    """Each span is taken twice: in two steps by the state, and in one by its companion.

    Both go their own ways from the start, so their distance shows the whole error, with all that
    the motion has made of the earlier ones. It bounds the state's error if halving the steps at
    least halves that, as it does even where a rough potential lowers the order.
    """

    def __init__(
        self,
        basis: Basis,
        live: Splitting,
        plain: Splitting,
        events: Events,
        tol: float,
        end: float,
        eps: float,
    ) -> None:
        self._basis, self._live, self._plain, self._events = basis, live, plain, events
        self._tol, self._end, self._noise = tol, end, _ROUND_OFFS * eps

    def advance(self, course: Course, until: float, seen: Look) -> Course:
        until = self._events.next_switch(course.time, until)
        if course.size == math.inf:
            course = course._replace(size=1 / seen.scale)
        limit = min(seen.crossing, _FOLDINGS / seen.growth if seen.growth else math.inf)
        jitter = 10 * SINGLE * seen.scale * self._events.are_rounded
        while True:
            longest = self._events.longest_step(
                course.time, min(course.size, course.ceiling, limit)
            )
            tried, is_good = self._attempt(
                course, _end_of_span(course.time, until, longest), jitter
            )
            if is_good:
                return tried._replace(unprobed=_BETWEEN_PROBES) if tried.time == until else tried
            if tried.size < _SHORTEST * self._end:
                raise InputError(
                    f"no step is short enough at t = {course.time:g}: a field is not finite there, "
                    "or changes without bound"
                )
            course = course._replace(
                size=tried.size, ceiling=tried.ceiling, unprobed=_BETWEEN_PROBES
            )

    def _attempt(self, course: Course, end: float, jitter: float) -> tuple[Course, bool]:
        """`jitter` is the error of H that no step could lower."""
        start, span, count = course.time, end - course.time, course.substeps
        psi = self._live(course.psi, start, span, 2 * count)
        with self._basis.backend.running():
            companion = self._plain(course.companion, start, span, count)
            steps = course.steps + 2 * count
            error = self._distance(psi, companion) + DRIFT * self._basis.backend.eps * steps
            moved = course._replace(
                psi=psi, companion=companion, time=end, steps=steps, error=error
            )
            if error <= self._tol and course.held == start:
                moved = moved._replace(held=end)
            allowed = max(
                self._tol * max(span / self._end, _LEAST), self._noise * count, jitter * span
            )
            is_steady = error - course.error <= allowed
            if is_steady and course.unprobed < _BETWEEN_PROBES:
                return moved._replace(unprobed=course.unprobed + 1), True
            is_alike = not course.steps and count == 1
            local = (
                error if is_alike else self._distance(psi, self._plain(course.psi, start, span, 1))
            )
            if not is_steady and local <= 2 * allowed and self._resonates(moved, span / count):
                return moved._replace(ceiling=_RETREAT * span), False
        return self._resized(
            moved._replace(unprobed=0), span, local / allowed
        ), local <= 2 * allowed

    def _resonates(self, course: Course, step: float) -> bool:
        """Whether the error lies in waves that turn by π or more in a step.

        The mean field pumps those (Weideman and Herbst, 1986), though each step's error is small.
        """
        basis = self._basis
        if step * basis.highest_kinetic < _STABLE:
            return False
        difference = basis.backend.detach(course.psi) - course.companion
        return bool(step * PowerSpectrum(basis, difference).kinetic[0] > basis.masses[0])

    def _resized(self, course: Course, span: float, excess: float) -> Course:
        """For a local error of so many times what is allowed."""
        if not excess < math.inf:
            return course._replace(size=span / 10)
        factor = min(max(0.9 * (excess + 1e-30) ** (-1 / self._live.order), 0.2), 3.0)
        if factor < 1:
            return course._replace(size=factor * span)
        size = max(course.size, factor * span)  # the span may have been cut short
        is_settled = size < 1.2 * course.size
        return course._replace(size=size, unprobed=0 if is_settled else _BETWEEN_PROBES)

    def _distance(self, psi: Array, other: Array) -> float:
        return float(self._basis.norm(self._basis.backend.detach(psi) - other)[0])

    def between(self, course: Course, time: float) -> Array:
        return self._plain(course.psi, course.time, time - course.time, 2)
