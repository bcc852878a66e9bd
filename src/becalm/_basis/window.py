"""The part of a box that holds the cloud, with the fewest points that can resolve it.

A gas that turns with its frame has the wave vector Ω(−y, x), which in a large lattice of vortices
is most of what a plain grid must resolve. But its component along a line of the grid is constant
there. So each line can hold the band of waves about that, in place of the band about 0. The values
are still those of ψ at the points; only what lies between the points is read differently.
"""

import math
from collections.abc import Sequence

from becalm._backends import Array, Backend, host
from becalm._basis.basis import Basis
from becalm._model.grid import Grid, fast_size


class Window(Basis):
    """`omega` is the angular velocity that the bands follow."""

    def __init__(self, grid: Grid, backend: Backend, components: int, omega: float) -> None:
        super().__init__(grid, backend, components)
        self.omega = omega

    def __reduce__(self) -> tuple[type[Basis], tuple[object, ...]]:
        return Window, (self.grid, self.backend, self.components, self.omega)

    def with_shape(self, shape: Sequence[int]) -> Basis:
        grid = Grid(self.grid.box, shape, self.grid.boundary)
        return Window(grid, self.backend, self.components, self.omega)

    def with_backend(self, backend: Backend) -> Basis:
        return Window(self.grid, backend, self.components, self.omega)


def without_carrier(basis: Basis) -> Basis:
    """The same box, with enough points for the bands of all lines."""
    grid, shape = basis.grid, list(basis.grid.shape)
    for axis in (0, 1):
        fastest = abs(band_centres(basis, axis, grid.axes[1 - axis])).max()
        shape[axis] = fast_size(shape[axis] + fastest * grid.lengths[axis] / math.pi)
    return Basis(Grid(grid.box, shape, grid.boundary), basis.backend, basis.components)


def band_centres(basis: Basis, axis: int, across: Array) -> Array:
    """The wavenumber along x or y that is nearest to the frame's, at these places on the other."""
    lowest = 2 * math.pi / basis.grid.lengths[axis]
    return lowest * host.round(basis.omega * across * (1 if axis else -1) / lowest)


def in_plane(basis: Basis, axis: int, table: Array) -> Array:
    """A host table over this axis and the other of x and y, shaped to broadcast against a field."""
    table = table.T if axis else table
    return basis.backend.asarray(table.reshape(1, 1, *table.shape, *[1] * (basis.grid.ndim - 2)))


def in_band(basis: Basis, axis: int, waves: Array) -> Array:
    """Of all wavenumbers that agree with these on the grid, those in the band of each line."""
    width = 2 * math.pi / basis.grid.spacing[axis]
    centres = band_centres(basis, axis, basis.grid.axes[1 - axis])
    # The nudge sends the wave at the band's edge to its lower end, as an FFT does.
    turns = host.floor((waves[:, None] - centres) / width + 0.5 + 1e-9)
    return in_plane(basis, axis, waves[:, None] - width * turns)


def carrier(basis: Basis, axis: int, points: int, across: Array) -> Array:
    """The wave at the centre of each line's band, on so many points along the axis."""
    along = host.arange(points) * (basis.grid.lengths[axis] / points)
    return in_plane(
        basis, axis, host.exp(1j * host.outer(along, band_centres(basis, axis, across)))
    )
