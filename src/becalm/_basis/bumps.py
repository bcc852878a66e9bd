"""Smooth bumps that cover a cloud and add up to 1: a coarse space for slowly varying fields.

Each is a product over the axes, so every integral against them is a small matrix for each axis.
"""

import math
from collections.abc import Sequence

from becalm._backends import Array, host
from becalm._basis.basis import Basis

_CLOUD = 1e-2  # of the peak density
_WIDTH = 0.75  # of the spacing; narrower ones leave ripples, and wider ones are nearly dependent
_MOST = 600  # bumps, as the cost of inverting a matrix over them goes as the cube


class Bumps:
    """For one item on one rank. `spacings` are the wanted distances between bumps, by axis."""

    def __init__(self, basis: Basis, density: Array, spacings: Sequence[float]) -> None:
        self._basis, grid = basis, basis.grid
        profiles = (profile[0].max(axis=0) for profile in basis.profiles(density, "max"))
        inside = [x[p > _CLOUD * p.max()] for x, p in zip(grid.axes, profiles, strict=True)]
        counts = host.array([host.ptp(x) for x in inside]) / spacings + 1
        counts *= min(_MOST / counts.prod(), 1) ** (1 / grid.ndim)
        # A bump must span several points, or the grid could not tell its slope.
        self.shape = [
            max(min(round(n), len(x) // 3), 2) for n, x in zip(counts, inside, strict=True)
        ]
        self.size = math.prod(self.shape)
        tables = [
            _partition(x, length, host.linspace(cloud[0] - h / 2, cloud[-1] + h / 2, count))
            for x, length, h, cloud, count in zip(
                grid.axes, grid.lengths, grid.spacing, inside, self.shape, strict=True
            )
        ]
        self._values, self._slopes = ([table[n] for table in tables] for n in (0, 1))
        self._there = [basis.backend.asarray(values) for values in self._values]
        self._back = [basis.backend.asarray(values.T) for values in self._values]

    def sums(self, fields: Array) -> Array:
        """Σ f·field over the grid, for each bump f. The fields are real, one to a row."""
        return self._times(self._there, fields, self._basis.local_shape)

    def fields(self, weights: Array) -> Array:
        """Σ weight·f, for each row of weights."""
        return self._times(self._back, weights, self.shape)

    def gram(
        self, field: Array, axis: int = -1, slopes: tuple[bool, bool] = (False, False)
    ) -> Array:
        """∫f·g·field for each two bumps, on the host. Either may be derived along one axis."""
        backend, count, pairs = self._basis.backend, len(self.shape), []
        for n, tables in enumerate(zip(self._values, self._slopes, strict=True)):
            f, g = (tables[derived and n == axis] for derived in slopes)
            pairs.append(backend.asarray((f[:, None] * g).reshape(-1, f.shape[1])))
        sums = backend.to_host(self._times(pairs, field, self._basis.local_shape))
        by_axis = sums.reshape(host.repeat(self.shape, 2))
        by_bump = by_axis.transpose(*range(0, 2 * count, 2), *range(1, 2 * count, 2))
        return by_bump.reshape(self.size, self.size) * self._basis.weight

    def _times(self, matrices: Sequence[Array], rows: Array, shape: Sequence[int]) -> Array:
        reshape, count, x = self._basis.backend.reshape, rows.shape[0], rows
        for axis, matrix in enumerate(matrices[:-1]):
            x = matrix @ reshape(x, (-1, shape[axis], math.prod(shape[axis + 1 :])))
        return reshape(reshape(x, (count, -1, shape[-1])) @ matrices[-1].mT, (count, 1, -1))


def _partition(x: Array, period: float, centres: Array) -> tuple[Array, Array]:
    """Periodic Gaussians divided by their sum, and their slopes, each in a row."""
    k, width = 2 * math.pi / period, _WIDTH * (centres[1] - centres[0])
    angles = k * (x - centres[:, None])
    exponents, rates = host.cos(angles) / (k * width) ** 2, -host.sin(angles) / (k * width**2)
    exponents -= exponents.max(axis=0)
    values = host.exp(exponents.clip(min=-20)) * (
        exponents > -20
    )  # products that underflow are slow
    values /= values.sum(axis=0)
    return values, values * (rates - (values * rates).sum(axis=0))
