"""A linear system with a positive operator, solved in mixed precision where that pays."""

from collections.abc import Callable
from typing import Self

from becalm._algorithms.conjugate_gradients import ConjugateGradients
from becalm._algorithms.driver import Monitor, drive
from becalm._algorithms.objective import Operator
from becalm._algorithms.refinement import refine
from becalm._backends import Array, host
from becalm._backends.batch import Batched, choose, put


class LinearSystem(Batched):
    """A·x = source within A's subspace. `rough` gives an operator's twin in single precision."""

    nonlinearity = 0.0

    def __init__(self, operator: Operator, source: Array, rough: Callable[..., Operator]) -> None:
        self._operator, self._rough, self.space = operator, rough, operator.space
        self.source_norm = self.space.norm(source)
        self._source = operator.project(operator.project(source))  # it may be all but normal
        self.value = host.zeros(source.shape[0])  # not measured
        self.x, self.remainder = 0 * self._source, self._source
        self.residual = self.space.norm(self.remainder)

    def start_from(self, guess: Array) -> None:
        """Take the guess where it lowers ⟨x, Ax⟩ − 2⟨x, source⟩, and so is better than zero."""
        before = self.x, self.remainder, self.residual
        self.accept(guess)
        worse = self.space.read(self.space.inner(self.x, self._source + self.remainder)) <= 0
        now = self.x, self.remainder, self.residual
        self.x, self.remainder, self.residual = choose(worse, before, now)

    def solve(self, tolerance: Array, steps: int, mixed: Array) -> None:
        """To a residual of `tolerance` times the source. `mixed` items begin in low precision."""
        aim, size = tolerance * self.source_norm, len(self.residual)
        refine(self, host.where(mixed, aim, host.inf), Monitor(size), steps)
        if len(items := host.flatnonzero(self.residual > aim)):
            part = self.take(items)
            part._finish(aim[items], steps)
            self.put(items, part)

    def _finish(self, aim: Array, steps: int) -> None:
        length = self.space.numbers(self.residual)
        solver = ConjugateGradients(self._operator, self.remainder / length, aim / self.residual)
        solution, _ = drive(solver, Monitor(len(aim)), steps)
        self.x = self.corrected(length, solution.x)
        self.residual = self.residual * solution.residual

    def rough_operator(self) -> Operator:
        return self._rough(self._operator)

    def corrected(self, length: Array, change: Array) -> Array:
        return self.space.plus(self.x, length, change)

    def accept(self, x: Array) -> None:
        self.x = self._operator.project(x)
        self.remainder = self._source - self._operator(self.x)
        self.residual = self.space.norm(self.remainder)

    def take(self, items: Array) -> Self:
        return self if len(items) == len(self.residual) else super().take(items)

    def put(self, items: Array, part: Self) -> None:
        mine, theirs = ((each.x, each.remainder, each.residual) for each in (self, part))
        self.x, self.remainder, self.residual = put(mine, len(self.residual), items, theirs)
