"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

The steps S and the changes of gradient Y are rows of two matrices, so the two loops of the method
become four matrix products, and no number leaves the device. R is the triangle of S Yᵀ in order of
age. Dropping the oldest pair leaves the rest of R⁻¹ as it is, so the rows can be reused in turn.
"""

from collections.abc import Callable

from becalm._backends import Array, Backend


class Memory:
    def __init__(self, backend: Backend, depth: int) -> None:
        self._backend, self._depth = backend, depth
        self._count = 0

    def _allocate(self, length: int) -> None:
        backend, depth = self._backend, self._depth
        self._steps, self._changes = backend.zeros((depth, length)), backend.zeros((depth, length))
        self._inverse = backend.zeros((depth, depth))  # R⁻¹
        self._curvatures = backend.zeros((depth,))  # the diagonal of R, times each step's length
        self._slopes = backend.zeros((depth,))  # S times the current gradient

    def direction(self, gradient: Array, precondition: Callable[[Array], Array]) -> Array:
        """The inverse Hessian's estimate times the gradient that was last remembered."""
        if not self._count:
            return precondition(gradient)
        backend, used = self._backend, min(self._count, self._depth)
        steps, changes = self._steps[:used, :], self._changes[:used, :]
        inverse = self._inverse[:used, :used]
        first = inverse @ self._slopes[:used]
        vector = backend.combination(backend.real_vector(gradient), -first, changes)
        vector = backend.real_vector(precondition(backend.from_real_vector(vector, gradient)))
        second = (self._curvatures[:used] * first - backend.products(changes, vector)) @ inverse
        return backend.from_real_vector(backend.combination(vector, second, steps), gradient)

    def remember(self, direction: Array, length: Array, before: Array, after: Array) -> None:
        """Take in the step −length·direction, and the gradients at its two ends."""
        backend, xp = self._backend, self._backend.xp
        direction, before, after = map(backend.real_vector, (direction, before, after))
        if not self._count:
            self._allocate(direction.shape[0])
        slot = self._count % self._depth
        self._count += 1
        used, row = min(self._count, self._depth), slice(slot, slot + 1)
        # Both rows are stored with their signs reversed, which changes nothing.
        self._steps = backend.assign(self._steps, (slot, ...), direction)
        self._changes = backend.assign_difference(self._changes, slot, before, after)
        slopes = backend.products(self._steps[:used, :], after)
        own = backend.products(self._steps[row, :], self._changes[slot, :])
        # A pair with negative curvature would spoil the estimate, so it gets no weight.
        weight = 1 / xp.where(own > 0, own, xp.full_like(own, xp.inf))
        inverse = backend.assign(self._inverse, (slot, ...), 0.0)
        inverse = backend.assign(inverse, (..., slot), 0.0)
        column = -weight * (inverse[:used, :used] @ (self._slopes[:used] - slopes))
        column = backend.assign(column, row, weight)
        self._inverse = backend.assign(inverse, (slice(used), slot), column)
        self._curvatures = backend.assign(self._curvatures, row, length * own)
        self._slopes = backend.assign(self._slopes, slice(used), slopes)

    def forget(self) -> None:
        self._count = 0
