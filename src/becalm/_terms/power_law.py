"""Powers of the density: three-body interactions and quantum fluctuations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from becalm._backends import Array, tiny
from becalm._basis.basis import Basis
from becalm._model.checks import parameter, positive_number, variable_or
from becalm._terms.bound import coefficient, stacked
from becalm._terms.local import LocalTerm


class _Power(LocalTerm):
    strength: Any
    power: Any

    def energy_density(self, density: Array) -> Array:
        return self.potential(density) * density / (self.power / 2 + 1)

    def potential(self, density: Array) -> Array:
        # The offset keeps autograd finite where the density is exactly zero.
        density = density + tiny(density)
        if isinstance(self.power, float) and self.power == 3:  # a root is far faster than a power
            return self.strength * density * density**0.5
        return self.strength * density ** (self.power / 2)

    def stiffness(self, density: Array) -> Array:
        return self.power / 2 * self.potential(density)

    @property
    def convex(self) -> bool:
        return bool(self.strength >= 0)

    @classmethod
    def _together(cls, basis: Basis, terms: Sequence[Self]) -> LocalTerm:
        if cls not in (PowerLaw, LeeHuangYang):  # a user's subclass
            return super()._together(basis, terms)
        joined = _Power()
        joined.strength = coefficient(basis, stacked(basis, [term.strength for term in terms]))
        joined.power = coefficient(basis, stacked(basis, [term.power for term in terms]))
        return joined


@dataclass(frozen=True)
class PowerLaw(_Power):
    """Adds g|ψ|ᵖψ to Hψ. In a mixture, |ψ|² is the total density.

    Args:
        strength: g.
        power: p > 0. Three-body interactions have p = 4.
    """

    strength: Any
    power: Any

    def __post_init__(self) -> None:
        self._validate(strength=parameter, power=partial(variable_or, positive_number))


@dataclass(frozen=True)
class LeeHuangYang(_Power):
    """Quantum fluctuations: adds g|ψ|³ψ to Hψ. In a mixture, |ψ|² is the total density.

    Args:
        strength: g.
    """

    strength: Any
    power = 3.0

    def __post_init__(self) -> None:
        self._validate(strength=parameter)
