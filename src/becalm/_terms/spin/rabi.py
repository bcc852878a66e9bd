"""Coherent coupling of two components, or of those of a spinor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._model.fields import field_or_parameter
from becalm._model.grid import Grid
from becalm._terms.bound import BoundTerm, Flow, Traits
from becalm._terms.coupling import Coupling
from becalm._terms.spin.matrices import require_two_or_spin, spin_matrices
from becalm._terms.spin.precession import precessed
from becalm._terms.term import System, Term, coefficients


@dataclass(frozen=True)
class Rabi(Term):
    """Adds (coupling·σx + detuning·σz)/2 to H, and fixes only the total population.

    It needs two components, or a spinor, for which F stands in place of σ/2.

    Args:
        coupling: The Rabi frequency, a number or a field.
        detuning: The energy of each component above the next, a number or a field.
    """

    coupling: Any
    detuning: Any = 0.0
    _traits = Traits(keeps_populations=False)
    _may_vary = ("coupling", "detuning")

    def __post_init__(self) -> None:
        self._validate(coupling=field_or_parameter, detuning=field_or_parameter)

    def _check(self, grid: Grid, components: int, system: System) -> None:
        super()._check(grid, components, system)
        require_two_or_spin("Rabi", components, system)

    def matrix(self) -> list[list[Any]]:
        """For two components, and parameters that are numbers."""
        return [[self.detuning / 2, self.coupling / 2], [self.coupling / 2, -self.detuning / 2]]

    @classmethod
    def _bind(cls, basis: Basis, terms: Sequence[Self], system: System) -> BoundTerm:
        return _BoundRabi(basis, terms)


class _BoundRabi(BoundTerm):
    def __init__(self, basis: Basis, terms: Sequence[Rabi]) -> None:
        super().__init__(basis)
        self.name, self.coefficients = terms[0].name, coefficients(basis, terms, Rabi._may_vary)
        self.traits = Rabi._traits._replace(keeps_mirrors=not self.varies)

    @cached_property
    def coupling(self) -> Coupling:
        spin, (coupling, detuning) = spin_matrices(self.basis.components), self.coefficients
        return Coupling(self.basis, [(coupling, spin["x"]), (detuning, spin["z"])])

    @cached_property
    def flow(self) -> Flow:
        basis, coupling, (x, z) = self.basis, self.coupling, self.coefficients
        squared = basis.backend.asarray(x.factor**2 + z.factor**2)
        squared = basis.backend.reshape(squared, (1, 1, -1))
        return lambda psi, tau: basis.field(
            lambda psi, squared: precessed(basis, coupling, squared, psi, tau), psi, squared
        )

    def textured(self) -> Array:
        """Where the coupling changes sign, so must a component, and its node can be anywhere."""
        least, greatest = self.coefficients[0].extremes
        return (least < 0) & (greatest > 0)
