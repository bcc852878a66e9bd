"""Conjugate directions: Polak and Ribière's rule, kept positive (Gilbert and Nocedal, 1992).

After an exact line search these are the directions of L-BFGS with one pair, in fewer passes.
"""

from becalm._algorithms.objective import Preconditioner
from becalm._backends import Array, Pass, Space, positive, tiny
from becalm._backends.batch import Batched


class Conjugacy(Batched):
    """It stands in for `Secants`."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._last: tuple[Array, Array] | None = None  # direction, and the gradient at its start

    def direction(self, gradient: Array, precondition: Preconditioner) -> Array:
        space, smoothed, last = self._space, precondition(gradient), self._last
        if last is None:
            self._product = space.inner(smoothed, gradient)
            return smoothed
        self._last = None  # so that its arrays are freed before the step's peak of memory

        def formula(smoothed: Array, gradient: Array, old: Array, old_product: Array) -> Pass:
            def then(*sums: Array) -> tuple[Array, Array]:
                product, overlap = map(space.total, sums)
                return product, positive(product - overlap) / (old_product + tiny(product))

            return Pass(dots=[(smoothed, gradient), (smoothed, old)], then=then)

        self._product, momentum = space.map(
            formula, smoothed, gradient, last[1], self._product
        ).sums
        return space.plus(smoothed, momentum, last[0])

    def remember(self, direction: Array, length: Array, before: Array, after: Array) -> None:
        self._last = direction, before
