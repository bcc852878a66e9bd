"""The kinetic operator −Δ/2 − ΩLz, and Lz itself."""

from functools import partial
from typing import Any

from becalm._backends import Array
from becalm._operators.space import Space
from becalm._operators.spectral import Multiplier, Spectrum


def is_rotating(omega: Any) -> bool:
    """An array counts whatever its value: reading it would wait for the device."""
    return not isinstance(omega, float) or omega != 0


def drift(spectrum: Spectrum, axis: int) -> Array:
    """What multiplies the momentum along an axis in −Lz = y px − x py."""
    return spectrum.position(1) if axis == 0 else -spectrum.position(0)


class Kinetic:
    def __init__(self, space: Space, omega: Any) -> None:
        def symbol(axis: int, spectrum: Spectrum) -> Array:
            (k,) = spectrum.k
            return k * (0.5 * k + omega * drift(spectrum, axis)) if axis < 2 else 0.5 * k * k

        if is_rotating(omega):
            axes = range(space.grid.ndim)
            self._parts = [Multiplier(space, partial(symbol, axis), [axis]) for axis in axes]
        else:
            self._parts = [Multiplier(space, lambda spectrum: 0.5 * spectrum.squared())]

    def __call__(self, psi: Array) -> Array:
        result = self._parts[0](psi)
        for part in self._parts[1:]:
            result = result + part(psi)
        return result


def derivative(space: Space, field: Array, axis: int) -> Array:
    """−i∂ along an axis, which is taken as periodic."""
    periodic = ["periodic"] * space.grid.ndim
    momentum = Multiplier(space, lambda spectrum: spectrum.k[0], [axis], periodic)
    return momentum(space.backend.as_complex(field))


def apply_lz(space: Space, psi: Array) -> Array:
    px, py = (space.unflat(derivative(space, psi, axis)) for axis in (0, 1))
    return space.flat(space.coordinate(0) * py - space.coordinate(1) * px)
