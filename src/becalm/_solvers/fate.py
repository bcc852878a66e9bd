"""Problems with no ground state: those that collapse, fly apart, or that nothing binds."""

from becalm._backends import Array, Pass, abs2, host
from becalm._errors import NoGroundStateError
from becalm._model.character import character_of
from becalm._model.grid import AXIS_NAMES
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.tails import Spectra

_TOWNES = -5.850448262  # β at which the 2D gas collapses: half the norm of the Townes soliton
_SPIKE = 1e-2  # the share of the kinetic energy in the tail, beyond which a peak is the grid's doing


def refuse_hopeless(hamiltonian: Hamiltonian) -> None:
    """Raise what can be known before any solve."""
    problem, space = hamiltonian.problem, hamiltonian.space
    if hamiltonian.rotating:
        _refuse_unconfined(hamiltonian)
    if space.grid.ndim == 2 and not (hamiltonian.interactions.local or hamiltonian.interactions.pairs):
        own = host.diag(host.atleast_2d(problem.beta)) * hamiltonian.sphere.norms
        if own.min() < _TOWNES:
            what = "beta" if space.components == 1 else "a component's beta times its population"
            raise NoGroundStateError(
                f"the condensate collapses: in 2D, whatever the trap, collapse sets in where {what} "
                f"falls below {_TOWNES:.4f}, and it is {own.min():g}. Weaken the attraction, or "
                "add a repulsive term such as PowerLaw."
            )


def _refuse_unconfined(hamiltonian: Hamiltonian) -> None:
    space, trap = hamiltonian.space, hamiltonian.effective_trap()
    for row in range(trap.shape[0]):
        floors = space.profiles(trap[row : row + 1, :], "min")
        for name, floor, x in zip(AXIS_NAMES[:2], floors, space.grid.axes, strict=False):
            n, scale = len(floor), hamiltonian.omega**2 * (x * x).max()
            slack = 100 * space.backend.eps * (scale + abs(floor).max())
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
    if not character_of(hamiltonian.problem).attractive:
        return None
    space, interactions = hamiltonian.space, hamiltonian.interactions
    dimensions, kinetic = space.grid.ndim, spectra.kinetic
    density = space.density(psi)
    total = space.total(density)
    pair_energies = [0.5 * space.dot(total, convolve(total)) for convolve in interactions.convolutions]
    scale_free = [e for e, t in zip(pair_energies, interactions.pairs, strict=True) if t._scale_free]

    def formula(density: Array) -> Pass:
        surplus = interactions.potential_and_surplus(density)[1]
        return Pass(dots=surplus, maxima=[interactions.total(density)])

    _, (contact, *others), (peak,) = space.map(formula, density)
    cubic = 0.5 * space.total(contact) + sum(scale_free)
    peak, cubic, *others = space.backend.fetch(peak, cubic, *others)
    # How the energy without the trap would fall if the state were widened.
    pressure = 2 * kinetic + dimensions * (cubic + 0.5 * sum(others))
    spike = spectra.tail().kinetic.sum() > _SPIKE * kinetic
    if spike and pressure < 0 and _bottomless(hamiltonian, kinetic, cubic, peak):
        return (
            f"the condensate collapses: attraction has shrunk it to a spike of density {peak:.3g} "
            "that only the grid holds up, and its energy has no lower bound. Weaken the "
            "attraction, or add a repulsive term such as LeeHuangYang. Close to the threshold, a "
            "finer grid may still find a metastable state."
        )
    if (pressure < 0 or interactions.pairs) and _dispersed(hamiltonian, total):
        return (
            "nothing binds the gas: there is no trap, and it fills the box instead of forming a "
            "self-bound droplet. The atom number is below the critical one; or, if a droplet is "
            "expected, the box is too small for it. Strengthen the attraction, or add a trap."
        )
    return None


def _bottomless(hamiltonian: Hamiltonian, kinetic: float, cubic: float, peak: float) -> bool:
    """Whether the energy is still negative when the state is squeezed enormously."""
    denser = 1e8
    squeeze = denser ** (1 / hamiltonian.space.grid.ndim)
    density = hamiltonian.space.backend.asarray([peak * denser])
    with host.errstate(all="ignore"):
        local = [term.energy_density(density) / density for term in hamiltonian.interactions.local]
    per_particle = sum(hamiltonian.space.backend.fetch(*local)) if local else 0.0
    return bool(kinetic * squeeze**2 + cubic * denser + per_particle < 0)


def is_untrapped(hamiltonian: Hamiltonian) -> bool:
    """Whether only the gas's own terms, beyond contact, could hold it together."""
    space, interactions = hamiltonian.space, hamiltonian.interactions
    if not (interactions.local or interactions.pairs) or set(space.grid.boundary) != {"periodic"}:
        return False
    top = space.largest(lambda trap: trap, hamiltonian.potential)
    return sum(space.backend.fetch(top, hamiltonian.depth)) == 0


def _dispersed(hamiltonian: Hamiltonian, total: Array) -> bool:
    if not is_untrapped(hamiltonian):
        return False
    return any(p.min() > 0.05 * p.max() for p in hamiltonian.space.profiles(total, "max"))
