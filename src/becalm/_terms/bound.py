"""A term of the energy on a basis, for a batch of problems.

A term adds to any of seven parts of Hψ = (T + D + M + V + Φ + U)ψ + X[ψ], and declares its traits.
Solvers see only those, so a new term needs no change to any of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

from becalm._backends import Array, Pass
from becalm._backends.batch import Batched
from becalm._backends.kernels.pointwise import Dot
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes, Multiplier
from becalm._terms.coefficient import Coefficient
from becalm._terms.coupling import Coupling


class Traits(NamedTuple):
    real: bool = True  # it maps real states to real ones
    circulating: bool = False  # it can fill a gas with vortices
    spinor: bool = False  # it leaves the components free to form any state of spin
    uniform: bool = True  # its dispersion is the same at every point
    keeps_populations: bool = True
    keeps_mirrors: bool = True  # V apart, it is local or a function of k², so even states stay even
    open_axes: tuple[int, ...] = ()  # along these it is not periodic, so no gas may cross the edge
    long_range: bool = False
    self_binding: bool = False  # it could hold a gas together, or up, where contact alone cannot
    degree: float | None = None  # the power by which its energy grows as a state shrinks, if any


Symbol = Callable[[Modes], Array]
Flow = Callable[[Array, complex], Array]  # from ψ and τ. If it is linear, τ may be complex


class Frame(Protocol):
    """The kinetic energy as ½Π², which is T + the centrifugal potential. SLP relaxes that.

    Π includes 1/√m.
    """

    @property
    def angular_velocity(self) -> Array:
        """For each item, on the host."""

    @property
    def masses(self) -> Array | None:
        """For each item and component, on the host; or None if all are 1."""

    @property
    def centrifugal(self) -> Array | None:
        """A field, where there is one."""

    def momentum(self, modes: Modes, axis: int) -> Array:
        """The symbol of Π along one of the transformed axes."""

    def at_rest(self, modes: Modes) -> Array:
        """The symbol k²/2m."""

    def heat_exponents(self, t: Any) -> list[tuple[Sequence[int] | None, Symbol]]:
        """exp(−tΠ²) as a product: for each factor, the axes that it transforms and its exponent."""


class Local(ABC):
    """An energy ∫e(ρ). Each method is a pointwise formula in the densities of the components."""

    @abstractmethod
    def energy_density(self, density: Array) -> Array: ...

    @abstractmethod
    def potential(self, density: Array) -> Array:
        """U = e′(ρ)."""

    @abstractmethod
    def response(self, density: Array, change: Array) -> Array:
        """The first-order change of U with the density."""

    @abstractmethod
    def stiffness(self, density: Array) -> Array:
        """No less than ρ times the response, nor than 0."""

    @abstractmethod
    def double_counting(self, density: Array, potential: Array) -> Dot:
        """A sum that gives 2∫(Uρ − e): ⟨ψ, Hψ⟩ exceeds the energy by half of it."""

    def curvature_bound(self, density: Array) -> Array:
        """No less than this term's part of the Hessian."""
        return self.potential(density) + 2 * self.stiffness(density)


class Exchange(ABC):
    """A local energy of degree 4 in ψ that depends on its phases, as pointwise formulas."""

    @abstractmethod
    def action(self, psi: Array) -> Array:
        """X[ψ]. The energy is ½⟨ψ, X⟩."""

    @abstractmethod
    def response(self, psi: Array, change: Array) -> Array:
        """The first-order change of X with ψ."""

    @abstractmethod
    def curvature_bound(self, density: Array) -> Array:
        """No less than this term's part of the Hessian."""


class Drift(ABC):
    """What turns p²/2m into (p − a)²/2m or less, where a may vary in space, or be a matrix."""

    @abstractmethod
    def __call__(self, psi: Array) -> Array:
        """Dψ."""

    @abstractmethod
    def bounds(self, wavenumbers: Sequence[float]) -> tuple[float, float]:
        """By how much D can lower and raise the extremes of T, for the greatest k of each axis."""

    def deficit(self, psi: Array) -> Array:
        """The energy that T + D lacks for a complete square, and so may fall below 0 by."""
        return 0.0

    @property
    def coupled_axes(self) -> Sequence[int]:
        """Those along which a is a matrix."""
        return ()

    @property
    def velocities(self) -> Array | None:
        """If D = Σpₐvₐ: the constant matrices v, on the host, by item and axis."""
        return None

    @property
    def vector_potential(self) -> Sequence[Coefficient] | None:
        """If a is the same for all components: its entry for each axis."""
        return None


class Convolution(NamedTuple):
    """An energy ½∫nΦ, where Φ is linear in the density n = Σwᵢρᵢ."""

    apply: Callable[[Array], Array]
    greatest: Callable[[], Array]  # bounds ∫δn Φ[δn] / ∫δn², for each item
    weights: Array = None  # w, as a number for each item and component; None if all are 1

    def density(self, basis: Basis, densities: Array) -> Array:
        return basis.total(densities if self.weights is None else self.weights * densities)

    def field(self, basis: Basis, densities: Array) -> Array:
        """What multiplies each component in Hψ."""
        field = self.apply(self.density(basis, densities))
        return field if self.weights is None else self.weights * field


class BoundTerm(Batched):
    """Its attributes are parameters, with an item on their first axis. The rest is derived."""

    name: str
    traits = Traits()
    coefficients: tuple[Coefficient, ...] = ()  # the parameters that may be fields

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def on(self, basis: Basis) -> Self:
        """The same term on another grid of the same box, or in another precision."""
        return self.with_coefficients(basis, lambda each: each.on(basis))

    def with_coefficients(self, basis: Basis, convert: Callable[[Coefficient], Any]) -> Self:
        if not self.coefficients:
            return self.with_attributes(basis=basis)
        return self.with_attributes(basis=basis, coefficients=(*map(convert, self.coefficients),))

    @property
    def varies(self) -> bool:
        """Whether any parameter is a field."""
        return any(each.varies for each in self.coefficients)

    def within(self, periods: tuple[int, ...]) -> Self:
        """On this grid alone, with any long-range part cut off at half of these periods."""
        return self

    def scaled(self, like: "BoundTerm", factor: Array) -> Self:
        """Itself, taking what is costly to build from a term that it is this multiple of."""
        return self

    # The parts of H. A term overrides those that it has.

    @property
    def dispersion(self) -> Callable[[Modes, int], Array] | None:
        """T: its symbol along one axis."""
        return None

    @property
    def drift(self) -> Drift | None:
        """What gives D."""
        return None

    @property
    def coupling(self) -> Coupling | None:
        """M."""
        return None

    @property
    def potential(self) -> Array | None:
        """V."""
        return None

    @property
    def convolution(self) -> Convolution | None:
        """What gives Φ."""
        return None

    @property
    def local(self) -> Local | None:
        """What gives U."""
        return None

    @property
    def exchange(self) -> Exchange | None:
        """What gives X."""
        return None

    @property
    def frame(self) -> Frame | None:
        """The last term to have one decides."""
        return None

    @property
    def flow(self) -> Flow | None:
        """The exact motion under its coupling, drift or exchange, if that is known.

        The other parts, and a diagonal coupling, only multiply a state or its spectrum.
        """
        return None

    # What a solve asks before and after it runs. These may wait for the device.

    @property
    def noisy(self) -> Array:
        """For each item, on the host: whether V changes from point to point."""
        return False

    def least_curvature(self) -> Array:
        """On the host: a matrix that bounds the second derivative in the densities from below."""
        return 0.0

    def textured(self) -> Array:
        """For each item, on the host: whether patterns of spin or of phase compete under it."""
        return False

    @property
    def weighs_components(self) -> bool:
        return False

    def seams(self) -> Sequence[int]:
        """The axes along which it is not periodic, so that no gas may cross the edge."""
        return [*self.traits.open_axes, *(axis for c in self.coefficients for axis in c.seams)]

    def check(self) -> None:
        """Raise an `InputError` for what only its values on the grid can show to be wrong."""
        return

    def refusals(self, terms: Sequence["BoundTerm"], norms: Array) -> dict[int, str]:
        """For the items that cannot have a ground state under these terms: why not."""
        return {}

    def caveat(self, troubled: bool) -> str | None:
        """What makes the box unfit for this term. `troubled`: box or grid have drawn a warning."""
        return None

    def image_energies(self, density: Array) -> Array | None:
        """On the host, by item and axis: what the cloud's periodic images add, if they can."""
        return None

    def squeezed_energy(self, psi: Array, factor: float) -> Array:
        """The energy of ψ shrunk by this factor, or 0 if that stays bounded."""
        degree = self.traits.degree
        return 0.0 if degree is None else factor**degree * self.energy(psi, self.basis.density(psi))

    def least_squeezed_energy(self, psi: Array, factor: float) -> Array:
        """The same, if the state may also take the shape that this term likes best."""
        return self.squeezed_energy(psi, factor)

    def energy(self, psi: Array, density: Array) -> Array:
        basis, found = self.basis, []
        if self.dispersion:
            found.append(basis.dot(psi, disperse(multipliers(basis, [self]), psi)))
        if self.drift:
            found.append(basis.dot(psi, self.drift(psi)))
        if coupling := self.coupling:
            found += basis.map(lambda psi: Pass(dots=[(psi, coupling(psi))]), psi).sums
        if exchange := self.exchange:
            found += basis.map(lambda psi: Pass(dots=[(psi, 0.5 * exchange.action(psi))]), psi).sums
        if self.potential is not None:
            found.append(basis.dot(density, self.potential))
        if self.convolution:
            found.append(0.5 * basis.dot(density, self.convolution.field(basis, density)))
        if local := self.local:
            found += basis.map(lambda n: Pass(dots=[(local.energy_density(n), None)]), density).sums
        return added([basis.total(energy) for energy in found])


def added(values: Sequence[Array]) -> Array:
    """The sum of one or more arrays, without the pass that adding the first to 0 would cost."""
    return values[0] if len(values) == 1 else sum(values[1:], start=values[0])


def multipliers(basis: Basis, terms: Sequence[BoundTerm]) -> list[Multiplier]:
    """The terms' dispersions, gathered so that they share their transforms."""
    symbols = [term.dispersion for term in terms if term.dispersion]

    def symbol(modes: Modes) -> Array:
        return added([along(modes, axis) for axis in modes.axes for along in symbols])

    if all(term.traits.uniform for term in terms):
        return [Multiplier(basis, symbol)] if symbols else []
    return [Multiplier(basis, symbol, [axis]) for axis in range(basis.grid.ndim)]


def disperse(parts: Sequence[Multiplier], psi: Array) -> Array:
    result = parts[0](psi) if parts else 0 * psi
    for part in parts[1:]:
        result = result + part(psi)
    return result
