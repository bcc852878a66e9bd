"""How much of a state lies in its shortest waves, which tells how well a grid resolves it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from becalm._backends import Array, Transform, host, is_complex
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes
from becalm._basis.window import carrier

# The tail begins at this fraction of a grid's highest wavenumber. A narrower one could fall
# between the peaks of a lattice's spectrum.
BAND = 7 / 8


def tail_start(points: int) -> int:
    """The first mode of the tail, in half wavelengths."""
    return math.ceil(max(min(BAND * points, points - 2), 2))


class Tail(NamedTuple):
    """Host arrays of shape (batch, components, axes)."""

    norm: Array
    kinetic: Array
    squared_residual: Array  # what cutting the tail off would leave in Hψ


def _baseband(basis: Basis, array: Array, axis: int) -> Array:
    """With the band of each line along this axis moved to 0."""
    if not basis.follows_the_frame(axis):
        return array
    return array / carrier(basis, axis, basis.grid.shape[axis], basis.grid.axes[1 - axis])


def _profiles(basis: Basis, transform: Transform, array: Array) -> list[Array]:
    backend, spectrum = basis.backend, transform.forward(array)
    power = backend.reshape(basis.density(basis.flat(spectrum)), spectrum.shape)
    for axis in range(basis.grid.ndim):
        if (counts := transform.multiplicity(axis)).max() > 1:
            power = backend.scale(power, basis.along(axis, counts, transform.split_axis))
    return basis.profiles_of(power, "sum", transform.split_axis)


class PowerSpectrum:
    """The distribution of normalised states over the wavenumbers of each axis."""

    def __init__(self, basis: Basis, psi: Array, masses: Array = None) -> None:
        """`masses` is on the host, by item and component."""
        self._grid, axes = basis.grid, range(basis.grid.ndim)
        modes, array = Modes(basis, real=not is_complex(psi)), basis.unflat(psi)
        transform = modes.transform
        if basis.omega:
            profiles = [_profiles(basis, transform, _baseband(basis, array, n))[n] for n in axes]
        else:
            profiles = _profiles(basis, transform, array)
        total = profiles[0].sum(axis=(1, 2), keepdims=True)
        self._weights = [host.ascontiguousarray(profile) / total for profile in profiles]
        self._half_waves = [transform.places(axis) for axis in axes]
        halves = 0.5 / (host.ones((psi.shape[0], 1)) if masses is None else masses)[..., None]
        self._energies = [halves * modes.wavenumbers(axis) ** 2 for axis in axes]

    @property
    def kinetic(self) -> Array:
        """The kinetic energy of each item."""
        return host.sum(list(map(host.vecdot, self._weights, self._energies)), axis=(0, 2))

    def kinetic_by_mode(self, item: int) -> list[Array]:
        """For each axis, the kinetic energy in the waves of 0 … n half wavelengths."""
        axes = zip(self._half_waves, self._weights, self._energies, self._grid.shape, strict=True)
        return [
            host.bincount(modes.astype(int), (weights * energies)[item].sum(axis=0), n + 1)
            for modes, weights, energies, n in axes
        ]

    def fastest(self, axis: int, share: float) -> float:
        """The greatest wavenumber with this share of the greatest weight in its component."""
        weights, half_waves = self._weights[axis], self._half_waves[axis]
        peaks = weights.max(axis=2, keepdims=True)
        held = ((weights > share * peaks) & (peaks > share * share)).any(axis=(0, 1))
        return float(half_waves[held].max(initial=1)) * math.pi / self._grid.lengths[axis]

    def tail(self, shape: Sequence[int] | None = None) -> Tail:
        """The waves that a grid of this shape, by default the state's own, would barely hold."""
        found = host.empty((3, *self._weights[0].shape[:2], self._grid.ndim))
        for axis, size in enumerate(shape or self._grid.shape):
            outer = self._half_waves[axis] >= tail_start(size)
            weight, energy = self._weights[axis] * outer, self._energies[axis]
            for moments in found:
                moments[..., axis], weight = weight.sum(axis=2), weight * energy
        return Tail(*found)

    def tail_energy(self) -> Array:
        """The kinetic energy in each item's tail: about the error of its energy, if smooth."""
        return self.tail().kinetic.sum(axis=(1, 2))

    def truncation(self, shape: Sequence[int] | None = None) -> Array:
        """About the residual, on a much finer grid, of the exact solution on this one."""
        return self.tail(shape).squared_residual.sum(axis=(1, 2)) ** 0.5
