"""Operators that are diagonal after a transform."""

import math
from collections.abc import Callable, Sequence

from becalm._backends import Array, Transform, is_complex
from becalm._backends.coulomb import truncated_coulomb
from becalm._operators.space import Space


class Spectrum:
    """The modes of one transform, as arrays that broadcast against its output."""

    def __init__(
        self,
        space: Space,
        real: bool,
        axes: Sequence[int] | None = None,
        boundary: Sequence[str] | None = None,
        padded: bool = False,
    ) -> None:
        grid = space.grid
        self._space = space
        self._axes = range(grid.ndim) if axes is None else axes
        self.transform = Transform(
            space.backend, grid.shape, boundary or grid.boundary, self._axes, real, padded
        )

    def wavenumbers(self, axis: int) -> Array:
        """On the host, and over the whole axis."""
        return self.transform.modes(axis) * (math.pi / self._space.grid.lengths[axis])

    @property
    def k(self) -> list[Array]:
        """One component of the wave vector for each transformed axis."""
        split = self.transform.split_axis
        return [self._space.along(axis, self.wavenumbers(axis), split) for axis in self._axes]

    def squared(self) -> Array:
        first, *others = (k * k for k in self.k)
        return sum(others, start=first)

    def position(self, axis: int) -> Array:
        """The coordinate along an axis that is not transformed."""
        return self._space.coordinate(axis, self.transform.split_axis)

    def coulomb(self) -> Array:
        space, split = self._space, self.transform.split_axis
        if space.grid.ndim != 3:
            raise ValueError(f"the Coulomb kernel needs a 3D grid, got one in {space.grid.ndim}D")
        waves = [self.wavenumbers(axis) for axis in self._axes]
        waves[split] = waves[split][space.backend.team.share(len(waves[split]))]
        return space.backend.asarray(truncated_coulomb(waves, space.grid.lengths)[None])


class Multiplier:
    """Multiplies a field's spectrum by a real symbol, which is built when first needed."""

    def __init__(
        self,
        space: Space,
        symbol: Callable[[Spectrum], Array],
        axes: Sequence[int] | None = None,
        boundary: Sequence[str] | None = None,
        padded: bool = False,
    ) -> None:
        self._space, self._symbol = space, symbol
        self._layout = axes, boundary, padded
        self._built: dict[bool, tuple[Transform, Array]] = {}

    def __call__(self, field: Array) -> Array:
        space, real = self._space, not is_complex(field)
        if real not in self._built:
            spectrum = Spectrum(space, real, *self._layout)
            self._built[real] = spectrum.transform, self._symbol(spectrum)
        transform, symbol = self._built[real]
        modes = space.backend.scale(transform.forward(space.unflat(field)), symbol)
        return space.flat(transform.inverse(modes))
