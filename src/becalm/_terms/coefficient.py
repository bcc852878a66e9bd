"""The parameters of terms, for a batch: numbers, or fields."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from becalm._backends import Array, Pass, host, tiny
from becalm._backends.batch import Batched, join
from becalm._backends.kernels.blocks import here
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis
from becalm._basis.resample import resample

_KINK = 3  # times the greatest second difference within the box, which no wave of a grid exceeds


def stacked(basis: Basis, values: Any) -> Array:
    """Nested lists of numbers and arrays as one array, which is on the host if they all are."""
    if not isinstance(values, list | tuple):
        return basis.backend.asarray(values) if is_device_array(values) else values
    entries = [stacked(basis, value) for value in values]
    if not any(map(is_device_array, entries)):
        return host.array(entries, dtype=float)
    return basis.xp.stack([basis.backend.asarray(entry) for entry in entries])


def coefficient(basis: Basis, values: Array) -> Any:
    """A number for each item, as a factor of fields: a plain number if they all agree."""
    if not is_device_array(values) and (values == values.flat[0]).all():
        return float(values.flat[0])
    return basis.backend.reshape(basis.backend.asarray(values), (-1, 1, 1))


def per_component(basis: Basis, values: Array) -> Array:
    """A number for each item and component, as a factor of fields."""
    return basis.backend.reshape(basis.backend.asarray(values), (values.shape[0], -1, 1))


class Coefficient(Batched):
    """A parameter that is a number for each item, or for each a `Slab` of its values."""

    def __init__(self, basis: Basis, given: Sequence[Any]) -> None:
        self._basis, self.varies = basis, isinstance(given[0], Slab)
        if self.varies:
            self.values = join([basis.backend.reshape(slab.values, (1, 1, -1)) for slab in given])
        else:
            self.values = stacked(basis, list(given))

    @cached_property
    def factor(self) -> Any:
        """What multiplies whole fields."""
        return self.values if self.varies else coefficient(self._basis, self.values)

    def __call__(self) -> Any:
        """Its value within a pointwise formula."""
        return here(self.values) if self.varies else self.factor

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        """The least and the greatest value of each item, on the host."""
        if not self.varies:
            return self.values, self.values
        maxima = self._basis.map(lambda v: Pass(maxima=[-v, v]), self.values).maxima
        depth, height = self._basis.backend.fetch(*maxima)
        return -depth, height

    @property
    def size(self) -> float:
        """The greatest of all its values, whatever their signs."""
        to_host = self._basis.backend.to_host
        return float(max(abs(to_host(e) if is_device_array(e) else e).max() for e in self.extremes))

    @cached_property
    def seams(self) -> list[int]:
        """The periodic axes across whose edge it jumps or kinks, far more than anywhere within."""
        basis, ranks, found = self._basis, self._basis.backend.ranks, []
        for axis, n in enumerate(basis.grid.shape if self.varies else ()):
            if basis.grid.boundary[axis] != "periodic" or n < 4:
                continue
            array, split = basis.unflat(self.values), int(axis == 0 and ranks.size > 1)
            array = ranks.transpose(array, whole=2, split=3, length=n) if split else array
            before, after = (basis.xp.roll(array, step, axis=axis + 2) for step in (1, -1))
            bends = basis.profiles_of(abs(before - 2 * array + after), "max", split)[axis][:, 0]
            rounding = 100 * basis.backend.eps * abs(host.array(self.extremes)).max(axis=0)
            if (
                bends[:, [0, -1]].max(axis=1) > _KINK * bends[:, 1:-1].max(axis=1) + rounding
            ).any():
                found.append(axis)
        return found

    def distance(self, other: "Coefficient") -> Array:
        """On the host: the greatest difference, over the greatest size. One must be a field."""
        gap = self._basis.read(self._basis.largest(abs, self.factor - other.factor))
        return gap / (abs(host.array([*self.extremes, *other.extremes])).max(axis=0) + tiny(gap))

    def mean(self, density: Array) -> Array:
        """On the host, over a density of norm 1."""
        basis = self._basis
        return basis.read(basis.inner(density, self.values)) if self.varies else self.values

    def on(self, basis: Basis) -> Self:
        source, values = self._basis, self.values
        if self.varies and not basis.has_the_points_of(source):
            # Polynomials overshoot at a step, which must not turn a repulsion into an attraction.
            least, greatest = map(source.numbers, self.extremes)
            values = resample(values, source, basis, spectral=False)
            values = basis.xp.minimum(basis.xp.maximum(values, least), greatest)
        return self.with_attributes(
            _basis=basis, values=basis.backend.asarray(values) if self.varies else values
        )

    def averaged(self, basis: Basis, density: Array) -> "Coefficient":
        """Its `mean`, as a number on another basis."""
        return Coefficient(basis, self.mean(density).tolist())
