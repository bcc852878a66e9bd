"""Hψ = Lψ + (V + Φ + U)ψ.

L is linear: kinetic energy, rotation and the coupling of components. V is the trap, Φ the field of
long-range pair terms, and U the local mean field.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from becalm._backends import Array, Backend, Pass, abs2, is_complex, parts
from becalm._basis.basis import Basis
from becalm._basis.sampling import sample
from becalm._model.problem import Problem, mixture_size
from becalm._model.terms import CouplingTerm
from becalm._operators.interactions import Dots, Interactions, bound_terms, matrix, scalar
from becalm._operators.kinetic import Kinetic, is_rotating
from becalm._operators.sphere import Sphere

MeanField = Callable[[Array], tuple[Array, Dots]]


class Background(NamedTuple):
    """V + Φ at some state, and ∫Φρ, which counts the energy of the pairs twice."""

    values: Array
    surplus: Any = 0.0


class Action(NamedTuple):
    values: Array  # Hψ; or given a shift σ, (σ − H)ψ
    expectation: Array  # ⟨ψ, Hψ⟩ for each component
    energy: Array  # a vector of length 1
    norms: Array  # given a shift, the squared norms of the values


def basis_of(problem: Problem, backend: Backend) -> Basis:
    return Basis(problem.grid, backend, mixture_size(problem) or 1)


class Hamiltonian:
    """Given its values as `potential`, it ignores the problem's own potential."""

    def __init__(self, problem: Problem, backend: Backend, potential: Array | None = None) -> None:
        self.problem = problem
        self.basis = basis = basis_of(problem, backend)
        if potential is None:
            potential = sample("potential", problem.potential, basis, real=True)
        self.potential = potential
        self.omega = scalar(basis, problem.omega)
        self.rotating = is_rotating(self.omega)
        self.terms = bound_terms(problem, basis)
        self.kinetic = Kinetic(basis, self.omega)
        self.interactions = Interactions(problem, basis, self.terms)
        self.sphere = Sphere(problem, basis)
        self.couplings = [
            matrix(basis, term.matrix()) for term in self.terms if isinstance(term, CouplingTerm)
        ]

    @cached_property
    def potential_range(self) -> tuple[float, float]:
        swept = self.basis.map(lambda trap: Pass(maxima=[-trap, trap]), self.potential)
        depth, height = self.basis.backend.fetch(*swept.maxima)
        return -depth, height

    @property
    def is_level(self) -> bool:
        return self.potential_range[0] == self.potential_range[1]

    @property
    def fits_single_precision(self) -> bool:
        return max(*map(abs, self.potential_range), self.basis.highest_kinetic) < 1e12

    def admit(self, psi: Array) -> Array:
        """The state in a dtype that H preserves."""
        return self.basis.backend.as_complex(psi) if self.rotating else psi

    def with_coupling(self, result: Array, psi: Array) -> Array:
        for coupling in self.couplings:
            result = result + couple(coupling, psi)
        return result

    def linear(self, psi: Array) -> Array:
        return self.with_coupling(self.kinetic(psi), psi)

    def background(self, psi: Array, trap: Array | None = None) -> Background:
        trap = self.potential if trap is None else trap
        if not self.interactions.pairs:
            return Background(trap)
        density = self.basis.total(self.basis.density(psi))
        field = self.interactions.long_range(density)
        return Background(trap + field, self.basis.dot(density, field))

    def effective_trap(self, trap: Array | None = None) -> Array:
        """W = V − Ω²(x² + y²)/2: the trap less the centrifugal potential."""
        trap = self.potential if trap is None else trap
        if not self.rotating:
            return trap
        basis = self.basis
        x, y = basis.coordinate(0), basis.coordinate(1)
        return basis.flat(basis.unflat(trap) - 0.5 * self.omega**2 * (x * x + y * y))

    def kinetic_correction(self, psi: Array) -> Any:
        """What turns ⟨ψ, Lψ⟩ into the kinetic energy in the rotating frame, by component."""
        basis = self.basis
        correction = -sum(basis.dot(psi, couple(coupling, psi)) for coupling in self.couplings)
        if self.rotating:
            centrifugal = self.potential - self.effective_trap()
            correction = correction + basis.dot(basis.density(psi), centrifugal)
        return correction

    def act(
        self,
        psi: Array,
        linear: Array,
        background: Background,
        mean_field: MeanField | None = None,
        shift: Any = None,
    ) -> Action:
        """Complete Hψ from its linear part, which SLP replaces by a relaxed one."""
        basis, local = self.basis, mean_field or self.interactions.potential_and_surplus

        def formula(psi: Array, linear: Array, trap: Array) -> Pass:
            field, surplus = local(abs2(psi))
            result = linear + (trap + field) * psi
            if shift is None:
                return Pass([result], [(psi, result), *surplus])
            shifted = shift * psi - result
            return Pass([shifted], [(psi, result), *surplus, (shifted, shifted)])

        (result,), (expectation, *sums), _ = basis.map(formula, psi, linear, background.values)
        norms = None if shift is None else sums.pop()
        surplus = sum(map(basis.total, sums), start=background.surplus)
        return Action(result, expectation, basis.total(expectation) - 0.5 * surplus, norms)

    def __call__(self, psi: Array) -> Action:
        return self.act(psi, self.linear(psi), self.background(psi))


def couple(coupling: Array, psi: Array) -> Array:
    """A real matrix times a state. PyTorch multiplies only matrices of one dtype."""
    if not is_complex(psi):
        return coupling @ psi
    real, imaginary = parts(psi)
    return coupling @ real + 1j * (coupling @ imaginary)
