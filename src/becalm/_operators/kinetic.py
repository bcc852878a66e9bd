"""The kinetic operator −Δ/2 − ΩLz, and Lz itself."""

from functools import partial
from typing import Any

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Multiplier, Spectrum


def is_rotating(omega: Any) -> bool:
    """An array counts whatever its value: reading it would wait for the device."""
    return not isinstance(omega, float) or omega != 0


def drift(spectrum: Spectrum, axis: int) -> Array:
    """What multiplies the momentum along an axis in −Lz = y px − x py."""
    return spectrum.position(1) if axis == 0 else -spectrum.position(0)


class Kinetic:
    def __init__(self, basis: Basis, omega: Any) -> None:
        def symbol(axis: int, spectrum: Spectrum) -> Array:
            (k,) = spectrum.k
            return k * (0.5 * k + omega * drift(spectrum, axis)) if axis < 2 else 0.5 * k * k

        if is_rotating(omega):
            axes = range(basis.grid.ndim)
            self._parts = [Multiplier(basis, partial(symbol, axis), [axis]) for axis in axes]
        else:
            self._parts = [Multiplier(basis, lambda spectrum: 0.5 * spectrum.squared())]

    def __call__(self, psi: Array) -> Array:
        result = self._parts[0](psi)
        for part in self._parts[1:]:
            result = result + part(psi)
        return result


def derivative(basis: Basis, field: Array, axis: int) -> Array:
    """−i∂ along an axis, which is taken as periodic."""
    periodic = ["periodic"] * basis.grid.ndim
    momentum = Multiplier(basis, lambda spectrum: spectrum.k[0], [axis], periodic)
    return momentum(basis.backend.as_complex(field))


def apply_lz(basis: Basis, psi: Array) -> Array:
    px, py = (basis.unflat(derivative(basis, psi, axis)) for axis in (0, 1))
    return basis.flat(basis.coordinate(0) * py - basis.coordinate(1) * px)
