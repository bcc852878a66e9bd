"""Collisions that exchange spin (Ho, 1998; Ciobanu, Yip and Ho, 2000)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from becalm._backends import Array, abs2, host, overlap, positive, tiny
from becalm._backends.derivatives import mix
from becalm._backends.kernels.pointwise import conjugate
from becalm._basis.basis import Basis
from becalm._errors import InputError
from becalm._model.fields import field_or_parameter
from becalm._model.grid import Grid
from becalm._terms.bound import BoundTerm, Exchange, Flow, Traits
from becalm._terms.coefficient import Coefficient
from becalm._terms.spin.matrices import projections, raising, require_spin
from becalm._terms.spin.precession import precessed
from becalm._terms.term import System, Term, coefficients


@dataclass(frozen=True)
class SpinExchange(Term):
    """Adds (c1/2)∫|F|² to the energy of a spinor, and for spin 2 also (c2/2)∫|A|².

    F is the density of spin, and A = (2ψ₂ψ₋₂ − 2ψ₁ψ₋₁ + ψ₀²)/√5 the amplitude of singlet pairs.

    Args:
        c1: Negative for a ferromagnet. A number or a field.
        c2: A number or a field.
    """

    c1: Any
    c2: Any = 0.0
    _may_vary = ("c1", "c2")

    def __post_init__(self) -> None:
        self._validate(c1=field_or_parameter, c2=field_or_parameter)

    def _check(self, grid: Grid, components: int, system: System) -> None:
        require_spin("SpinExchange", system)
        if system.spin == 1 and not (isinstance(self.c2, float) and self.c2 == 0):
            raise InputError(
                "SpinExchange c2 needs spin=2. With spin=1, give the spin interaction as c1, "
                "which some authors call c2."
            )

    @classmethod
    def _bind(cls, basis: Basis, terms: Sequence[Self], system: System) -> BoundTerm:
        return _BoundExchange(basis, terms)


class _BoundExchange(BoundTerm):
    def __init__(self, basis: Basis, terms: Sequence[SpinExchange]) -> None:
        super().__init__(basis)
        self.name, self.coefficients = terms[0].name, coefficients(basis, terms, ("c1", "c2"))
        self.traits = Traits(keeps_populations=False, keeps_mirrors=False, degree=basis.dimensions)

    @cached_property
    def exchange(self) -> "_Collisions":
        return _Collisions(self.basis, *self.coefficients)

    @property
    def flow(self) -> Flow:
        return lambda psi, tau: self.basis.field(lambda psi: self.exchange.moved(psi, tau), psi)

    def least_curvature(self) -> Array:
        """The least is that of a ferromagnet, of singlet pairs with |A|² = n²/5, or 0."""
        c1, c2 = (each.extremes[0].clip(max=0) for each in self.coefficients)
        return host.minimum(c1 * (self.basis.components // 2) ** 2, c2 / 5)[:, None, None]


class _Collisions(Exchange):
    """With F± = Fx ± iFy, every matrix is real, and so a real state stays real."""

    def __init__(self, basis: Basis, c1: Coefficient, c2: Coefficient) -> None:
        count, asarray = basis.components, basis.backend.asarray
        self._basis = basis
        self._total, self._c1, self._c2, self._spin = basis.total, c1, c2, count // 2
        m, up = projections(count), raising(count)[None]
        self._m, self._up, self._down = basis.column(m), asarray(up), asarray(up.mT)
        self._reversal = asarray(host.diag((-1.0) ** m / 5**0.5)[None, ::-1])  # A = ψᵀKψ

    def action(self, psi: Array) -> Array:
        total, raised = self._total, mix(self._up, psi)
        fz, plus = total(self._m * abs2(psi)), total(conjugate(psi) * raised)
        found = self._turned(fz, plus, psi, raised)
        if self._spin == 1:
            return found
        reversed_psi = mix(self._reversal, psi)
        return found + (self._c2() * total(psi * reversed_psi)) * conjugate(reversed_psi)

    def response(self, psi: Array, change: Array) -> Array:
        total, raised, raised_change = self._total, mix(self._up, psi), mix(self._up, change)
        bra = conjugate(psi)
        fz, plus = total(self._m * abs2(psi)), total(bra * raised)
        new_fz = 2 * total(self._m * overlap(psi, change))
        new_plus = total(bra * raised_change + conjugate(change) * raised)
        found = self._turned(fz, plus, change, raised_change)
        found = found + self._turned(new_fz, new_plus, psi, raised)
        if self._spin == 1:
            return found
        partner, new_partner = (mix(self._reversal, field) for field in (psi, change))
        pairs, new_pairs = total(psi * partner), 2 * total(change * partner)
        singlet = pairs * conjugate(new_partner) + new_pairs * conjugate(partner)
        return found + self._c2() * singlet

    def moved(self, psi: Array, tau: complex) -> Array:
        """Exactly, as F, n and |A| are constant at each point (Symes and Blakie, 2017)."""
        total = self._total
        fz, plus = total(self._m * abs2(psi)), total(conjugate(psi) * mix(self._up, psi))

        def along(field: Array) -> Array:
            return self._turned(fz, plus, field, mix(self._up, field))

        psi = precessed(self._basis, along, self._c1() ** 2 * (fz * fz + abs2(plus)), psi, tau)
        if self._spin == 1:
            return psi
        backend, reversed_psi = self._basis.backend, mix(self._reversal, psi)
        xp, angle = backend.namespace(psi), self._c2() * (tau.real / 5)
        density, pairs = total(abs2(psi)), total(psi * reversed_psi)
        unpaired = (positive(density * density - 5 * abs2(pairs)) + tiny(density)) ** 0.5
        change = density * psi - (5 * pairs) * conjugate(reversed_psi)
        sine = xp.sin(angle * unpaired) / unpaired
        return backend.turned(xp.cos(angle * unpaired) * psi + 1j * sine * change, density, -angle)

    def _turned(self, fz: Array, plus: Array, field: Array, raised: Array) -> Array:
        """c1 f·F times a field, for the density of spin f."""
        c1 = self._c1()
        half = (0.5 * c1) * plus
        across = half * mix(self._down, field) + conjugate(half) * raised
        return (c1 * fz * self._m) * field + across

    def curvature_bound(self, density: Array) -> Array:
        """A form of degree 4 that is at most c·n²/2 in size has a Hessian of at most 3c·n."""
        size = abs(self._c1()) * self._spin**2 + abs(self._c2()) / 5
        return 3 * size * self._total(density)
