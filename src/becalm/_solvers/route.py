"""The way to the true minimum: a start, a search where one is needed, and the climb."""

from dataclasses import dataclass

from becalm._backends import Array
from becalm._basis.tails import Spectra
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._solvers.driver import Outcome, Run, Snapshot, Stop, drive
from becalm._solvers.fate import collapse
from becalm._solvers.lbfgs import Descent
from becalm._solvers.levels import Climber, Ladder, Reached, carry
from becalm._solvers.methods import RLBFGS, Method
from becalm._solvers.schedule import relax
from becalm._solvers.search import Search
from becalm._solvers.starts import Starts
from becalm._solvers.trial import Runner, run_here, shaping_energy
from becalm._solvers.wells import missed_well, without_nodes

_ITERATIONS = 50_000
_WELL_ROUNDS = 5
_SCOUTING_STEPS = 60
_RANKS_RIGHTLY = 6e-4  # the most that a search's grid may have in its tail, of the shaping energy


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
    start: Array | None = None,
    resumed: Snapshot | None = None,
    runner: Runner = run_here,
) -> Outcome:
    """Run the method from the user's start, if any, or on from where the run's bookmark is."""
    method = settings.method
    if not isinstance(method, RLBFGS | None):
        psi = resumed.psi if resumed else start
        psi = Starts(hamiltonian, settings.seed).fresh(0) if psi is None else hamiltonian.admit(psi)
        return relax(hamiltonian, psi, method, run, settings.tol, settings.max_iterations)
    until = _ITERATIONS if settings.max_iterations is None else settings.max_iterations
    ladder = Ladder(hamiltonian, coarse=method is None)
    climber = Climber(ladder, run, until, settings.tol, method.memory if method else None)
    if character_of(hamiltonian.problem).convex:
        descent, stop = _to_the_only_minimum(climber, start, resumed)
    elif start is not None and not resumed:
        descent, stop = _to_a_nearby_minimum(climber, hamiltonian.admit(start), settings.seed)
    else:
        descent, stop = _to_the_lowest_minimum(climber, settings, start, resumed, runner)
    measure = f"the residual is {descent.residual:.2g} against tol={descent.tolerance:.2g}"
    return Outcome(descent.point, stop, measure)


def _to_the_only_minimum(
    climber: Climber, start: Array | None, resumed: Snapshot | None
) -> Reached:
    ladder, finest = climber.ladder, climber.ladder.finest
    if resumed:
        best = climber.climb(resumed)
    elif start is not None:
        psi = without_nodes(finest, start)
        best = climber.climb(Snapshot(finest.basis, psi), climber.entry_level(psi))
    else:
        best = climber.climb(Snapshot(ladder[0].basis, Starts(ladder[0], 0).fresh(0)))
    for _ in range(_WELL_ROUNDS):
        if best.stop.ends_the_run or (psi := missed_well(best.descent)) is None:
            break
        other = climber.climb(Snapshot(finest.basis, psi))
        if other.descent.energy >= best.descent.energy - 16 * best.descent.noise:
            # If it was cut short, it has not cleared the first state of suspicion.
            return best._replace(stop=other.stop) if other.stop.ends_the_run else best
        best = other
    return best


def _to_a_nearby_minimum(climber: Climber, psi: Array, seed: int) -> Reached:
    """A stationary start may be a saddle. If it proves not to be, it comes back untouched."""
    finest, run = climber.ladder.finest, climber.run
    given = Descent(finest, psi)
    given.certify(climber.tolerance)
    stationary = given.residual <= given.tolerance
    if stationary:
        climber = climber._replace(run=Run())
    state, stop = _scout(climber, Starts(finest, seed).nudged(psi), None, seed)
    reached = climber.climb(state, stop=stop)
    if stationary:
        if reached.descent.energy > given.energy - max(100 * given.noise, given.tolerance):
            return Reached(given, Stop.CONVERGED)
        run.records += climber.run.records
    return reached


def _to_the_lowest_minimum(
    climber: Climber,
    settings: Settings,
    start: Array | None,
    resumed: Snapshot | None,
    runner: Runner,
) -> Reached:
    ladder, run, mark = climber.ladder, climber.run, climber.run.bookmark
    if not resumed:
        mark.searching = settings.method is None and settings.starts != 1
    if resumed and mark.scale:
        state, stop = resumed, Stop.CONVERGED
    else:
        state, stop = _scout(climber, start, resumed, settings.seed)
    if mark.searching and not stop.ends_the_run:
        search = Search(ladder, state, settings.seed, run, climber.until, runner)
        stop = search.explore(settings.starts)
        state = search.best() if stop.ends_the_run else search.winner()
        if not stop.ends_the_run:
            mark.searching, mark.candidates = False, []
    return climber.climb(state, stop=stop)


def _scout(
    climber: Climber, start: Array | None, resumed: Snapshot | None, seed: int
) -> tuple[Snapshot, Stop]:
    """Descend from the start on ever finer grids, until one resolves where it leads.

    Each descent begins anew, since too coarse a grid pins vortices and lets attraction collapse.
    """
    ladder, run, finest = climber.ladder, climber.run, climber.ladder.finest
    level = 0 if start is None else climber.entry_level(start)
    level = ladder.level_of(resumed.basis) if resumed else level
    # A collapse shows only at the end of the way, but the size of a vortex core soon does.
    steps = climber.until if character_of(finest.problem).attractive else _SCOUTING_STEPS
    while True:
        hamiltonian = ladder[level]
        given = resumed or (None if start is None else Snapshot(finest.basis, start))
        psi = (
            hamiltonian.admit(carry(given, hamiltonian))
            if given
            else Starts(hamiltonian, seed).fresh(0)
        )
        if level < ladder.top or run.bookmark.searching:
            run.activity = f"scouting, grid {ladder.name(level)}"
            descent = Descent(hamiltonian, psi)
            descent.aim_for(min(3e-3 * shaping_energy(hamiltonian, psi), 0.1 * descent.residual))
            stop = drive(descent, run, min(climber.until, run.iterations + steps))
            psi = descent.psi
            if stop is Stop.OBSERVER or (stop is Stop.CAP and run.iterations >= climber.until):
                return Snapshot(hamiltonian.basis, psi), stop
        spectra, scale = Spectra(hamiltonian.basis, psi), shaping_energy(hamiltonian, psi)
        if level == ladder.top or spectra.tail().kinetic.sum() < _RANKS_RIGHTLY * scale:
            run.bookmark.scale = scale
            run.bookmark.searching &= not collapse(hamiltonian, psi, spectra)
            return Snapshot(hamiltonian.basis, psi), Stop.CONVERGED
        level, resumed = level + 1, None
