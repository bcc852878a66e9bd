"""Problems with no ground state: those that collapse, fly apart, or that nothing binds."""

from typing import NamedTuple

from becalm._backends import Array, Pass, host
from becalm._basis.tails import Spectra
from becalm._errors import BoxWarning, NoGroundStateError
from becalm._model.character import character_of
from becalm._model.grid import AXIS_NAMES
from becalm._operators.hamiltonian import Hamiltonian

_TOWNES = -5.850448262  # β at which the 2D gas collapses: half the norm of the Townes soliton
_SPIKE = (
    1e-2  # the share of the kinetic energy in the tail, beyond which a peak is the grid's doing
)


def refuse_hopeless(hamiltonian: Hamiltonian) -> None:
    """Raise what can be known before any solve."""
    problem, basis = hamiltonian.problem, hamiltonian.basis
    if hamiltonian.rotating:
        _refuse_unconfined(hamiltonian)
    if basis.grid.ndim == 2 and not (
        hamiltonian.interactions.local or hamiltonian.interactions.pairs
    ):
        own = host.diag(host.atleast_2d(problem.beta)) * hamiltonian.sphere.norms
        if own.min() < _TOWNES:
            what = "beta" if basis.components == 1 else "a component's beta times its population"
            raise NoGroundStateError(
                f"the condensate collapses: in 2D, whatever the trap, collapse sets in where "
                f"{what} falls below {_TOWNES:.4f}, and it is {own.min():g}. Weaken the "
                "attraction, or add a repulsive term such as PowerLaw."
            )


def _refuse_unconfined(hamiltonian: Hamiltonian) -> None:
    basis, trap = hamiltonian.basis, hamiltonian.effective_trap()
    for row in range(trap.shape[0]):
        floors = basis.profiles(trap[row : row + 1, :], "min")
        for name, floor, x in zip(AXIS_NAMES[:2], floors, basis.grid.axes, strict=False):
            n, scale = len(floor), hamiltonian.omega**2 * (x * x).max()
            slack = 100 * basis.backend.eps * (scale + abs(floor).max())
            chord = floor[0] + (floor[-1] - floor[0]) * (n // 2) / (n - 1)
            edge, inner = min(floor[0], floor[-1]), floor[n // 4 : n - n // 4].min()
            if chord <= floor[n // 2] + slack and edge <= inner + slack:
                raise NoGroundStateError(
                    f"the rotation is too fast for the trap: at omega={hamiltonian.omega:g}, "
                    f"V − Ω²(x² + y²)/2 does not rise along {name} ({inner:.4g} inside, {edge:.4g} "
                    "at the edge), so the centrifugal force drives the cloud out. Keep |omega| "
                    "below the weakest trap frequency in the plane, or add a quartic term and use "
                    "a box in which it takes over."
                )


def lost(hamiltonian: Hamiltonian, psi: Array, spectra: Spectra) -> str | None:
    """Why a state that the iteration reached exists only by grace of the grid or the box."""
    return collapse(hamiltonian, psi, spectra) or dispersal(hamiltonian, psi, spectra)


def collapse(hamiltonian: Hamiltonian, psi: Array, spectra: Spectra) -> str | None:
    # The lowest wave of the box keeps the round-off of a uniform gas from looking like a spike.
    kinetic = spectra.kinetic + max(hamiltonian.basis.grid.lengths) ** -2
    spike = spectra.tail().kinetic.sum() > _SPIKE * kinetic
    if not spike or not character_of(hamiltonian.problem).attractive:
        return None
    scaling = _scaling(hamiltonian, psi, kinetic)
    if scaling.pressure >= 0 or not _bottomless(hamiltonian, kinetic, scaling):
        return None
    return (
        "the condensate collapses: attraction has shrunk it to a spike of density "
        f"{scaling.peak:.3g} that only the grid holds up, and its energy has no lower bound. "
        "Weaken the attraction, or add a repulsive term such as LeeHuangYang. Close to the "
        "threshold, a finer grid may still find a metastable state."
    )


def dispersal(hamiltonian: Hamiltonian, psi: Array, spectra: Spectra) -> str | None:
    if not (_is_untrapped(hamiltonian) and _fills_the_box(hamiltonian, psi)):
        return None
    # A liquid that is pressed into a periodic box fills it by right.
    if (
        not hamiltonian.interactions.pairs
        and _scaling(hamiltonian, psi, spectra.kinetic).pressure >= 0
    ):
        return None
    return (
        "nothing binds the gas: there is no trap, and it fills the box instead of forming a "
        "self-bound droplet. The atom number is below the critical one; or, if a droplet is "
        "expected, the box is too small for it. Strengthen the attraction, or add a trap."
    )


def loose_droplet(hamiltonian: Hamiltonian, psi: Array, energy: float) -> Warning | None:
    if not _is_untrapped(hamiltonian):
        return None
    excess = energy - hamiltonian.potential_range[0]
    if excess <= 0 or _fills_the_box(hamiltonian, psi):
        return None
    return BoxWarning(
        f"nothing binds this state for good: its energy is {excess:.3g} above that of a gas that "
        "has spread out, so it is at best a metastable droplet, or held by the box. Strengthen the "
        "attraction."
    )


def _fills_the_box(hamiltonian: Hamiltonian, psi: Array) -> bool:
    peaks = hamiltonian.basis.profiles(hamiltonian.basis.density(psi), "max")
    return any(peak.min() > 0.05 * peak.max() for peak in peaks)


def _is_untrapped(hamiltonian: Hamiltonian) -> bool:
    """Whether the gas is meant to hold itself together, by more than contact attraction."""
    interactions, periodic = (
        hamiltonian.interactions,
        set(hamiltonian.basis.grid.boundary) == {"periodic"},
    )
    if not (periodic and (interactions.local or interactions.pairs)):
        return False
    return character_of(hamiltonian.problem).attractive and hamiltonian.is_level


class _Scaling(NamedTuple):
    """How a state's energy answers being squeezed."""

    pressure: float  # how fast the energy, without the trap, falls as the state widens
    quadratic: float  # the part of the energy that grows as the density
    peak: float  # of the density


def _scaling(hamiltonian: Hamiltonian, psi: Array, kinetic: float) -> _Scaling:
    basis, interactions = hamiltonian.basis, hamiltonian.interactions

    def formula(density: Array) -> Pass:
        surplus = interactions.potential_and_surplus(density)[1]
        return Pass(dots=surplus, maxima=[interactions.total(density)])

    density = basis.density(psi)
    _, (contact, *others), (peak,) = basis.map(formula, density)
    doubled, total = basis.total(contact), basis.total(density)
    for term, convolve in zip(interactions.pairs, interactions.convolutions, strict=True):
        if term._scale_free:
            doubled = doubled + basis.dot(total, convolve(total))
    peak, doubled, *others = basis.backend.fetch(peak, doubled, *others)
    return _Scaling(2 * kinetic + basis.grid.ndim * (doubled + sum(others)) / 2, doubled / 2, peak)


def _bottomless(hamiltonian: Hamiltonian, kinetic: float, scaling: _Scaling) -> bool:
    """Whether the energy is still negative when the state is squeezed enormously."""
    backend, denser = hamiltonian.basis.backend, 1e8
    density = backend.asarray([scaling.peak * denser])
    with host.errstate(all="ignore"):
        local = [term.energy_density(density) / density for term in hamiltonian.interactions.local]
    kinetic *= denser ** (2 / hamiltonian.basis.grid.ndim)
    per_particle = sum(backend.fetch(*local)) if local else 0.0
    return bool(kinetic + scaling.quadratic * denser + per_particle < 0)
