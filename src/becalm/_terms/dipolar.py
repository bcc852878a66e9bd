"""The interaction of aligned dipoles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from becalm._backends import Array
from becalm._backends.derivatives import is_variable
from becalm._backends.registry import is_array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes
from becalm._errors import InputError
from becalm._model.checks import number, parameter, sequence, shown, variable_or
from becalm._model.grid import Grid
from becalm._terms.bound import coefficient, stacked
from becalm._terms.pair import PairTerm, Waves


def _direction(name: str, value: Any) -> Any:
    given = sequence(name, value, "three numbers")
    entries = tuple(variable_or(number, name, entry) for entry in given)
    if len(entries) != 3 or not any(is_variable(entry) or entry for entry in entries):
        raise InputError(f"{name} must be three numbers, not all zero, got {shown(value)}")
    return value if is_variable(value) else entries


def _unit(axis: Any) -> list[Any]:
    live = any(map(is_array, axis))
    length = sum(n * n for n in axis) ** 0.5 if live else math.hypot(*axis)
    return [n / length for n in axis]


def _kernel(waves: Waves, strength: Any, axis: Sequence[Any]) -> Array:
    along = sum(k * n for k, n in zip(waves.k, axis, strict=True))
    return strength * (3 * along * along * waves.coulomb() - 1)


@dataclass(frozen=True)
class Dipolar(PairTerm):
    """Adds (λ/2)∫n(U∗n) to the energy, with Û = 3(k·axis)²/k² − 1, in free space. 3D only.

    Args:
        strength: λ, so that ε_dd = λ/β.
        axis: The direction of the dipoles, of any length.
    """

    strength: Any
    axis: Any = (0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        self._validate(strength=parameter, axis=_direction)

    def check(self, grid: Grid, components: int) -> None:
        if grid.ndim != 3:
            raise InputError(f"Dipolar needs a 3D grid, got one in {grid.ndim}D")

    def kernel(self, waves: Waves) -> Array:
        return _kernel(waves, self.strength, _unit(self.axis))

    @classmethod
    def _may_reach_images(cls) -> bool:
        return cls is not Dipolar  # whose Coulomb kernel is cut off

    @classmethod
    def _kernels(cls, basis: Basis, terms: Sequence[Self], waves: Modes) -> Array:
        if cls is not Dipolar:  # a user's subclass
            return super()._kernels(basis, terms, waves)
        columns = zip(*((term.strength, *_unit(term.axis)) for term in terms), strict=True)
        strength, *axis = (basis.over_axes(coefficient(basis, stacked(basis, c))) for c in columns)
        return _kernel(waves, strength, axis)

    def bounds(self) -> tuple[float, float]:
        least, greatest = sorted((-self.strength, 2 * self.strength))
        return least, greatest
