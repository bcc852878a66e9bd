"""Terms of the energy beyond the trap and the contact interaction.

A term is a frozen dataclass of parameters, of one of three kinds. The solvers know only the kinds.
"""

import copy
import dataclasses
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

from becalm._backends import Array
from becalm._errors import InputError
from becalm._model.checks import number, parameter, positive_number, sequence, shown
from becalm._model.grid import Grid


class Term:
    """What the kinds share."""

    @property
    def name(self) -> str:
        """The key of this term in `GroundState.energies`."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    def check(self, grid: Grid, components: int) -> None:
        """Raise ValueError if the term has no meaning in such a problem."""

    def _parameters(self) -> dict[str, Any]:
        instance: Any = self
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(instance)}

    def _converted(self, convert: Callable[[Any], Any]) -> Self:
        """A copy in which each parameter has been passed through `convert`."""
        twin = copy.copy(self)
        for name, value in self._parameters().items():
            object.__setattr__(twin, name, convert(value))
        return twin

    def _validate(self, **checks: Callable[[str, Any], Any]) -> None:
        for name, check in checks.items():
            value = check(f"{type(self).__name__} {name}", getattr(self, name))
            object.__setattr__(self, name, value)


class LocalTerm(Term, ABC):
    """An energy ∫e(n) that depends on the total density n, point by point.

    Subclass it as a frozen dataclass whose fields are its parameters. The methods get arrays of
    any backend and shape, and n may be zero.
    """

    @abstractmethod
    def energy_density(self, density: Array) -> Array:
        """e(n)."""

    @abstractmethod
    def potential(self, density: Array) -> Array:
        """e'(n), which multiplies ψ in Hψ."""

    @abstractmethod
    def stiffness(self, density: Array) -> Array:
        """n e''(n), from which come SLP's κ, the step length, and gradients of the state."""

    @property
    def convex(self) -> bool:
        """Whether e''(n) ≥ 0 for every n. If not, the default solve searches."""
        return False


class Waves(Protocol):
    """The spectrum on which a `PairTerm` states its kernel."""

    @property
    def k(self) -> list[Array]:
        """The components of the wave vector, which broadcast."""

    def coulomb(self) -> Array:
        """1/k² in 3D, cut off in real space beyond the box so that it has no pole."""


class PairTerm(Term, ABC):
    """An energy ½∫n(U∗n) of the total density n, in free space.

    Subclass it as a frozen dataclass whose fields are its parameters.
    """

    _scale_free = False  # whether the kernel depends on the direction of k alone

    @abstractmethod
    def kernel(self, waves: Waves) -> Array:
        """The Fourier transform of U, at the wave vectors whose components are `waves.k`."""

    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value of the kernel."""


class CouplingTerm(Term, ABC):
    """A constant real symmetric matrix on the components, which frees their populations."""

    @abstractmethod
    def matrix(self) -> list[list[Any]]:
        """The matrix that is added to H."""


class _Power(LocalTerm):
    strength: Any
    power: Any

    def energy_density(self, density: Array) -> Array:
        return self.potential(density) * density / (self.power / 2 + 1)

    def potential(self, density: Array) -> Array:
        # The offset keeps autograd finite where the density is exactly zero.
        density = density + 1e-36
        if isinstance(self.power, float) and self.power == 3:  # a root is far faster than a power
            return self.strength * density * density**0.5
        return self.strength * density ** (self.power / 2)

    def stiffness(self, density: Array) -> Array:
        return self.power / 2 * self.potential(density)

    @property
    def convex(self) -> bool:
        return bool(self.strength >= 0)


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
        self._validate(strength=parameter, power=positive_number)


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


def _direction(name: str, value: Any) -> tuple[float, ...]:
    entries = tuple(number(name, entry) for entry in sequence(name, value, "three numbers"))
    if len(entries) != 3 or not any(entries):
        raise InputError(f"{name} must be three numbers, not all zero, got {shown(value)}")
    return entries


@dataclass(frozen=True)
class Dipolar(PairTerm):
    """Adds (λ/2)∫n(U∗n) to the energy, with Û = 3(k·axis)²/k² − 1, in free space. 3D only.

    Args:
        strength: λ, so that ε_dd = λ/β.
        axis: The direction of the dipoles, of any length.
    """

    strength: Any
    axis: Any = (0.0, 0.0, 1.0)
    _scale_free = True

    def __post_init__(self) -> None:
        self._validate(strength=parameter, axis=_direction)

    def check(self, grid: Grid, components: int) -> None:
        if grid.ndim != 3:
            raise InputError(f"Dipolar needs a 3D grid, got one in {grid.ndim}D")

    def kernel(self, waves: Waves) -> Array:
        length = math.hypot(*self.axis)
        along = sum(k * (n / length) for k, n in zip(waves.k, self.axis, strict=True))
        return self.strength * (3 * along * along * waves.coulomb() - 1)

    def bounds(self) -> tuple[float, float]:
        least, greatest = sorted((-self.strength, 2 * self.strength))
        return least, greatest


@dataclass(frozen=True)
class Rabi(CouplingTerm):
    """Adds (coupling·σx + detuning·σz)/2 to H, for two components of fixed total population.

    Args:
        coupling: The Rabi frequency.
        detuning: The energy of the first component above the second.
    """

    coupling: Any
    detuning: Any = 0.0

    def __post_init__(self) -> None:
        self._validate(coupling=parameter, detuning=parameter)

    def check(self, grid: Grid, components: int) -> None:
        if components != 2:
            raise InputError(f"Rabi needs two components, so a 2×2 beta; got {components}")

    def matrix(self) -> list[list[Any]]:
        return [[self.detuning / 2, self.coupling / 2], [self.coupling / 2, -self.detuning / 2]]


BUILT_IN_TERMS: dict[str, type[Term]] = {
    "dipolar": Dipolar,
    "power_law": PowerLaw,
    "lee_huang_yang": LeeHuangYang,
    "rabi": Rabi,
}
