"""The kinetic energy, ½∫|∇ψ|²."""

from collections.abc import Callable, Sequence
from typing import Any

from becalm._backends import Array
from becalm._basis.spectral import Modes
from becalm._terms.bound import BoundTerm, Frame, Symbol, Traits


class RestFrame:
    """Π = −i∇, so exp(−tΠ²) is the heat semigroup."""

    angular_velocity = 0.0
    centrifugal = None

    def momentum(self, modes: Modes, axis: int) -> Array:
        return modes.along(axis)

    def heat_exponents(self, t: Any) -> list[tuple[Sequence[int] | None, Symbol]]:
        return [(None, lambda modes: -t * modes.squared())]


class Kinetic(BoundTerm):
    name = "kinetic"
    traits = Traits(degree=2)

    @property
    def dispersion(self) -> Callable[[Modes, int], Array]:
        return lambda modes, axis: 0.5 * modes.along(axis) ** 2

    @property
    def frame(self) -> Frame:
        return RestFrame()
