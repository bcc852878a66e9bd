"""The constraint: a fixed norm for each component, or only for their total."""

from becalm._backends import Array, Pass, Space, is_complex
from becalm._backends.batch import Batched


class Sphere(Batched):
    """Vectors with given squared norms, which vanish outside a support.

    Attributes:
        norms: On the host, of shape (batch, components); or None if only the total is fixed, at 1.
        support: A field of ones and zeros; or None for everywhere.
    """

    def __init__(self, space: Space, norms: Array = None, support: Array = None) -> None:
        self.space, self.norms, self.support = space, norms, support
        self._norms = None if norms is None else space.numbers(norms)

    @property
    def pooled(self) -> bool:
        return self.norms is None

    def per_norm(self, integrals: Array) -> Array:
        """Integrals over each component, as fractions of each fixed norm."""
        return self.space.total(integrals) if self._norms is None else integrals / self._norms

    def confine(self, vector: Array) -> Array:
        if self.support is None:
            return vector
        return self.space.field(lambda vector, support: vector * support, vector, self.support)

    def factor(self, squares: Array) -> Array:
        """What normalises a vector whose components have these squared norms."""
        return 1 / self.space.backend.namespace(squares).sqrt(self.per_norm(squares))

    def normalise(self, x: Array) -> Array:
        x = self.confine(x)
        (factor,) = self.space.map(
            lambda x: Pass(dots=[(x, x)], then=lambda n: [self.factor(n)]), x
        ).sums
        return self.space.field(lambda x: factor * x, x)

    def project(self, x: Array, vector: Array) -> Array:
        """The part of a confined vector that is tangent to the sphere at x."""
        (along,) = self.space.map(
            lambda x, v: Pass(dots=[(x, v)], then=self._along), x, vector
        ).sums
        return self.space.field(lambda vector, x: vector - along * x, vector, x)

    def _along(self, overlaps: Array) -> list[Array]:
        return [self.per_norm(overlaps)]

    def project_with_phase(self, x: Array, vector: Array) -> Array:
        """The tangent part, less that which only turns the phase of each fixed norm."""
        vector = self.project(x, vector)
        return self.project(1j * x, vector) if is_complex(x) else vector
