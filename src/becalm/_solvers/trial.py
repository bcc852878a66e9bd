"""One start of a search: a descent that is dropped once it cannot catch the best."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from becalm._backends import Array
from becalm._basis.tails import Spectra
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.kinetic import apply_lz
from becalm._operators.landscape import evaluate
from becalm._solvers.driver import Run, Stop, drive
from becalm._solvers.fate import lost
from becalm._solvers.lbfgs import Descent

_STEPS = 800
_DEPTH = 2  # far from a minimum, a longer memory costs more than it saves
# A state is dropped once it lies above the best by more than the margin (of the shaping energy),
# plus what it would gain in so many more laps at its present pace.
_LAP, _LAPS_AHEAD, _MARGIN = 30, 6, 1e-4


class Trial(NamedTuple):
    psi: Array
    scale: float  # the shaping energy
    bar: float  # the energy to beat
    limit: int
    aim: float  # the residual to reach, of the shaping energy


class Finish(NamedTuple):
    energy: float  # infinite if the state collapsed or dispersed
    angular_momentum: float
    error: float  # in the energy, from the grid
    settled: bool  # whether it came near enough to a minimum to count as one
    psi: Array


Runner = Callable[[Hamiltonian, list[Trial]], Iterable[Finish]]


def shaping_energy(hamiltonian: Hamiltonian, psi: Array) -> float:
    """Kinetic plus repulsive energy: a scale that no shift of V or of the origin changes."""
    basis, density = hamiltonian.basis, hamiltonian.basis.density(psi)
    kinetic = basis.dot(psi, hamiltonian.linear(psi)) + hamiltonian.kinetic_correction(psi)
    repulsion = basis.dot(density, hamiltonian.interactions.local_stiffness(density))
    # Attraction cancels most of a repulsion beside it, and what is left is the size of the rest.
    weight = 0.0 if character_of(hamiltonian.problem).attractive else 0.5
    return sum(basis.backend.fetch(kinetic + weight * repulsion)) + max(basis.grid.lengths) ** -2


def run_here(hamiltonian: Hamiltonian, trials: list[Trial]) -> Iterable[Finish]:
    return (run_trial(hamiltonian, trial) for trial in trials)


def run_trial(hamiltonian: Hamiltonian, trial: Trial) -> Finish:
    basis, backend = hamiltonian.basis, hamiltonian.basis.backend
    working = _in_single_precision(hamiltonian, trial)
    descent, run = Descent(working, working.basis.backend.asarray(trial.psi), _DEPTH), Run()
    descent.aim_for(trial.aim * trial.scale)
    limit, before = min(trial.limit, _STEPS), descent.energy
    while drive(descent, run, min(run.iterations + _LAP, limit)) is Stop.CAP:
        hope = descent.energy - _LAPS_AHEAD * (before - descent.energy)
        if run.iterations == limit or hope > trial.bar + _MARGIN * trial.scale:
            break
        before = descent.energy
    psi = hamiltonian.sphere.normalise(backend.asarray(descent.psi))
    (energy,) = backend.fetch(evaluate(hamiltonian, psi).energy)
    spectra = Spectra(basis, psi)
    return Finish(
        math.inf if lost(hamiltonian, psi, spectra) else energy,
        basis.inner(psi, apply_lz(basis, psi)) if hamiltonian.rotating else 0.0,
        float(spectra.tail().kinetic.sum()),
        descent.residual <= 1e-3 * trial.scale,
        psi,
    )


def _in_single_precision(hamiltonian: Hamiltonian, trial: Trial) -> Hamiltonian:
    """The long descents under rotation need few digits, unless an offset in V uses those up."""
    backend = hamiltonian.basis.backend
    if not hamiltonian.rotating or character_of(hamiltonian.problem).attractive:
        return hamiltonian
    size = hamiltonian.basis.inner(hamiltonian.basis.density(trial.psi), abs(hamiltonian.potential))
    if size > 30 * trial.scale or not hamiltonian.fits_single_precision:
        return hamiltonian
    single = backend.in_single_precision()
    return Hamiltonian(hamiltonian.problem, single, single.asarray(hamiltonian.potential))
