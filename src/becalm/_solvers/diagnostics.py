"""The judgement of an answer: whether it converged, fits its box, and is resolved by its grid."""

from becalm._basis.tails import Spectra, Tail
from becalm._errors import ConvergenceWarning, NoGroundStateError, ResolutionWarning
from becalm._model.grid import axis_names
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.observables import Observables
from becalm._solvers.driver import Outcome, Stop
from becalm._solvers.edges import box_warning
from becalm._solvers.fate import collapse, loose_droplet, lost

_TAIL_ENERGY = 1e-5  # of the energy that shapes the state

_REMEDIES = {
    Stop.CAP: "it reached max_iterations. Raise that, or pass this result as initial to go on.",
    Stop.OBSERVER: "it was asked to stop. Pass this result as initial to go on.",
    Stop.ROUND_OFF: "it reached the round-off floor of {precision}. Raise tol to above that.",
    Stop.STALLED: "it stalled. Look for structure that the grid cannot resolve, or raise tol.",
}


def judge(
    hamiltonian: Hamiltonian, outcome: Outcome, seen: Observables, iterations: int
) -> tuple[float, list[Warning]]:
    """The energy, and the warnings that the state deserves. Raises if it is no ground state."""
    basis, psi = hamiltonian.basis, outcome.point.psi
    found: list[Warning] = [ConvergenceWarning(outcome.doubt)] if outcome.doubt else []
    if outcome.stop is not Stop.CONVERGED:
        reason = _REMEDIES[outcome.stop].format(precision=basis.backend.precision)
        message = f"not converged after {iterations} iterations ({outcome.measure}): {reason}"
        found.append(ConvergenceWarning(message))
    spectra = Spectra(basis, psi)
    # A run that was cut short may yet bind, and one that was interrupted is owed its state.
    test = {Stop.OBSERVER: None, Stop.CAP: collapse}.get(outcome.stop, lost)
    if test and (why := test(hamiltonian, psi, spectra)):
        raise NoGroundStateError(f"{why} Or else {outcome.doubt}" if outcome.doubt else why)
    scalars = [seen.energy, seen.energies["interaction"], outcome.point.mu[0, 0]]
    energy, interaction, mu = basis.backend.fetch(basis.xp.stack(scalars))
    tail = spectra.tail()
    scale = spectra.kinetic + abs(interaction) + max(basis.grid.lengths) ** -2
    checks = (
        loose_droplet(hamiltonian, psi, energy),
        box_warning(hamiltonian, seen.density, mu, tail),
        _resolution(hamiltonian, tail, scale),
    )
    return energy, found + [warning for warning in checks if warning]


def _resolution(hamiltonian: Hamiltonian, tail: Tail, scale: float) -> Warning | None:
    basis, shares = hamiltonian.basis, tail.kinetic / scale
    coarse = shares > _TAIL_ENERGY
    if not coarse.any():
        return None
    shape = basis.grid.shape
    finer = tuple(2 * n if bad else n for n, bad in zip(shape, coarse, strict=True))
    return ResolutionWarning(
        f"the grid is too coarse along {axis_names(coarse)}: its shortest waves hold "
        f"{shares.max():.1e} of the state's energy, where {_TAIL_ENERGY:.0e} is safe, so the "
        f"energy may be off by {tail.kinetic.sum():.1e} or more. Try shape={finer}."
    )
