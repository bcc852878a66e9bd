"""Choosing among the finalists of a search, on grids fine enough to tell them apart."""

import math
from itertools import chain
from typing import NamedTuple

from becalm._backends import host
from becalm._backends.batch import join, take
from becalm._basis.basis import Basis
from becalm._ground.grids.levels import Scattered, Visit, carry, coarse_to_fine
from becalm._ground.grids.multilevel import Plan
from becalm._ground.run import Candidate, Minimum, Snapshot
from becalm._ground.search.trial import Finishes, Runner, Trials

# Two states are one minimum if they agree this well, beyond the error of the grid. Energies are
# of the internal energy. Starts that reach one minimum differ by less, at a search's residual.
_SAME_ENERGY, _SAME_KINETIC, _SAME_ANGULAR_MOMENTUM = 5e-5, 0.02, 0.03
_AIM = 1e-4  # the residual, of the internal energy; the energy is then good to about its square
_STEPS_OF_A_LATTICE = 200  # its later creep changed no ranking on the benchmarks, for five seeds
_EXACT = 1e-6  # a grid's error, of the internal energy, below which no finer one is tried


class Entrant(NamedTuple):
    first_met: Minimum  # as the search's own grid measured it
    basis: Basis  # that the candidate is now on
    candidate: Candidate


def same_minimum(a: Minimum, b: Minimum, scale: float) -> bool:
    close = abs(a.energy - b.energy) < _SAME_ENERGY * scale + min(a.error, b.error)
    close &= not abs(a.kinetic - b.kinetic) > _SAME_KINETIC * scale
    return close and abs(a.angular_momentum - b.angular_momentum) < _SAME_ANGULAR_MOMENTUM


def candidates_of(finishes: Finishes) -> list[Candidate]:
    minima = host.transpose([getattr(finishes, name) for name in Minimum._fields]).tolist()
    return [
        Candidate(Minimum(*m), take(finishes.psi, host.array([n]))) for n, m in enumerate(minima)
    ]


def rank(
    plan: Plan, finalists: dict[int, list[Entrant]], states: Scattered, runner: Runner
) -> None:
    """Put each item's winner among the states, and note how far above it the other minima lie."""
    levels, searches = plan.levels, plan.run.searches
    first = host.full(levels.finest.size, -1)
    for item, entrants in finalists.items():
        finalists[item] = _in_contention(entrants, searches[item].scale)
        if len(finalists[item]) > 1:
            first[item] = min(levels.level_of(entrants[0].basis) + 1, levels.top)
    for visit in coarse_to_fine(levels, first):
        before = [finalists[item] for item in visit.items]
        for n, entrants in enumerate(_settled(plan, visit, before, runner)):
            item, scale = visit.items[n], searches[visit.items[n]].scale
            finalists[item] = _in_contention(entrants, scale)
            if len(finalists[item]) > 1 and _error(before[n]) >= _EXACT * scale:
                visit.following[n] = visit.level + 1
    for item, ((met, basis, winner), *_) in finalists.items():
        search = searches[item]
        others = (other for other in search.minima if not same_minimum(other, met, search.scale))
        search.gaps = sorted(abs(other.energy - met.energy) for other in others)
        states.put(host.array([item]), Snapshot(basis, winner.psi))


def _error(entrants: list[Entrant]) -> float:
    return max(entrant.candidate.minimum.error for entrant in entrants)


def _in_contention(entrants: list[Entrant], scale: float) -> list[Entrant]:
    """The lowest first, and then those that the grid's error could have put above it."""
    entrants = sorted(entrants, key=lambda entrant: entrant.candidate.minimum.energy)
    reach = entrants[0].candidate.minimum.energy + 2 * _error(entrants) + _SAME_ENERGY * scale
    return [entrant for entrant in entrants if entrant.candidate.minimum.energy <= reach]


def _settled(
    plan: Plan, visit: Visit, entrants: list[list[Entrant]], runner: Runner
) -> list[list[Entrant]]:
    """The entrants of each visiting item, after a descent on this level."""
    hamiltonian, searches = visit.hamiltonian, plan.run.searches
    owners = host.repeat(host.arange(len(entrants)), list(map(len, entrants)))
    psi = [
        [carry(Snapshot(e.basis, e.candidate.psi), hamiltonian.take(host.array([n]))) for e in each]
        for n, each in enumerate(entrants)
    ]
    starts, like = join([*chain(*psi)]), join([psi[n][0] for n in owners])
    items = visit.items[owners]
    scale, ones = host.array([searches[item].scale for item in items]), host.ones(len(items))
    limit = plan.until[items].clip(max=_STEPS_OF_A_LATTICE if plan.lattice else None)
    trials = Trials(starts, scale, math.inf * ones, limit, _AIM * ones, like, plan.lattice)
    found = iter(candidates_of(runner(hamiltonian, owners, trials)))
    return [
        [Entrant(e.first_met, hamiltonian.basis, next(found)) for e in each] for each in entrants
    ]
