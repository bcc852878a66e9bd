"""The interaction of aligned dipoles."""

import math
from dataclasses import dataclass
from typing import Any

from becalm._backends import Array
from becalm._errors import InputError
from becalm._model.checks import number, parameter, sequence, shown
from becalm._model.grid import Grid
from becalm._terms.pair import PairTerm, Waves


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
