"""Hψ = Lψ + (V + Φ + U)ψ + X[ψ], for a batch of problems.

L is linear: the dispersions, the drifts and the coupling of components. V is the trap, Φ the field
of the convolutions, U the local mean field, and X the exchange of spin.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

from becalm._algorithms.sphere import Sphere
from becalm._backends import Array, Pass, abs2, host
from becalm._backends.batch import Batched, is_everything, take
from becalm._backends.kernels.pointwise import Dot
from becalm._basis.basis import Basis
from becalm._basis.spectral import Multiplier
from becalm._basis.tails import PowerSpectrum
from becalm._operators.convexity import Convexity, convexities
from becalm._operators.mean_field import MeanField
from becalm._terms.bound import BoundTerm, Convolution, Drift, Frame, added, multipliers
from becalm._terms.coupling import Coupling
from becalm._terms.trap import Trap


class Background(NamedTuple):
    """V + Φ at some state, and ∫Φρ, which counts the energy of the pairs twice."""

    values: Array
    double_counting: Any = None


class Action(NamedTuple):
    values: Array  # Hψ
    expectation: Array  # ⟨ψ, Hψ⟩ for each component
    energy: Array


class Hamiltonian(Batched):
    def __init__(
        self,
        basis: Basis,
        terms: Sequence[BoundTerm],
        sphere: Sphere,
        size: int,
        repeats: tuple[int, ...] = (),
    ) -> None:
        self.basis, self.terms, self.sphere, self.size = basis, tuple(terms), sphere, size
        self.repeats = repeats  # the axes along which the system is periodic

    # Other Hamiltonians from this one

    def take(self, items: Array) -> Self:
        if is_everything(items, self.size):
            return self
        known = {"size": len(items), "convexity": self.convexity}
        if "potential_range" in vars(self):
            known["potential_range"] = take(self.potential_range, items)
        return super().take(items).with_attributes(**known)

    def on(self, basis: Basis) -> "Hamiltonian":
        """In another precision; or, if it has no hard walls, on another grid of the same box."""
        terms = [term.on(basis) for term in self.terms]
        twin = Hamiltonian(basis, terms, self.sphere.on(basis), self.size, self.repeats)
        return twin.with_attributes(convexity=self.convexity)

    def in_trap(self, trap: Array, keep: Callable[[BoundTerm], bool] | None = None) -> Self:
        """With another potential, and with those other terms that are to be kept."""
        kept = [term for term in self.terms if term.potential is None and (not keep or keep(term))]
        return self.with_attributes(terms=(*kept, Trap(self.basis, trap)))

    # The parts, gathered from the terms

    @cached_property
    def _dispersion(self) -> list[Multiplier]:
        return multipliers(self.basis, self.terms)

    @cached_property
    def drifts(self) -> list[Drift]:
        return [part for term in self.terms if (part := term.drift)]

    @cached_property
    def coupling(self) -> Coupling | None:
        found = [part for term in self.terms if (part := term.coupling)]
        if len(found) < 2:
            return next(iter(found), None)
        return Coupling(self.basis, [entry for part in found for entry in part.parts])

    @cached_property
    def potential(self) -> Array:
        fields = [term.potential for term in self.terms if term.potential is not None]
        return added(fields or [self.basis.spread(0 * self.basis.coordinate(0))])

    @cached_property
    def convolutions(self) -> list[Convolution]:
        return [part for term in self.terms if (part := term.convolution)]

    @cached_property
    def mean_field(self) -> MeanField:
        exchanges = [term.exchange for term in self.terms if term.exchange]
        return MeanField([part for term in self.terms if (part := term.local)], exchanges)

    @property
    def contact(self) -> BoundTerm:
        return next(term for term in self.terms if term.name == "interaction")

    @cached_property
    def frame(self) -> Frame:
        return [part for term in self.terms if (part := term.frame)][-1]

    # Traits

    @cached_property
    def real(self) -> bool:
        """Whether the ground state can be taken as real."""
        return all(term.traits.real and not term.traits.spinor for term in self.terms)

    @property
    def spinor(self) -> bool:
        return any(term.traits.spinor for term in self.terms)

    @property
    def is_one_gas(self) -> bool:
        """Whether its components are states of spin, which may each be all but empty anywhere."""
        return self.convexity.textured and self.sphere.pooled

    @property
    def varies(self) -> bool:
        """Whether any parameter but V is a field."""
        return any(term.varies for term in self.terms)

    @cached_property
    def seams(self) -> list[int]:
        """The axes along which some term is not periodic, unless the system is said to be."""
        return sorted({axis for term in self.terms for axis in term.seams()} - set(self.repeats))

    @property
    def long_range(self) -> bool:
        return any(term.traits.long_range for term in self.terms)

    @cached_property
    def noisy(self) -> Array:
        return sum(term.noisy for term in self.terms) > host.zeros(self.size)

    @cached_property
    def convexity(self) -> Convexity:
        """That of the first item. A solve puts only items that share it into one batch."""
        return convexities(self.basis, self.terms, self.size)[0]

    @cached_property
    def potential_range(self) -> tuple[Array, Array]:
        """The least and the greatest V of each item, on the host."""
        maxima = self.basis.map(lambda trap: Pass(maxima=[-trap, trap]), self.potential).maxima
        depth, height = self.basis.backend.fetch(*maxima)
        return -depth, height

    @property
    def is_level(self) -> Array:
        least, greatest = self.potential_range
        return (least == greatest) & (self.sphere.support is None and not self.varies)

    @property
    def masses(self) -> Array:
        """On the host, by item and component."""
        masses = self.frame.masses
        return host.ones((self.size, self.basis.components)) if masses is None else masses

    def spectrum(self, psi: Array) -> PowerSpectrum:
        return PowerSpectrum(self.basis, psi, self.frame.masses)

    @property
    def populations(self) -> Array:
        """On the host. Components with a pooled norm may each take all of it."""
        norms = self.sphere.norms
        return host.ones((self.size, self.basis.components)) if norms is None else norms

    # The action

    def admit(self, psi: Array) -> Array:
        """The state in a dtype that H preserves."""
        return psi if self.real else self.basis.backend.as_complex(psi)

    def with_coupling(self, dispersed: Sequence[Array], psi: Array) -> Array:
        """Lψ, from the parts that come from the dispersions and drifts."""
        coupling, support = self.coupling, self.sphere.support
        if coupling is None and support is None and len(dispersed) == 1:
            return dispersed[0]

        def formula(psi: Array, *fields: Array) -> Array:
            total = added(fields[: len(dispersed)])
            total = total if coupling is None else total + coupling(psi)
            return total if support is None else total * fields[-1]

        return self.basis.field(formula, psi, *dispersed, *([] if support is None else [support]))

    def linear(self, psi: Array) -> Array:
        parts: list[Callable[[Array], Array]] = [*self._dispersion, *self.drifts]
        return self.with_coupling([part(psi) for part in parts] or [0 * psi], psi)

    def pair_density(self, psi: Array) -> Array:
        """A pointwise formula: the total density, unless a convolution tells components apart."""
        alike = all(part.weights is None for part in self.convolutions)
        return self.basis.total(abs2(psi)) if alike else abs2(psi)

    def long_range_field(self, density: Array) -> Array:
        """Φ, if there are convolutions. It is linear in the density."""
        return added([part.field(self.basis, density) for part in self.convolutions])

    def background(self, psi: Array, trap: Array | None = None) -> Background:
        trap = self.potential if trap is None else trap
        if not self.convolutions:
            return Background(trap)
        basis = self.basis
        density = basis.field(self.pair_density, psi)
        (values,), (double_counting,), _ = basis.map(
            lambda field, trap, density: Pass([trap + field], [(density, field)]),
            self.long_range_field(density),
            trap,
            density,
        )
        return Background(values, basis.total(double_counting))

    def energy_from(self, sums: Sequence[Array], background: Background) -> Array:
        """The energy, from the sums of `action_formula`."""
        expectation, *twice = map(self.basis.total, sums)
        twice += [] if background.double_counting is None else [background.double_counting]
        return expectation - 0.5 * added(twice) if twice else expectation

    def act(self, psi: Array, linear: Array, background: Background) -> Action:
        def formula(*fields: Array) -> Pass:
            values, sums = action_formula(self.mean_field, *fields)
            return Pass([values], sums)

        (values,), sums, _ = self.basis.map(formula, psi, linear, background.values)
        return Action(values, sums[0], self.energy_from(sums, background))

    def __call__(self, psi: Array) -> Action:
        return self.act(psi, self.linear(psi), self.background(psi))

    # In the frame

    def effective_trap(self, trap: Array | None = None) -> Array:
        """W: the trap less the centrifugal potential."""
        trap, centrifugal = self.potential if trap is None else trap, self.frame.centrifugal
        return trap if centrifugal is None else trap - centrifugal

    def with_walls(self, trap: Array) -> Array:
        """A potential with its hard walls put back, higher than anything else on the grid."""
        if (support := self.sphere.support) is None:
            return trap
        height = 2 * self.basis.largest(abs, trap) + self.basis.highest_kinetic
        return trap + height * (1 - support)

    def frame_energies(self, psi: Array, linear: Array) -> tuple[Array, Array]:
        """The kinetic energy in the frame, and the centrifugal energy. `linear` is Lψ."""
        basis, centrifugal = self.basis, self.frame.centrifugal
        kinetic = basis.inner(psi, linear)
        if self.coupling:
            kinetic = kinetic - basis.inner(psi, basis.field(self.coupling, psi))
        for drift in self.drifts:
            kinetic = kinetic + drift.deficit(psi)
        if centrifugal is None:
            return kinetic, 0 * kinetic
        energy = basis.inner(basis.density(psi), centrifugal)
        return kinetic + energy, energy


def action_formula(
    mean_field: MeanField, psi: Array, linear: Array, background: Array
) -> tuple[Array, list[Dot]]:
    """Hψ at a point, with the sums for ⟨ψ, Hψ⟩ and for what that counts twice."""
    field, double_counting = mean_field.potential_and_double_counting(abs2(psi))
    values = linear + (background + field) * psi
    if mean_field.exchanges:
        exchange = mean_field.exchange(psi)
        values, double_counting = values + exchange, [*double_counting, (psi, exchange)]
    return values, [(psi, values), *double_counting]
