"""The search for the lowest of many minima, on a coarse grid.

Starts run in rounds. Those of a round are independent, and know only what earlier rounds found, so
the result is the same whoever runs them.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from becalm._backends import Array
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.tails import Spectra
from becalm._solvers.driver import Candidate, Run, Snapshot, Stop, drive
from becalm._solvers.fate import lost
from becalm._solvers.history import Record
from becalm._solvers.lbfgs import Descent
from becalm._solvers.starts import Starts

_FINALISTS = 4
_STEPS = 1000
# Residuals, and differences of energy, as fractions of the energy that shapes the state.
Q = dict(settled=2e-5, drop=30, same=2e-6, depth=8, n0=16, n1=2.0, res=1e-4)


class Trial(NamedTuple):
    psi: Array
    scale: float  # the energy that shapes the state
    bar: float  # the energy to beat
    limit: int


class Finish(NamedTuple):
    """A state of infinite energy was dropped."""

    energy: float
    residual: float
    psi: Array


Runner = Callable[[Hamiltonian, list[Trial]], Iterable[Finish]]


def run_trial(hamiltonian: Hamiltonian, trial: Trial) -> Finish:
    """Descend until the state has settled, or is too slow and too high to catch the best."""
    descent, run = Descent(hamiltonian, trial.psi, Q['depth']), Run()
    until = min(trial.limit, _STEPS)
    for fraction in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, Q['settled']):
        descent.aim_for(fraction * trial.scale)
        drive(descent, run, until)
        if descent.energy - trial.bar > Q['drop'] * fraction**1.5 * trial.scale and fraction <= 1e-3:
            break
    Q['its'] = Q.get('its', 0) + run.iterations
    unsound = character_of(hamiltonian.problem).attractive and lost(
        hamiltonian, descent.psi, Spectra(descent.space, descent.psi)
    )
    return Finish(math.inf if unsound else descent.energy, descent.residual, descent.psi)


def run_here(hamiltonian: Hamiltonian, trials: list[Trial]) -> Iterable[Finish]:
    return (run_trial(hamiltonian, trial) for trial in trials)


def default_effort(hamiltonian: Hamiltonian, starts: Starts) -> int:
    """More vortices have more arrangements, and a start costs most in 3D."""
    vortices = starts.expected_vortices()
    effort = 8 if vortices < 2 else min(Q['n0'] + Q['n1'] * vortices, 128)
    return int(max(8, effort / 2) if hamiltonian.space.grid.ndim == 3 else effort)


def shaping_energy(hamiltonian: Hamiltonian, psi: Array) -> float:
    """Kinetic plus repulsive energy, a scale that no shift or distance from the axis changes."""
    space, density = hamiltonian.space, hamiltonian.space.density(psi)
    kinetic = space.dot(psi, hamiltonian.linear(psi)) + hamiltonian.kinetic_correction(psi)
    repulsion = space.dot(density, hamiltonian.interactions.local_stiffness(density))
    return sum(space.backend.fetch(kinetic + 0.5 * repulsion)) + max(space.grid.lengths) ** -2


def admit(run: Run, finish: Finish, scale: float) -> None:
    """Add a finished start to what is known. Of two equals, the earlier stays."""
    mark, margin = run.bookmark, Q['same'] * scale
    if finish.energy == math.inf:
        return
    if finish.residual < 1e-3 * scale and all(abs(finish.energy - e) > 10 * margin for e in mark.minima):
        mark.minima = sorted([*mark.minima, finish.energy])
    if all(abs(finish.energy - known.energy) > margin for known in mark.candidates):
        ranked = sorted([*mark.candidates, Candidate(finish.energy, finish.psi)], key=lambda c: c.energy)
        mark.candidates = ranked[:_FINALISTS]


def search(
    hamiltonian: Hamiltonian,
    first: Array,
    scale: float,
    effort: int | None,
    seed: int,
    run: Run,
    until: int,
    runner: Runner,
) -> Stop:
    """Fill the run's bookmark with candidates. Each start counts as one iteration."""
    mark, space, starts = run.bookmark, hamiltonian.space, Starts(hamiltonian, seed)
    effort = effort or default_effort(hamiltonian, starts)
    size = max(4, effort // 12)
    while mark.starts_done < effort:
        if run.iterations >= until:
            return Stop.CAP
        batch = range(mark.starts_done, min(mark.starts_done + size, effort, mark.starts_done + until - run.iterations))
        bar = mark.candidates[0].energy if mark.candidates else math.inf
        trials = [Trial(_start(starts, first, n, effort, run, hamiltonian), scale, bar, until) for n in batch]
        finishes = list(runner(hamiltonian, trials))
        for finish in finishes:
            admit(run, finish, scale)
            if Q.get('log'): print(f'{finish.energy:.6f}', end=' ')
        mark.starts_done = batch.stop
        run.activity = f"search: {batch.stop} of {effort} starts"
        best = mark.candidates[0] if mark.candidates else Candidate(math.nan, first)
        for _ in batch:
            if run.note(Record(best.energy, points=space.points), Snapshot(space, best.psi)):
                return Stop.OBSERVER
    return Stop.CONVERGED


def _start(starts: Starts, first: Array, index: int, effort: int, run: Run, hamiltonian: Hamiltonian) -> Array:
    """Fresh starts at first; later, under rotation, mostly moves from the best states so far."""
    candidates = run.bookmark.candidates
    if index == 0:
        return first
    if not (hamiltonian.rotating and candidates) or index < effort / 3 or index % 4 == 3:
        return starts.fresh(index if index < effort / 3 else effort + index // 4)
    return starts.moved(index, candidates[min(index % 4 // 2, len(candidates) - 1)].psi)
