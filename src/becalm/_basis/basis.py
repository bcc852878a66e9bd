"""A grid on a backend: the shape of its fields, and integrals over them."""

import math
from collections.abc import Callable, Sequence

from becalm._backends import Array, Backend, Pass, abs2, host
from becalm._backends.kernels.pointwise import Mapped, PointwiseFormula
from becalm._model.grid import Grid


class Basis:
    def __init__(self, grid: Grid, backend: Backend, components: int = 1) -> None:
        self.grid, self.backend, self.components = grid, backend, components
        self.xp = backend.xp
        self.rows = backend.ranks.share(grid.shape[0])
        self.local_shape = (self.rows.stop - self.rows.start, *grid.shape[1:])
        self.points = math.prod(grid.shape)
        self.cell = grid.cell_volume
        self.highest_kinetic = sum(0.5 * (math.pi / h) ** 2 for h in grid.spacing)

    def __reduce__(self) -> tuple[type["Basis"], tuple[Grid, Backend, int]]:
        return Basis, (self.grid, self.backend, self.components)

    def flat(self, array: Array) -> Array:
        return self.backend.reshape(array, (array.shape[0], -1))

    def unflat(self, field: Array) -> Array:
        return self.backend.reshape(field, (field.shape[0], *self.local_shape))

    def spread(self, array: Array) -> Array:
        """The field of an array that broadcasts against (components, *grid)."""
        shape = (array.shape[0], *self.local_shape)
        if tuple(array.shape) != shape:
            array = array + self.backend.zeros(shape)
        return self.flat(array)

    def along(self, axis: int, values: Array, split: int = 0) -> Array:
        """A host vector over one whole axis, moved here and shaped to broadcast."""
        if axis == split:
            values = values[self.backend.ranks.share(len(values))]
        shape = [1] * (self.grid.ndim + 1)
        shape[axis + 1] = len(values)
        return self.backend.asarray(values.reshape(shape))

    def coordinate(self, axis: int, split: int = 0) -> Array:
        return self.along(axis, self.grid.axes[axis], split)

    def column(self, values: Sequence[float]) -> Array:
        """One number for each component, shaped to multiply a field."""
        return self.backend.asarray(host.array(values)[:, None])

    def map(self, formula: PointwiseFormula, *fields: Array) -> Mapped:
        """Evaluate a pointwise formula. Its sums come back as integrals."""
        results, sums, maxima = self.backend.map(formula, *fields)
        return Mapped(results, [value * self.cell for value in sums], maxima)

    def field(self, formula: Callable[..., Array], *fields: Array) -> Array:
        """Evaluate a pointwise formula that returns a single field."""
        return self.backend.map(lambda *f: Pass([formula(*f)]), *fields).fields[0]

    def plus(self, field: Array, factor: Array, other: Array) -> Array:
        return self.field(lambda field, other: field + factor * other, field, other)

    def density(self, psi: Array) -> Array:
        return self.field(abs2, psi)

    def dot(self, a: Array, b: Array) -> Array:
        """∫Re(conj(a) b), for each component."""
        return self.backend.dot(a, b) * self.cell

    def total(self, values: Array) -> Array:
        """The sum over components, which keeps their axis."""
        return values if values.shape[0] == 1 else self.xp.sum(values, axis=0, keepdims=True)

    def inner(self, a: Array, b: Array) -> float:
        """The inner product of two whole states, on the host."""
        return sum(self.backend.fetch(self.dot(a, b)))

    def largest(self, formula: Callable[..., Array], *fields: Array) -> Array:
        """The maximum of a pointwise formula, as a vector of length 1."""
        return self.backend.map(lambda *f: Pass(maxima=[formula(*f)]), *fields).maxima[0]

    def profiles(self, field: Array, how: str) -> list[Array]:
        """For each axis, the "sum", "min" or "max" over all else, as a host vector."""
        return self.backend.fetch_each(self.backend.profiles(self.unflat(field), how))
