"""A synthetic gauge field, which turns the kinetic energy into ∫|(p − A)ψ|²/2m."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Multiplier
from becalm._errors import InputError
from becalm._model.fields import field_or_parameter
from becalm._model.grid import AXIS_NAMES, Grid
from becalm._terms.bound import BoundTerm, Drift, Traits, added
from becalm._terms.coefficient import Coefficient, per_component
from becalm._terms.kinetic import require_periodic
from becalm._terms.term import System, Term, coefficients


@dataclass(frozen=True)
class VectorPotential(Term):
    """Makes the kinetic energy ½∫|(p − A)ψ|², in any gauge.

    Rotation at Ω is A = Ω(−y, x), with Ω²(x² + y²)/2 taken off the potential.

    Args:
        x: The component of A along x, a number or a field.
        y: That along y.
        z: That along z.
    """

    x: Any = 0.0
    y: Any = 0.0
    z: Any = 0.0
    _traits = Traits(real=False, keeps_mirrors=False)
    _may_vary = tuple(AXIS_NAMES)

    def __post_init__(self) -> None:
        self._validate(**dict.fromkeys(AXIS_NAMES, field_or_parameter))

    def _axes(self) -> tuple[int, ...]:
        entries = enumerate((self.x, self.y, self.z))
        return tuple(axis for axis, a in entries if not (isinstance(a, float) and a == 0))

    def _check(self, grid: Grid, components: int, system: System) -> None:
        require_periodic("VectorPotential", grid, self._axes())
        if system.rotates:
            raise InputError(
                "VectorPotential cannot be used with omega, since their sum would depend on the "
                "gauge. Add Ω(−y, x) to A, and take Ω²(x² + y²)/2 off the potential."
            )

    def _check_beside(self, others: Sequence[Term]) -> None:
        if any(isinstance(term, VectorPotential) for term in others):
            raise InputError("terms has more than one VectorPotential: add them up into one")

    @classmethod
    def _bind(cls, basis: Basis, terms: Sequence[Self], system: System) -> BoundTerm:
        return _BoundVectorPotential(basis, terms, system)


class _BoundVectorPotential(BoundTerm):
    def __init__(self, basis: Basis, terms: Sequence[VectorPotential], system: System) -> None:
        super().__init__(basis)
        self.name, self._masses, self._repeats = terms[0].name, system.masses, system.repeats
        self.coefficients = coefficients(basis, terms, AXIS_NAMES[: basis.grid.ndim])
        self._axes = tuple(sorted({axis for term in terms for axis in term._axes()}))
        circulating = basis.grid.ndim > 1 and self.varies
        self.traits = VectorPotential._traits._replace(circulating=circulating)

    @cached_property
    def drift(self) -> Drift:
        return _Gauge(self.basis, self.coefficients, self._axes, self._masses)

    def textured(self) -> bool:
        return True

    def check(self) -> None:
        for axis in set(self._repeats) & set(self.seams()):
            raise InputError(
                f"repeats names {AXIS_NAMES[axis]}, but VectorPotential is not periodic along it. "
                "Choose a gauge in which it is; a net flux through a whole period has none."
            )


class _Gauge(Drift):
    """(A² − pA − Ap)/2m. In this order it makes a square with T on the grid too."""

    def __init__(
        self, basis: Basis, potential: Sequence[Coefficient], axes: Sequence[int], masses: Array
    ) -> None:
        self._basis, self._potential = basis, potential
        self._half = 0.5 if masses is None else 0.5 / per_component(basis, masses)
        self._momenta = {a: Multiplier(basis, lambda modes: modes.k[0], [a]) for a in axes}

    def __call__(self, psi: Array) -> Array:
        return added([self._along(axis, psi) for axis in self._momenta] or [0 * psi])

    def bounds(self, wavenumbers: Sequence[float]) -> tuple[float, float]:
        half = self._half if isinstance(self._half, float) else self._greatest_half
        sizes = ((wavenumbers[a], self._potential[a].size) for a in self._momenta)
        return 0.0, half * sum(a * (2 * k + a) for k, a in sizes)

    @cached_property
    def _greatest_half(self) -> float:
        return float(self._basis.backend.fetch(self._half).max())

    def _along(self, axis: int, psi: Array) -> Array:
        basis, a, momentum = self._basis, self._potential[axis], self._momenta[axis]
        if not a.varies:
            return basis.field(
                lambda f, p: self._half * a() * (a() * f - 2 * p), psi, momentum(psi)
            )
        product = basis.field(lambda psi: a() * psi, psi)
        fields = product, momentum(psi), momentum(product)
        return basis.field(
            lambda a_psi, p_psi, pa_psi: self._half * (a() * (a_psi - p_psi) - pa_psi), *fields
        )

    @property
    def vector_potential(self) -> Sequence[Coefficient]:
        return self._potential
