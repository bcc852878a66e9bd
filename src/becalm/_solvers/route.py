"""The way to the true minimum: a start, a search where one is needed, and the climb up the grids."""

import math
from dataclasses import dataclass

from becalm._backends import Array
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.space import Space
from becalm._solvers.fate import lost
from becalm._operators.tails import Spectra
from becalm._solvers.driver import Outcome, Run, Snapshot, Stop, drive
from becalm._solvers.lbfgs import Descent
from becalm._solvers.levels import Ladder, carry, climb
from becalm._solvers.methods import RLBFGS, Method
from becalm._solvers.schedule import relax
from becalm._solvers.search import Runner, Trial, run_here, search, shaping_energy, Q
from becalm._solvers.starts import Starts
from becalm._solvers.wells import missed_well, without_nodes

_ITERATIONS = 50_000
_WELL_ROUNDS = 5


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve` that decide its answer."""

    method: Method = None
    tol: float | None = None
    max_iterations: int | None = None
    starts: int | None = None
    seed: int = 0


def minimise(
    hamiltonian: Hamiltonian,
    settings: Settings,
    run: Run,
    initial: Snapshot | None = None,
    resumed: Snapshot | None = None,
    runner: Runner = run_here,
) -> Outcome:
    """Run the method from a user's start, or on from where the run's bookmark left off."""
    method = settings.method
    if method is None or isinstance(method, RLBFGS):
        return _Route(hamiltonian, settings, run, runner).follow(initial, resumed)
    given = resumed or initial
    psi = carry(given, hamiltonian) if given else Starts(hamiltonian, settings.seed).fresh(0)
    return relax(hamiltonian, hamiltonian.admit(psi), method, run, settings.tol, settings.max_iterations)


class _Route:
    def __init__(self, finest: Hamiltonian, settings: Settings, run: Run, runner: Runner) -> None:
        method, limit = settings.method, settings.max_iterations
        self._finest, self._settings, self._run, self._runner = finest, settings, run, runner
        self._ladder = Ladder(finest, coarse=method is None)
        self._depth = method.memory if isinstance(method, RLBFGS) else None
        self._until = _ITERATIONS if limit is None else limit

    def follow(self, initial: Snapshot | None, resumed: Snapshot | None) -> Outcome:
        if character_of(self._finest.problem).convex:
            descent, stop = self._to_only_minimum(initial, resumed)
        else:
            descent, stop = self._to_lowest_minimum(initial, resumed)
        measure = f"the residual is {descent.residual:.2g} against tol={descent.tolerance:.2g}"
        return Outcome(descent.point, stop, measure)

    def _climb(self, state: Snapshot, level: int, run: Run | None = None, stop: Stop = Stop.CONVERGED) -> tuple[Descent, Stop]:
        run = run or self._run
        return climb(self._ladder, state, level, run, self._until, self._settings.tol, self._depth, stop)

    def _entry_level(self, psi: Array) -> tuple[int, Descent]:
        """The coarsest grid on which a start on the user's grid loses nothing."""
        descent = Descent(self._finest, psi)
        descent.certify(self._settings.tol)
        if descent.residual <= descent.tolerance:
            return self._ladder.top, descent
        spectra = Spectra(self._finest.space, psi)
        return self._ladder.first_to_hold(spectra, descent.residual), descent

    def _to_only_minimum(self, initial: Snapshot | None, resumed: Snapshot | None) -> tuple[Descent, Stop]:
        finest, ladder = self._finest, self._ladder
        if resumed:
            descent, stop = self._climb(resumed, ladder.level_of(resumed.space))
        elif initial:
            psi = without_nodes(finest, carry(initial, finest))
            descent, stop = self._climb(Snapshot(finest.space, psi), self._entry_level(psi)[0])
        else:
            coarsest = ladder[0]
            descent, stop = self._climb(Snapshot(coarsest.space, Starts(coarsest, 0).fresh(0)), 0)
        for _ in range(_WELL_ROUNDS):
            if stop.ends_the_run or (psi := missed_well(descent)) is None:
                break
            other, other_stop = self._climb(Snapshot(finest.space, psi), ladder.top)
            if other.energy >= descent.energy - 16 * descent.noise:
                # Cut short, it has not cleared the first state of suspicion.
                return descent, other_stop if other_stop.ends_the_run else stop
            descent, stop = other, other_stop
        return descent, stop

    def _to_lowest_minimum(self, initial: Snapshot | None, resumed: Snapshot | None) -> tuple[Descent, Stop]:
        settings, mark = self._settings, self._run.bookmark
        if initial and not resumed:
            return self._from_given_start(self._finest.admit(carry(initial, self._finest)))
        if not resumed:
            mark.searching = settings.method is None and settings.starts != 1
        state, stop = resumed, Stop.CONVERGED
        if state is None or not mark.settled:
            state, stop = self._first_descent(initial, resumed, self._run)
        if mark.searching and not stop.ends_the_run:
            state, stop = self._search(state)
        return self._climb(state, self._ladder.level_of(state.space), stop=stop)

    def _from_given_start(self, psi: Array) -> tuple[Descent, Stop]:
        space = self._finest.space
        given = self._entry_level(psi)[1]
        stationary = given.residual <= given.tolerance
        # A stationary start may be a saddle. If it proves not to be, it comes back untouched.
        run = Run() if stationary else self._run
        nudged = Snapshot(space, Starts(self._finest, self._settings.seed).nudged(psi))
        state, stop = self._first_descent(nudged, None, run)
        descent, stop = self._climb(state, self._ladder.level_of(state.space), run, stop)
        if stationary and descent.energy > given.energy - max(100 * given.noise, given.tolerance):
            return given, Stop.CONVERGED
        if stationary:
            self._run.records += run.records
        return descent, stop

    def _first_descent(self, initial: Snapshot | None, resumed: Snapshot | None, run: Run) -> tuple[Snapshot, Stop]:
        """Descend from the start on ever finer grids, until one resolves where it leads.

        Each begins anew, as a grid that is too coarse pins vortices and lets attraction collapse.
        """
        ladder = self._ladder
        level = ladder.level_of(resumed.space) if resumed else 0
        if initial and not resumed and ladder.top:
            level = self._entry_level(initial.psi)[0]
        while True:
            hamiltonian, given = ladder[level], resumed or initial
            run.activity = f"first descent, grid {ladder.name(level)}"
            psi = carry(given, hamiltonian) if given else Starts(hamiltonian, self._settings.seed).fresh(0)
            descent, resumed = Descent(hamiltonian, hamiltonian.admit(psi), self._depth), None
            stop, state = Stop.CONVERGED, Snapshot(descent.space, descent.psi)
            if level < ladder.top or run.bookmark.searching:
                descent.aim_for(3e-3 * shaping_energy(hamiltonian, descent.psi))
                stop = drive(descent, run, min(self._until, run.iterations + 150))
                stop = stop if stop is Stop.OBSERVER or run.iterations >= self._until else Stop.CONVERGED
                state = Snapshot(descent.space, descent.psi)
            if stop.ends_the_run:
                return state, stop
            if level == ladder.top or _ranks_rightly(hamiltonian, state.psi):
                run.bookmark.settled = True
                return state, stop
            level += 1

    def _search(self, state: Snapshot) -> tuple[Snapshot, Stop]:
        settings, ladder, run, mark = self._settings, self._ladder, self._run, self._run.bookmark
        level = ladder.level_of(state.space)
        hamiltonian = ladder[level]
        if level == ladder.top and "collapse" in (lost(hamiltonian, state.psi, Spectra(state.space, state.psi)) or ""):
            return state, Stop.CONVERGED
        mark.scale = mark.scale or shaping_energy(hamiltonian, state.psi)
        stop = search(hamiltonian, state.psi, mark.scale, settings.starts, settings.seed, run, self._until, self._runner)
        if not mark.candidates:
            return state, stop
        if stop.ends_the_run:
            return Snapshot(state.space, mark.candidates[0].psi), stop
        state = self._rerank(level, state.space)
        mark.searching, mark.candidates = False, []
        return state, stop

    def _rerank(self, level: int, space: Space) -> Snapshot:
        """Compare the finalists on finer grids, while the grid's error could change their order."""
        ladder, mark = self._ladder, self._run.bookmark
        finalists = [(c.energy, c.energy, c.psi) for c in mark.candidates]
        while level < ladder.top and len(finalists) > 1:
            error = max(Spectra(space, psi).tail().kinetic.sum() for *_, psi in finalists)
            finalists = [f for f in finalists if f[0] < finalists[0][0] + 5 * error + 1e-5 * mark.scale]
            if len(finalists) == 1:
                break
            level += 1
            finer = ladder[level]
            trials = [Trial(carry(Snapshot(space, psi), finer), mark.scale, math.inf, self._until) for *_, psi in finalists]
            finishes = self._runner(finer, trials)
            finalists = sorted(((f.energy, old[1], f.psi) for f, old in zip(finishes, finalists, strict=True)), key=lambda f: f[0])
            space = finer.space
            if error < 1e-6 * mark.scale:
                break
        winner = finalists[0][1]
        mark.gaps = sorted(abs(e - winner) for e in mark.minima if abs(e - winner) > 2e-5 * mark.scale)
        return Snapshot(space, finalists[0][2])


def _ranks_rightly(hamiltonian: Hamiltonian, psi: Array) -> bool:
    tail = Spectra(hamiltonian.space, psi).tail()
    if Q.get('log'): print('level', hamiltonian.space.grid.shape, tail.kinetic.sum() / shaping_energy(hamiltonian, psi))
    return bool(tail.kinetic.sum() < Q['res'] * shaping_energy(hamiltonian, psi))
