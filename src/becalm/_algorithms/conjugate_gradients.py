"""Preconditioned conjugate gradients."""

import math
from typing import NamedTuple

from becalm._algorithms.driver import Record, Stop
from becalm._algorithms.objective import Operator
from becalm._backends import Array, Pass, host, tiny
from becalm._backends.batch import Batched, choose


class Solution(NamedTuple):
    x: Array
    residual: Array  # on the host, as are those below
    gain: Array  # ⟨source, x⟩
    step: Array  # the length of the last one


class ConjugateGradients(Batched):
    """A stepper for A·x = source, where the source is in A's subspace and of about unit size.

    An item stalls if A proves not to be positive.
    """

    def __init__(self, operator: Operator, source: Array, aim: Array) -> None:
        self._operator, self._aim = operator, aim
        self._precondition = operator.preconditioner()
        self._direction = operator.space.backend.zeros(source.shape, like=source)
        self._remainder, self._product = source, math.inf
        zeros = host.zeros(len(aim))
        self.outcome = Solution(self._direction, zeros + 1, zeros, zeros)
        self._broke_down = zeros > 0

    @property
    def x(self) -> Array:
        return self.outcome.x

    @property
    def record(self) -> Record:
        _, residual, gain, step = self.outcome
        return Record(-gain, step_size=step, residual=residual)

    def verdict(self) -> Array:
        met = (self.outcome.residual <= self._aim) * Stop.CONVERGED
        return host.where(self._broke_down, Stop.STALLED, met)

    def advance(self) -> None:
        operator, space = self._operator, self._operator.space
        smoothed = operator.project(self._precondition(self._remainder))
        product = space.inner(self._remainder, smoothed)
        self._direction = space.field(
            lambda smoothed, direction, product: smoothed + product / self._product * direction,
            smoothed,
            self._direction,
            product,
        )
        del smoothed
        bent = operator(self._direction)

        def step(sums: Array) -> tuple[Array, Array]:
            curvature = space.total(sums)
            return curvature, product / (abs(curvature) + tiny(curvature))

        curvature, length = space.map(
            lambda d, bent: Pass(dots=[(d, bent)], then=step), self._direction, bent
        ).sums

        def formula(x: Array, remainder: Array, direction: Array, bent: Array) -> Pass:
            left = remainder - length * bent
            return Pass([x + length * direction, left], [(left, left), (direction, direction)])

        fields = self.outcome.x, self._remainder, self._direction, bent
        (x, self._remainder), sums, _ = space.map(formula, *fields)
        table = space.backend.fetch(curvature, length, product, *map(space.total, sums))
        self._broke_down = ~((table[0] > 0) & host.isfinite(table).all(axis=0))
        _, size, gained, left, squared = table
        new = Solution(x, left**0.5, self.outcome.gain + size * gained, size * squared**0.5)
        self.outcome, self._product = choose(self._broke_down, self.outcome, new), product
