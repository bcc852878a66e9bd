"""Everything in the energy that depends on the density alone.

All but `long_range` are pointwise, and are called from within the formulas of a sweep.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from becalm._backends import Array, host, positive
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Multiplier
from becalm._model.problem import Problem, leaves, mixture_size
from becalm._model.terms import LocalTerm, PairTerm, Term

Dots = list[tuple[Array, Array | None]]


def scalar(basis: Basis, value: Any) -> Any:
    """A parameter in the basis's precision."""
    return basis.backend.asarray(value) if is_device_array(value) else value


def matrix(basis: Basis, rows: Any) -> Array:
    """A matrix on the device, from an array or from rows of numbers and 0-d arrays."""
    backend = basis.backend
    if is_device_array(rows) or not any(map(is_device_array, leaves(tuple(map(tuple, rows))))):
        return backend.asarray(rows)
    return basis.xp.stack([basis.xp.stack([backend.asarray(x) for x in row]) for row in rows])


def bound_terms(problem: Problem, basis: Basis) -> list[Term]:
    return [term._converted(lambda value: scalar(basis, value)) for term in problem.terms]


class Interactions:
    def __init__(self, problem: Problem, basis: Basis, terms: Sequence[Term]) -> None:
        self._basis, self._mixed = basis, basis.components > 1
        beta = problem.beta
        if self._mixed:
            beta = matrix(basis, beta)
            beta = 0.5 * (beta + beta.T)  # so that its gradient is symmetric too
        elif mixture_size(problem):
            beta = beta[0][0] if isinstance(beta, tuple) else basis.backend.scalar(beta)
        self.beta = scalar(basis, beta)
        self.local = [term for term in terms if isinstance(term, LocalTerm)]
        self.pairs = [term for term in terms if isinstance(term, PairTerm)]
        self.convolutions = [Multiplier(basis, term.kernel, padded=True) for term in self.pairs]

    def total(self, density: Array) -> Array:
        return self._basis.total(density) if self._mixed else density

    def contact(self, density: Array) -> Array:
        return self.beta @ density if self._mixed else self.beta * density

    def potential(self, density: Array) -> Array:
        """The local mean field U."""
        field = self.contact(density)
        for term in self.local:
            field = field + term.potential(self.total(density))
        return field

    def potential_and_surplus(self, density: Array) -> tuple[Array, Dots]:
        """U, and integrals that add up to twice the excess of ∫Uρ over the energy."""
        field = self.contact(density)
        surplus: Dots = [(density, field)]
        for term in self.local:
            total = self.total(density)
            part = term.potential(total)
            field = field + part
            surplus.append((2 * (total * part - term.energy_density(total)), None))
        return field, surplus

    def response(self, density: Array, change: Array) -> Array:
        """The first-order change of U with the density."""
        field = self.contact(change)
        for term in self.local:
            total = self.total(density)
            field = field + term.stiffness(total) * (self.total(change) / (total + 1e-36))
        return field

    def local_stiffness(self, density: Array) -> Array:
        """At each point, no less than ρ times the response. With β alone it is βρ, or 0."""
        bound = self._upper_beta @ density if self._mixed else self._upper_beta * density
        for term in self.local:
            bound = bound + positive(term.stiffness(self.total(density)))
        return bound

    def curvature_bound(self, density: Array) -> Array:
        """At each point, no less than the interactions' part of the Hessian, Φ apart.

        That is U plus twice the stiffness, since ∫δn(U∗δn) is at most max Û times ∫δn².
        """
        weights = self._curvature_weights
        bound = weights @ density if self._mixed else weights * density
        for term in self.local:
            total = self.total(density)
            bound = bound + term.potential(total) + 2 * positive(term.stiffness(total))
        return bound

    @cached_property
    def _curvature_weights(self) -> Any:
        return self.beta + 2 * (self._upper_beta + sum(max(p.bounds()[1], 0.0) for p in self.pairs))

    @cached_property
    def _upper_beta(self) -> Any:
        if not self._mixed:
            return positive(self.beta)
        # Gershgorin's bound: the diagonal counts with its sign, and the rest by size.
        diagonal = self._basis.backend.asarray(host.eye(self._basis.components))
        return abs(self.beta) - diagonal * positive(-self.beta)

    def long_range(self, density: Array) -> Array:
        """The field of the pair terms, of which there must be some. It is linear in the density."""
        first, *others = (convolve(self.total(density)) for convolve in self.convolutions)
        return sum(others, start=first)
