"""The one entry point."""

import dataclasses
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from os import PathLike
from typing import Any

from becalm._api.autograd import is_tracked, with_graph
from becalm._api.binding import Bound, bind, require_problem
from becalm._api.checkpoint import Checkpoint
from becalm._api.observers import Progress, Step, calling
from becalm._api.remote import checked_executor, runner_on
from becalm._backends import Backend, is_complex
from becalm._backends.ranks.communicator import Communicator
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import positive_number, shown, whole_number
from becalm._model.problem import Problem
from becalm._operators.gauge import unit_phase
from becalm._operators.observables import observe
from becalm._solvers.diagnostics import judge
from becalm._solvers.driver import Outcome, Run, Stop
from becalm._solvers.fate import refuse_hopeless
from becalm._solvers.history import History
from becalm._solvers.methods import RLBFGS, SLP, AdaptiveSLP, Method
from becalm._solvers.result import GroundState, Origin, ground_state
from becalm._solvers.route import Settings, minimise


def solve(
    problem: Problem,
    method: Method = None,
    *,
    initial: Any = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    backend: str | Backend | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Executor | None = None,
) -> GroundState:
    """Find the ground state of a problem.

    Args:
        problem: What to solve.
        method: `SLP`, `AdaptiveSLP` or `RLBFGS`. By default, the fastest dependable route to the
            true minimum: coarse grids first, and a search where there are many minima.
        initial: A start, given as a potential is, or an earlier `GroundState` from any grid. It
            need not be normalised, and it turns the search off.
        tol: The bound on the residual: by default 1e-8, or what single precision can reach. For
            SLP, the bound on ‖Δψ‖∞/τ.
        max_iterations: By default 50 000, or 80 000 for each τ of SLP.
        starts: How many starts the search tries. With 1 there is a single descent.
        seed: Decides the random starts. The same seed gives the same answer.
        backend: A name, or what `get_backend` returns. By default the arrays in the problem and
            in `initial` decide; with none, NumPy in double precision.
        callback: Called after each iteration with a `step` that has `iteration`, `psi`, `tau`
            (None outside SLP), `energy` and `residual` (NaN where not measured). Returning True
            stops the run.
        progress: Whether to show progress on standard error. By default, only in a terminal.
        checkpoint: A file to write every few seconds, and to resume from if it exists.
        executor: A `concurrent.futures.Executor` to run the starts of a search.

    Raises:
        NoGroundStateError: If the gas collapses, flies apart, or nothing binds it.
        MemoryError: Before allocating, if the grid cannot fit.

    Warns:
        ConvergenceWarning: If the state is only the best so far.
        BoxWarning: If the cloud does not fit its box.
        ResolutionWarning: If the grid is too coarse for it.
    """
    settings = checked_settings(method, initial, tol, max_iterations, starts, seed)
    state = solve_quietly(
        problem, settings, initial, backend, callback, progress, checkpoint, executor
    )
    ranks = state._origin.basis.backend.ranks
    with ranks.together():  # a filter may turn a warning into an error
        for warning in state.warnings if ranks.rank == 0 else ():
            warnings.warn(warning, stacklevel=2)
    return state


def checked_settings(
    method: Any = None,
    initial: Any = None,
    tol: Any = None,
    max_iterations: Any = None,
    starts: Any = None,
    seed: Any = 0,
) -> Settings:
    if not isinstance(method, SLP | AdaptiveSLP | RLBFGS | None):
        raise InputTypeError(
            "method must be None, SLP(tau), AdaptiveSLP(tau0, tau_final) or RLBFGS(), "
            f"got {shown(method)}"
        )
    settings = Settings(
        method,
        None if tol is None else positive_number("tol", tol),
        None if max_iterations is None else whole_number("max_iterations", max_iterations, 0),
        None if starts is None else whole_number("starts", starts, 1),
        whole_number("seed", seed, 0),
    )
    if (settings.starts or 1) > 1 and (method is not None or initial is not None):
        raise InputError(
            f"starts={starts} asks for a search, which "
            f"{'initial' if method is None else 'a named method'} turns off: leave one out"
        )
    return settings


def solve_quietly(
    problem: Problem,
    settings: Settings,
    initial: Any = None,
    backend: str | Backend | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    worker: bool = False,
) -> GroundState:
    """`solve`, with its warnings left on the result and not issued."""
    require_problem(problem)
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function of one step, got {shown(callback)}")
    if progress not in (None, True, False):
        raise InputTypeError(f"progress must be True, False or None, got {shown(progress)}")
    ranks = backend.ranks if isinstance(backend, Backend) else Communicator()
    executor = checked_executor(executor, ranks)
    with ranks.guard(), ExitStack() as stack:
        bound = bind(problem, initial, backend, settings.method, worker)
        hamiltonian, basis = bound.hamiltonian, bound.hamiltonian.basis
        tracked = is_tracked(problem, bound, settings.method)
        origin = Origin(basis, hamiltonian.potential, settings)
        complex_start = bound.start is not None and is_complex(bound.start)
        with basis.backend.running():
            refuse_hopeless(hamiltonian)
            keeper = None if checkpoint is None else Checkpoint(checkpoint, problem, bound, origin)
            run, resumed = keeper.resume() if keeper else (Run(), None)
            if callback:
                run.observers.append(calling(callback, problem, hamiltonian, complex_start))
            if keeper:
                run.observers.append(stack.enter_context(keeper))
            if Progress.is_wanted(progress) and ranks.rank == 0:
                run.observers.append(stack.enter_context(Progress(settings, eager=bool(progress))))
            elif ranks.size > 1:  # all ranks must ask their observers, or none
                run.observers.append(lambda run, snapshot: False)
            outcome = minimise(
                hamiltonian, settings, run, bound.start, resumed, runner_on(executor)
            )
            state = _result(
                problem, bound, origin, _in_gauge(bound, outcome, settings, complex_start), run
            )
            if keeper:
                keeper.finish(state, run, outcome.stop)
        return with_graph(state, bound) if tracked else state


def _in_gauge(bound: Bound, outcome: Outcome, settings: Settings, complex_start: bool) -> Outcome:
    """The state with its free phases fixed, and complex if the start was."""
    point, hamiltonian = outcome.point, bound.hamiltonian
    psi, linear = point.psi, point.linear
    if is_complex(psi) and isinstance(settings.method, RLBFGS | None):
        phase = unit_phase(hamiltonian, psi)
        psi, linear = phase * psi, phase * linear
    elif complex_start:
        psi, linear = map(hamiltonian.basis.backend.as_complex, (psi, linear))
    return outcome._replace(point=point._replace(psi=psi, linear=linear))


def _result(
    problem: Problem, bound: Bound, origin: Origin, outcome: Outcome, run: Run
) -> GroundState:
    seen = observe(bound.hamiltonian, outcome.point)
    energy, doubts = judge(bound.hamiltonian, outcome, seen, run.iterations)
    state = ground_state(problem, outcome.point.psi, seen, origin, History._of(run.records))
    return dataclasses.replace(
        state,
        converged=outcome.stop is Stop.CONVERGED and not outcome.doubt,
        minima=(energy, *(energy + gap for gap in run.bookmark.gaps)),
        warnings=tuple(doubts),
    )
