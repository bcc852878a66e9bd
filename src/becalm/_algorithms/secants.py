"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

The steps S and the changes of gradient Y are rows of two matrices, so the two loops of the method
become four matrix products, and no number leaves the device. R is the triangle of S Yᵀ in order of
age. Dropping the oldest pair leaves the rest of R⁻¹ as it is, so the rows can be reused in turn.
"""

import math

from becalm._algorithms.objective import Preconditioner
from becalm._backends import Array, Backend
from becalm._backends.batch import Batched


class Secants(Batched):
    """The last `depth` pairs of each item. Small vectors here are rows, of shape (batch, 1, n)."""

    def __init__(self, backend: Backend, depth: int) -> None:
        self._backend, self._depth = backend, depth
        self._count = 0

    def _allocate(self, size: int, length: int) -> None:
        zeros, depth = self._backend.zeros, self._depth
        self._steps, self._changes = zeros((size, depth, length)), zeros((size, depth, length))
        self._inverse = zeros((size, depth, depth))  # R⁻¹
        self._curvatures = zeros((size, 1, depth))  # the diagonal of R, times each step's length
        self._slopes = zeros((size, 1, depth))  # S times the current gradient

    def direction(self, gradient: Array, precondition: Preconditioner) -> Array:
        """The inverse Hessian's estimate times the gradient that was last remembered."""
        if not self._count:
            return precondition(gradient)
        backend, used = self._backend, min(self._count, self._depth)
        steps, changes = self._steps[:, :used, :], self._changes[:, :used, :]
        inverse = self._inverse[:, :used, :used]
        first = self._slopes[..., :used] @ inverse.mT
        vector = backend.combination(backend.real_vector(gradient), -first, changes)
        vector = backend.real_vector(precondition(backend.from_real_vector(vector, gradient)))
        second = self._curvatures[..., :used] * first - backend.products(changes, vector)
        vector = backend.combination(vector, second @ inverse, steps)
        return backend.from_real_vector(vector, gradient)

    def remember(self, direction: Array, length: Array, before: Array, after: Array) -> None:
        """Take in the step −length·direction, and the gradients at its two ends."""
        backend, xp = self._backend, self._backend.xp
        direction, before, after = map(backend.real_vector, (direction, before, after))
        if not self._count:
            self._allocate(direction.shape[0], direction.shape[2])
        slot = self._count % self._depth
        self._count += 1
        used, new = slice(min(self._count, self._depth)), slice(slot, slot + 1)
        row, column = (slice(None), new, slice(None)), (..., new)
        # Both rows are stored with their signs reversed, which changes nothing.
        self._steps = backend.assign(self._steps, row, direction)
        self._changes = backend.assign_difference(self._changes, row, before, after)
        slopes = backend.products(self._steps[:, used, :], after)
        own = backend.products(direction, self._changes[row])
        # A pair with negative curvature would spoil the estimate, so it gets no weight.
        weight = 1 / xp.where(own > 0, own, math.inf)
        inverse = backend.assign(backend.assign(self._inverse, row, 0.0), column, 0.0)
        entries = weight * ((slopes - self._slopes[..., used]) @ inverse[:, used, used].mT)
        entries = backend.assign(entries, column, weight)
        self._inverse = backend.assign(inverse, (slice(None), used, new), entries.mT)
        self._curvatures = backend.assign(self._curvatures, column, length * own)
        self._slopes = backend.assign(self._slopes, (..., used), slopes)
