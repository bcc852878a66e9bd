"""States that exist only by grace of the grid or the box: those that collapse, or spread out."""

import math

from becalm._algorithms.sphere import Sphere
from becalm._analysis.townes import beyond_townes
from becalm._backends import Array, abs2, host, overlap, tiny
from becalm._backends.batch import take, which
from becalm._basis.basis import Basis
from becalm._basis.tails import PowerSpectrum
from becalm._errors import ModelWarning
from becalm._operators.bands import above_the_bands, band_bottoms
from becalm._operators.energy import evaluate
from becalm._operators.hamiltonian import Hamiltonian

# The share of the kinetic energy in the tail, beyond which a peak is the grid's doing. A state on
# one point has a third of it there, and one that draws no ResolutionWarning has about 1e-5.
_SPIKE = 1e-2
_NARROW = 1e-6  # the same, for a state that the grid holds just past the threshold in 2D
# A spike collapses if its energy is still negative at this many times its density. Beyond that,
# whatever might hold it up acts far below any scale that a grid could reach.
_DENSER = 1e8
# The mean field at a moving peak, over the kinetic energy of the shortest wave, from which on the
# grid halts it. Each collapse that was tried, in 1D to 3D and on radial grids, passed 0.3.
_DEEP = 0.2
_FILLS_THE_BOX = 0.05  # of the peak density; a droplet that fits its box has far less at the edge


def spikes(basis: Basis, spectrum: PowerSpectrum, share: float = _SPIKE) -> Array:
    """For each item: whether its peak is the grid's doing."""
    # The lowest wave of the box keeps the round-off of a uniform gas from looking like a spike.
    return spectrum.tail_energy() > share * (spectrum.kinetic + basis.lowest_kinetic)


def collapses(hamiltonian: Hamiltonian, psi: Array, spectrum: PowerSpectrum) -> dict[int, str]:
    """The items that have shrunk to a spike with no lower bound on its energy, each with why."""
    basis = hamiltonian.basis
    # A user's term is squeezed even if it says that it repels.
    if not (
        hamiltonian.convexity.attractive or any(t.traits.self_binding for t in hamiltonian.terms)
    ):
        return {}
    marginal = basis.dimensions == 2 and hamiltonian.convexity.attractive
    if not len(items := host.flatnonzero(spikes(basis, spectrum, _NARROW if marginal else _SPIKE))):
        return {}
    part, psi, spiked = hamiltonian.take(items), take(psi, items), spikes(basis, spectrum)[items]
    falling = _is_falling(part, psi, spiked)
    # One component may fall while the others bear the term that would hold it up.
    for row in (
        host.eye(basis.components) if basis.components > 1 and not part.sphere.pooled else ()
    ):
        own = basis.column(row.tolist()) * psi
        falling |= _is_falling(part, own, spiked & spikes(basis, part.spectrum(own)))
    peaks = basis.read(basis.largest(abs, basis.total(basis.density(psi))))
    return {
        items[n]: "the condensate collapses: attraction has shrunk it to a spike of density "
        f"{peaks[n]:.3g} that only the grid holds up, and its energy has no lower bound. "
        "Weaken the attraction, or add a repulsive term such as LeeHuangYang. Close to the "
        "threshold, a finer grid may still find a metastable state."
        for n in host.flatnonzero(falling)
    }


def focuses(hamiltonian: Hamiltonian, psi: Array, as_one: bool) -> bool:
    """Whether a lone state in motion has shrunk to the grid's scale, and nothing would stop it.

    Its energy is kept, so what it sheds on the way can hide that the peak's has no lower bound.
    With `as_one`, atoms may pass between the components.
    """
    basis, mean_field = hamiltonian.basis, hamiltonian.mean_field

    def depth(psi: Array, background: Array) -> Array:
        density = abs2(psi)
        energy = (background + mean_field.potential(density)) * density
        energy = energy + overlap(psi, mean_field.exchange(psi)) if mean_field.exchanges else energy
        return -basis.total(energy)

    pairs = hamiltonian.background(psi, 0 * hamiltonian.potential).values
    peaks = basis.largest(depth, psi, pairs), basis.largest(lambda f: basis.total(abs2(f)), psi)
    attraction, density = basis.backend.fetch(*peaks)[:, 0]
    shortest = 0.5 * (math.pi / max(basis.grid.spacing)) ** 2 / hamiltonian.masses.max()
    if attraction < _DEEP * shortest * density:
        return False
    norms = None if as_one else basis.backend.fetch(basis.dot(psi, psi)).T + tiny(psi)
    own = hamiltonian.with_attributes(sphere=Sphere(basis, norms, hamiltonian.sphere.support))
    if beyond_townes(own) or (not as_one and own.contact.refusals(own.terms, own.populations)):
        return True
    rows = host.eye(basis.components).tolist() if basis.components > 1 else []
    parts = [psi, *(basis.column(row) * psi for row in rows)]
    return any(_is_falling(own, part, host.ones(1, bool))[0] for part in parts)


def _is_falling(hamiltonian: Hamiltonian, psi: Array, spiked: Array) -> Array:
    """Just past the threshold in 2D, a state is no spike, but its own energy is negative."""
    factor = _DENSER ** (1 / hamiltonian.basis.dimensions)
    bottomless = spiked & (_least_energy(hamiltonian, psi, factor) < 0)
    if hamiltonian.basis.dimensions == 2 and not spiked.all():
        energies = [_squeezed_energy(hamiltonian, psi, each) for each in (1.0, factor)]
        bottomless |= (host.maximum(*energies) < 0) & ~_fills_the_box(hamiltonian, psi)
    return bottomless & (_pressure(hamiltonian, psi) < 0)


def disperses(hamiltonian: Hamiltonian, psi: Array) -> dict[int, str]:
    """The items that were meant to form a droplet, and fill the box instead."""
    if not (untrapped := _is_untrapped(hamiltonian)).any():
        return {}
    spread = untrapped & _fills_the_box(hamiltonian, psi)
    if spread.any() and not hamiltonian.long_range:
        # A liquid under pressure fills a box by right. A radial wall presses on any gas.
        terms = hamiltonian.terms[hamiltonian.basis.radial :]
        spread &= _pressure(hamiltonian.with_attributes(terms=terms), psi) < 0
    why = (
        "nothing binds the gas: there is no trap, and it fills the box instead of forming a "
        "self-bound droplet. The atom number is below the critical one; or, if a droplet is "
        "expected, the box is too small for it. Strengthen the attraction, or add a trap."
    )
    return dict.fromkeys(which(spread), why)


def unbound_droplets(hamiltonian: Hamiltonian, psi: Array, energy: Array) -> dict[int, Warning]:
    if not (untrapped := _is_untrapped(hamiltonian)).any():
        return {}
    basis, density = hamiltonian.basis, hamiltonian.basis.density(psi)
    populations = basis.backend.fetch(basis.dot(psi, psi)).T
    spread_out = (populations * band_bottoms(hamiltonian, density)).sum(axis=1)
    excess = energy - spread_out - hamiltonian.potential_range[0]
    by_right = _fills_the_box(hamiltonian, psi) & (not basis.radial)
    return {
        item: ModelWarning(
            f"nothing binds this state for good: its energy is {excess[item]:.3g} above that of a "
            "gas that has spread out, so it is at best a metastable droplet, or held by the box. "
            "Strengthen the attraction."
        )
        for item in which(untrapped & (excess > 0) & ~by_right)
    }


def _fills_the_box(hamiltonian: Hamiltonian, psi: Array) -> Array:
    basis = hamiltonian.basis
    if basis.radial:  # any state vanishes at the wall, but one that it holds has μ above V
        mu = basis.backend.fetch(evaluate(hamiltonian, psi).multipliers).T
        levels = above_the_bands(hamiltonian, basis.density(psi), mu)
        return levels.min(axis=1) > hamiltonian.potential_range[0]
    peaks = [profile.max(axis=1) for profile in basis.profiles(basis.density(psi), "max")]
    peaks = [p for axis, p in enumerate(peaks) if axis not in hamiltonian.repeats]
    return host.any([p.min(axis=1) > _FILLS_THE_BOX * p.max(axis=1) for p in peaks], axis=0)


def _is_untrapped(hamiltonian: Hamiltonian) -> Array:
    """Whether the gas is meant to hold itself together, by more than contact attraction."""
    grid = hamiltonian.basis.grid
    walls = set(grid.boundary) != {"periodic"} and not hamiltonian.basis.radial
    periodic = not walls and len(hamiltonian.repeats) < grid.ndim
    binding = any(term.traits.self_binding for term in hamiltonian.terms)
    if periodic and binding and hamiltonian.convexity.attractive:
        return hamiltonian.is_level
    return host.zeros(hamiltonian.size, bool)


def _squeezed_energy(hamiltonian: Hamiltonian, psi: Array, factor: float) -> Array:
    """Without the trap. It may overflow, and then only its sign counts."""
    basis = hamiltonian.basis
    with host.errstate(all="ignore"):
        return basis.read(sum(term.squeezed_energy(psi, factor) for term in hamiltonian.terms))


def _least_energy(hamiltonian: Hamiltonian, psi: Array, factor: float) -> Array:
    """The same at the best shape, as that of a spike is the grid's."""
    with host.errstate(all="ignore"):
        return hamiltonian.basis.read(
            sum(t.least_squeezed_energy(psi, factor) for t in hamiltonian.terms)
        )


def _pressure(hamiltonian: Hamiltonian, psi: Array) -> Array:
    """Positive if the energy rises as the state shrinks. The step suits single precision too."""
    return _squeezed_energy(hamiltonian, psi, 1.01) - _squeezed_energy(hamiltonian, psi, 1 / 1.01)
