"""The interaction of aligned dipoles."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

from becalm._backends import Array
from becalm._backends.derivatives import is_variable
from becalm._backends.registry import is_array
from becalm._basis.basis import Basis
from becalm._basis.waves import WIDTH_RANGE, PairWaves
from becalm._errors import InputError
from becalm._model.checks import (
    checked_weights,
    number,
    positive_number,
    require_one_each,
    sequence,
    shown,
    variable_or,
)
from becalm._model.grid import Grid, RadialGrid
from becalm._model.timing import schedule_or_parameter
from becalm._terms.coefficient import coefficient, stacked
from becalm._terms.pairs.term import PairTerm, Waves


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


def _overlap(width: Any, dimensions: int) -> Any:
    """∫φ⁴ over the frozen axes, which turns a 3D strength into that of the grid."""
    return (math.sqrt(2 * math.pi) * width) ** (dimensions - 3)


def _kernel(waves: Waves, strength: Any, axis: Sequence[Any]) -> Array:
    along = sum(k * n for k, n in zip(waves.k, axis, strict=True))
    kernel = strength * (3 * along * along * waves.coulomb() - 1)
    if isinstance(waves, PairWaves) and not waves.open_axes:
        return waves.with_origin(kernel, 0.0)  # its mean over all directions
    return kernel


def _reduced_kernel(waves: Waves, strength: Any, axis: Sequence[Any], width: Any) -> Array:
    """The mean of the 3D kernel over the frozen axes, in which its odd parts cancel."""
    dimensions = len(ks := waves.k)
    along = sum(k * n for k, n in zip(ks, axis[:dimensions], strict=True))
    across_squared = sum(n * n for n in axis[dimensions:])
    coulomb, frozen_share = waves.frozen_coulomb(width)
    cosine_squared = along * along * coulomb + across_squared * frozen_share
    return strength * _overlap(width, dimensions) * (3 * cosine_squared - 1)


@dataclass(frozen=True)
class Dipolar(PairTerm):
    """Adds (λ/2)∫n(U∗n) to the energy, with Û = 3(k·axis)²/k² − 1.

    It acts in free space, and periodically along the axes that the problem `repeats`. If all three
    repeat, Û(0) = 0.

    Args:
        strength: λ, so that ε_dd = λ/β in 3D. With a width it is still the 3D strength. It may
            depend on t.
        axis: The direction of the dipoles in 3D, of any length.
        width: For a 2D or 1D grid, the w of the state (πw²)^(−1/4) exp(−z²/2w²) in which each
            missing axis is frozen.
        weights: A number of any sign for each component, so that n = Σwᵢρᵢ. By default all are 1.
    """

    strength: Any
    axis: Any = (0.0, 0.0, 1.0)
    _: KW_ONLY
    width: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        self._validate(strength=schedule_or_parameter, axis=_direction)
        if self._frozen_width() is not None:
            self._validate(width=partial(variable_or, positive_number))
        if self._density_weights() is not None:
            self._validate(weights=checked_weights)

    @property
    def _is_linear_in_strength(self) -> bool:
        return type(self) is Dipolar

    def _frozen_width(self) -> Any:
        return self._inherited("width", Dipolar)

    def _density_weights(self) -> Any:
        return self._inherited("weights", Dipolar)

    def check(self, grid: Grid, components: int) -> None:
        require_one_each("Dipolar weights", self._density_weights(), components)
        if isinstance(grid, RadialGrid):
            tilted = not is_variable(self.axis) and any(
                not is_variable(n) and n for n in self.axis[:2]
            )
            if tilted or grid.is_sphere:
                raise InputError(
                    "Dipolar lacks the symmetry of its grid: use Grid.cylindrical with dipoles "
                    "along z, or an ordinary Grid"
                )
        if (width := self._frozen_width()) is None:
            if grid._dimensions != 3:
                raise InputError(
                    f"Dipolar needs a 3D grid, got one in {grid._dimensions}D: give it the width "
                    "of the Gaussian in which each missing axis is frozen, as in "
                    "Dipolar(80, width=0.5)"
                )
        elif grid._dimensions == 3:
            raise InputError(
                "Dipolar width is that of the axes which a 2D or 1D grid lacks, but this grid is "
                "3D: leave width out"
            )
        elif not is_variable(width):
            length = max(grid.lengths)
            if not length / WIDTH_RANGE <= width <= length * WIDTH_RANGE:
                raise InputError(
                    f"Dipolar width must be within a factor of {WIDTH_RANGE:g} of the box's length "
                    f"{length:g}, got {shown(width)}: give both in the same unit"
                )

    def kernel(self, waves: Waves) -> Array:
        if (width := self._frozen_width()) is None:
            return _kernel(waves, self.strength, _unit(self.axis))
        return _reduced_kernel(waves, self.strength, _unit(self.axis), width)

    @classmethod
    def _may_reach_images(cls) -> bool:
        return cls is not Dipolar  # whose Coulomb kernel is cut off

    @classmethod
    def _kernels(cls, basis: Basis, terms: Sequence[Self], waves: PairWaves) -> Array:
        if cls is not Dipolar:  # a user's subclass
            return super()._kernels(basis, terms, waves)

        def of_items(values: Sequence[Any]) -> Array:
            return basis.over_axes(coefficient(basis, stacked(basis, values)))

        columns = zip(*((term.strength, *_unit(term.axis)) for term in terms), strict=True)
        strength, *axis = map(of_items, columns)
        if terms[0].width is None:
            return _kernel(waves, strength, axis)
        return _reduced_kernel(waves, strength, axis, of_items([term.width for term in terms]))

    def bounds(self) -> tuple[float, float]:
        """With a width they hold on both 2D and 1D grids, as a term does not know its grid."""
        grids = (3,) if self._frozen_width() is None else (2, 1)
        extremes = [value for dimensions in grids for value in self._extremes(dimensions)]
        return min(extremes), max(extremes)

    def _bounds_in(self, dimensions: int) -> tuple[float, float]:
        if self._frozen_width() is None or type(self).bounds is not Dipolar.bounds:
            return self.bounds()
        least, greatest = sorted(self._extremes(dimensions))
        return least, greatest

    def _extremes(self, dimensions: int) -> list[float]:
        """Of the kernel. Long waves point along the frozen axes, and short ones along the grid."""
        if dimensions == 3:
            return [-self.strength, 2 * self.strength]
        x, y, z = (n * n for n in _unit(self.axis))
        cosines_squared = (0.0, max(x + y, z)) if dimensions == 2 else (x, (y + z) / 2)
        strength = self.strength * _overlap(self.width, dimensions)
        return [strength * (3 * value - 1) for value in cosines_squared]
