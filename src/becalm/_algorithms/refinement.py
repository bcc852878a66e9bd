"""Mixed-precision iterative refinement (Moler, 1967).

A small correction needs only a few digits of its own, so it is solved for in single precision, at
half the cost. The remainder that it answers, and the iterate that it joins, stay in double. With a
gradient as the remainder, this is Newton's method.
"""

from typing import Protocol, Self

from becalm._algorithms.conjugate_gradients import ConjugateGradients
from becalm._algorithms.driver import Monitor, Record, Stop, drive
from becalm._algorithms.objective import Operator
from becalm._backends import Array, Space, host

_REDUCTION = 3e-6  # of the residual; about 25 round-offs of single precision
_MARGIN = 0.8  # a round aims this far below its goal, so that round-off does not call for another
_PAYS = 0.3  # a round that leaves more of the residual than this is the last
_STEPS = 200  # of one round; most benchmarks take 5 to 30, and a supersolid 140


class Refinable(Protocol):
    """An approximate solution, which is improved in place."""

    @property
    def nonlinearity(self) -> float:
        """About the residual that an exact correction leaves, over the value that it gains."""

    @property
    def space(self) -> Space: ...

    @property
    def remainder(self) -> Array: ...

    @property
    def residual(self) -> Array:
        """The norm of the remainder, on the host."""

    @property
    def value(self) -> Array:
        """Of the function that the solution minimises, for the record."""

    def rough_operator(self) -> Operator:
        """In single precision: the inverse of the map from a remainder to its correction."""

    def corrected(self, length: Array, change: Array) -> Array: ...

    def accept(self, x: Array) -> None: ...

    def take(self, items: Array) -> Self: ...

    def put(self, items: Array, part: Self) -> None: ...


class _Correction(ConjugateGradients):
    """One round, which shows its progress in the terms of the whole problem."""

    def __init__(self, problem: Refinable, aim: Array) -> None:
        operator, self._problem = problem.rough_operator(), problem
        rough = operator.space
        source = rough.backend.asarray(problem.remainder / problem.space.numbers(problem.residual))
        super().__init__(
            operator, source, host.maximum(_MARGIN * aim / problem.residual, _REDUCTION)
        )

    def verdict(self) -> Array:
        """To solve beyond the error of the linear model is a waste."""
        stops, (_, residual, gain, _) = super().verdict(), self.outcome
        enough = residual < self._problem.nonlinearity * self._problem.residual * gain
        return host.where(enough & (stops == Stop.NOT_YET), Stop.CONVERGED, stops)

    @property
    def x(self) -> Array:
        return _corrected(self._problem, self.outcome.x)

    @property
    def record(self) -> Record:
        size, (_, residual, gain, step) = self._problem.residual, self.outcome
        value = self._problem.value - size * size * gain
        return Record(value, step_size=size * step, residual=size * residual)


def _corrected(problem: Refinable, change: Array) -> Array:
    space = problem.space
    return problem.corrected(space.numbers(problem.residual), space.backend.asarray(change))


def refine(problem: Refinable, aim: Array, monitor: Monitor, until: Array) -> Array:
    """Refine each item while that pays, and its residual exceeds its aim.

    Returns which items the monitor asked to stop.
    """
    paying, stops = problem.residual > aim, host.zeros(len(aim), int)
    while len(items := host.flatnonzero(paying & (monitor.iterations < until))):
        part, watch = problem.take(items), monitor.take(items)
        before, last = part.residual, host.minimum(until, monitor.iterations + _STEPS)[items]
        solution, stops[items] = drive(_Correction(part, aim[items]), watch, last)
        x = _corrected(part, solution.x)
        del solution
        part.accept(x)
        problem.put(items, part)
        paying[items] = (aim[items] < part.residual) & (part.residual < _PAYS * before)
        paying &= stops != Stop.OBSERVER
    return stops == Stop.OBSERVER
