"""How much of a state lies in its shortest waves, which tells how well a grid resolves it."""

from collections.abc import Sequence
from typing import NamedTuple

from becalm._backends import Array, abs2, host, is_complex
from becalm._basis.basis import Basis
from becalm._basis.spectral import Spectrum

_BAND = 7 / 8  # the tail begins at this fraction of a grid's highest wavenumber


class Tail(NamedTuple):
    """Host vectors with an entry for each axis."""

    norm: Array
    kinetic: Array
    squared_residual: Array  # what cutting the tail off would leave in Hψ


class Spectra:
    """The distribution of a normalised state over the wavenumbers of each axis."""

    def __init__(self, basis: Basis, psi: Array) -> None:
        backend, grid = basis.backend, basis.grid
        spectrum = Spectrum(basis, real=not is_complex(psi))
        transform, axes = spectrum.transform, range(grid.ndim)
        modes = transform.forward(basis.unflat(psi))
        power = backend.reshape(basis.field(abs2, basis.flat(modes)), modes.shape)
        for axis in axes:
            if (counts := transform.multiplicity(axis)).max() > 1:
                power = backend.scale(power, basis.along(axis, counts, transform.split_axis))
        profiles = backend.fetch_each(backend.profiles(power, "sum", transform.split_axis))
        self._grid = grid
        self._weights = [profile / profile.sum() for profile in profiles]
        self._modes = [abs(transform.modes(axis)) for axis in axes]
        self._energies = [0.5 * spectrum.wavenumbers(axis) ** 2 for axis in axes]
        self.kinetic = float(sum(map(host.dot, self._weights, self._energies)))

    def tail(self, shape: Sequence[int] | None = None) -> Tail:
        """The waves that a grid of this shape, by default the state's own, would barely hold."""
        found = []
        for axis, size in enumerate(shape or self._grid.shape):
            outer = self._modes[axis] >= max(min(_BAND * size, size - 2), 2)
            weight, energy = self._weights[axis][outer], self._energies[axis][outer]
            found.append((weight.sum(), weight @ energy, weight @ energy**2))
        return Tail(*host.array(found).T)

    def truncation(self, shape: Sequence[int] | None = None) -> float:
        """About the residual, on a much finer grid, of the exact solution on this one."""
        return float(self.tail(shape).squared_residual.sum() ** 0.5)
