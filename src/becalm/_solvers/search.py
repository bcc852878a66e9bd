"""The search for the lowest of many minima, on a coarse grid.

Starts run in rounds. Those of a round are independent, and know only what earlier rounds found, so
the result is the same whoever runs them.
"""

import math

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._solvers.driver import Bookmark, Candidate, Minimum, Run, Snapshot, Stop
from becalm._solvers.history import Record
from becalm._solvers.levels import Ladder, carry
from becalm._solvers.starts import Starts
from becalm._solvers.trial import Finish, Runner, Trial

_FINALISTS = 4
_FRESH_FIRST = 12
_CONFIRMATIONS, _CHALLENGES = 4, 8  # finding the best again, and failing to move below it
_ROUNDS = 16  # at most, so that more effort means more work to share at a time
# Two states are one minimum if they agree this well, beyond the error of the grid.
_SAME_ENERGY, _SAME_ANGULAR_MOMENTUM = 5e-5, 0.03


class Search:
    """Its state is the run's bookmark. Each start counts as one iteration."""

    def __init__(
        self, ladder: Ladder, first: Snapshot, seed: int, run: Run, until: int, runner: Runner
    ) -> None:
        self._ladder, self._level = ladder, ladder.level_of(first.basis)
        self._hamiltonian = ladder[self._level]
        self._starts = Starts(self._hamiltonian, seed)
        self._first, self._run, self._mark = first, run, run.bookmark
        self._until, self._runner = until, runner

    def best(self) -> Snapshot:
        known = self._mark.candidates
        return Snapshot(self._first.basis, known[0].psi) if known else self._first

    def explore(self, wanted: int | None) -> Stop:
        """Run so many starts; or by default, until the best has stood up to enough of them."""
        run, mark = self._run, self._mark
        effort = wanted or self._starts.default_effort()
        costly = self._hamiltonian.rotating or self._hamiltonian.interactions.pairs
        aim = 3e-4 if costly else 1e-5
        while mark.starts_done < effort:
            proven = mark.confirmations >= _CONFIRMATIONS and mark.challenges >= _CHALLENGES
            if proven and not wanted:
                break
            size = min(max(4, effort // _ROUNDS), self._until - run.iterations)
            if size <= 0:
                return Stop.CAP
            indices = range(mark.starts_done, min(mark.starts_done + size, effort))
            bar = mark.candidates[0].minimum.energy if mark.candidates else math.inf
            starts = [self._start(index) for index in indices]
            trials = [Trial(psi, mark.scale, bar, self._until, aim) for psi, _ in starts]
            finishes = list(self._runner(self._hamiltonian, trials))
            for finish, (_, fresh) in zip(finishes, starts, strict=True):
                _admit(mark, finish, fresh)
            mark.starts_done = indices.stop
            run.activity = f"search, {indices.stop} of {effort} starts"
            lowest = mark.candidates[0].minimum.energy if mark.candidates else math.nan
            for _ in indices:
                if run.note(Record(lowest, points=self._first.basis.points), self.best):
                    return Stop.OBSERVER
        return Stop.CONVERGED

    def _start(self, index: int) -> tuple[Array, bool]:
        """A state, and whether it is fresh. Under rotation, two in three later ones are moves."""
        mark, later = self._mark, index - _FRESH_FIRST
        if index == 0:
            return self._first.psi, True
        if later < 0 or not mark.candidates or not self._hamiltonian.rotating:
            return self._starts.fresh(index), True
        if later % 3 == 2:
            return self._starts.fresh(_FRESH_FIRST + later // 3), True
        # The best takes each kind of move once. After that the runners-up take turns with it.
        move, mark.challenges = mark.challenges, mark.challenges + 1
        parent = mark.candidates[move // _CHALLENGES % len(mark.candidates)]
        return self._starts.moved(index, move, parent.psi), False

    def winner(self) -> Snapshot:
        """Compare the finalists on finer grids, while a grid's error could change their order."""
        mark, ladder, level, basis = self._mark, self._ladder, self._level, self._first.basis
        if not mark.candidates:
            return self._first
        best = mark.candidates[0]
        turned = self._starts.patterns.turned(best.psi) if self._hamiltonian.rotating else []
        entrants = [*mark.candidates, *self._settled(level, basis, turned, 1e-3)]
        # Each goes with the minimum that it was first taken for.
        field = [(entrant.minimum, entrant) for entrant in entrants]
        exact = False
        while True:
            field.sort(key=lambda pair: pair[1].minimum.energy)
            met, leader = field[0]
            error = max(entrant.minimum.error for _, entrant in field)
            reach = leader.minimum.energy + 2 * error + _SAME_ENERGY * mark.scale
            field = [pair for pair in field if pair[1].minimum.energy <= reach]
            if len(field) == 1 or exact:
                break
            level = min(level + 1, ladder.top)
            exact = level == ladder.top or error < 1e-6 * mark.scale
            settled = self._settled(level, basis, [entrant.psi for _, entrant in field], 1e-4)
            field = [(first, entrant) for (first, _), entrant in zip(field, settled, strict=True)]
            basis = ladder[level].basis
        others = (other for other in mark.minima if not _same(other, met, mark.scale))
        mark.gaps = sorted(abs(other.energy - met.energy) for other in others)
        return Snapshot(basis, leader.psi)

    def _settled(
        self, level: int, basis: Basis, states: list[Array], aim: float
    ) -> list[Candidate]:
        hamiltonian, scale = self._ladder[level], self._mark.scale
        carried = (carry(Snapshot(basis, psi), hamiltonian) for psi in states)
        trials = [Trial(psi, scale, math.inf, self._until, aim) for psi in carried]
        return list(map(_candidate, self._runner(hamiltonian, trials)))


def _candidate(finish: Finish) -> Candidate:
    return Candidate(Minimum(finish.energy, finish.angular_momentum, finish.error), finish.psi)


def _same(a: Minimum, b: Minimum, scale: float) -> bool:
    close = abs(a.energy - b.energy) < _SAME_ENERGY * scale + min(a.error, b.error)
    return close and abs(a.angular_momentum - b.angular_momentum) < _SAME_ANGULAR_MOMENTUM


def _admit(mark: Bookmark, finish: Finish, fresh: bool) -> None:
    """Add a finished start to what is known, keeping the lowest state of each minimum."""
    if finish.energy == math.inf:
        return
    new = _candidate(finish)
    if finish.settled and not any(_same(new.minimum, met, mark.scale) for met in mark.minima):
        mark.minima.append(new.minimum)
    if mark.candidates and _same(new.minimum, mark.candidates[0].minimum, mark.scale):
        mark.confirmations += fresh
    elif not mark.candidates or finish.energy < mark.candidates[0].minimum.energy:
        mark.confirmations, mark.challenges = int(fresh), 0
    twins = [known for known in mark.candidates if _same(known.minimum, new.minimum, mark.scale)]
    # Of equals the earlier stays, so that round-off does not choose among mirror images.
    if all(finish.energy < twin.minimum.energy - 1e-9 * mark.scale for twin in twins):
        kept = [known for known in mark.candidates if not any(known is twin for twin in twins)]
        mark.candidates = sorted([*kept, new], key=lambda known: known.minimum.energy)[:_FINALISTS]
