"""`GroundState.error` and `accuracy`: the solves that they need."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from becalm._accuracy.adaptive import solve_to_accuracy
from becalm._accuracy.estimate import estimate_error
from becalm._accuracy.view import StateView
from becalm._api.pipeline.batches import Options, solve_jobs
from becalm._api.pipeline.binding import bind_again
from becalm._api.pipeline.jobs import has_room, plain_problem, prepare
from becalm._api.pipeline.observers import Step
from becalm._backends import Backend, host
from becalm._backends.registry import ranks_of
from becalm._files.description import StoredTerm
from becalm._ground.history import History
from becalm._ground.methods import Settings, Stationary
from becalm._operators.assembly import basis_of
from becalm._operators.instant import at_start
from becalm._problem import Problem
from becalm._result import GroundState, keep_error


def error_of(state: GroundState, callback: Callable[[Step], Any] | None = None) -> float:
    backend = state._origin.basis.backend
    solver = _Solves(
        _for_probes(state._origin.settings), backend, Options(callback, progress=False)
    )
    with backend.ranks.together(), backend.running(), host.errstate(all="ignore"):
        return estimate_error(dataclasses.replace(state, problem=at_start(state.problem)), solver)


def _for_probes(settings: Settings) -> Settings:
    """The defaults, unless those would slide from a stationary state to a minimum."""
    return Settings(settings.method if isinstance(settings.method, Stationary) else None)


def work_out_error(state: GroundState, callback: Callable[[Step], Any] | None = None) -> None:
    """For a file or a report, which must not be lost or held up for it. It may stay unknown.

    A state that has not converged would have to be solved to the end.
    """
    if state.converged and state._error is None:
        # Whoever then asks for `error` meets the cause.
        with suppress(Exception), state._origin.basis.backend.ranks.together():
            keep_error(state, error_of(state, callback))


def solve_accurately(
    place: int,
    problem: Problem,
    initial: Any,
    settings: Settings,
    backend: str | Backend | None,
    options: Options,
    worker: bool,
) -> GroundState:
    """The problem at this place in the user's list, on the grid that its accuracy needs."""
    assert settings.accuracy is not None
    solver = _Solves(settings, backend, options, place, worker)
    try:
        state = solve_to_accuracy(problem, settings.accuracy, solver, initial)
    except _StoppedError as stop:
        state = stop.state
    return dataclasses.replace(
        state,
        history=History._of(host.concatenate(solver.tables)),
        iterations=solver.iterations,
        _origin=state._origin._replace(settings=settings),
    )


class _StoppedError(Exception):
    """The callback or `max_iterations` allows no more iterations."""

    def __init__(self, state: GroundState) -> None:
        self.state = state


class _Solves:
    """A `Solver`. Its solves count as one run: for the callback, the cap and the history."""

    def __init__(
        self,
        settings: Settings,
        backend: str | Backend | None,
        options: Options,
        place: int = 0,
        worker: bool = False,
    ) -> None:
        self._settings, self._backend, self._worker = settings, backend, worker
        self._callback, self._place, self._stopped = options.callback, place, False
        self._options = options._replace(callback=self._relay) if options.callback else options
        self.ranks = ranks_of(backend)
        self.tables: list[Any] = []
        self.iterations = 0
        self._start: Any = None  # the first, in a form that suits any grid

    def _relay(self, step: Step) -> bool:
        assert self._callback is not None
        step = dataclasses.replace(step, iteration=self.iterations + step.iteration)
        self._stopped |= bool(self._callback(step))
        return self._stopped

    def solve(
        self,
        problem: Problem,
        initial: Any,
        *,
        tol: float | None = None,
        max_iterations: int | None = None,
        starts: int | None = None,
    ) -> GroundState:
        user, cap = self._settings, self._settings.max_iterations
        caps = [max_iterations, None if cap is None else max(cap - self.iterations, 0)]
        settings = dataclasses.replace(
            user,
            tol=tol or user.tol,
            max_iterations=min((n for n in caps if n is not None), default=None),
            starts=None if initial is not None else starts or user.starts,
        )
        astray = isinstance(initial, GroundState) and not initial.converged
        if astray and isinstance(user.method, Stationary) and self._start is not None:
            initial = self._start  # a poor grid may have lost its nodes
        job = prepare(problem, initial, self._backend, user.method, self._worker)
        self._backend, self._worker = job.basis.backend, False
        state = solve_jobs({self._place: job}, settings, self._options, error_of)[self._place]
        if isinstance(state, Exception):
            try:
                raise state
            finally:
                del state  # or this frame and the error would keep each other alive
        if self._start is None:
            self._start = state if max_iterations == 0 else initial
        if self.iterations and isinstance(initial, GroundState) and len(initial.minima) > 1:
            state = _with_minima_of(initial, state)
        self.tables.append(state.history._table())
        self.iterations += state.iterations
        spent = cap is not None and self.iterations >= cap and not state.converged
        if spent or job.basis.backend.ranks.any(self._stopped):
            raise _StoppedError(state)
        return state

    def aside(self) -> "_Solves":
        settings = _for_probes(self._settings)
        return _Solves(settings, self._backend, Options(progress=False), worker=self._worker)

    def view(self, state: GroundState) -> StateView:
        plain = plain_problem(state.problem, state._origin.basis.backend)
        terms = [term for term in plain.terms if not isinstance(term, StoredTerm)]
        if not (solvable := len(terms) == len(plain.terms)):
            plain = plain.replace(terms=terms)
        assembly = bind_again(state, plain)
        return StateView(state, plain, assembly.hamiltonian, assembly.offsets[0], solvable)

    def fits(self, problem: Problem) -> bool:
        assert isinstance(self._backend, Backend)  # since the first solve
        return has_room(problem, basis_of(problem, self._backend), self._settings.method)


def _with_minima_of(searched: GroundState, state: GroundState) -> GroundState:
    """A descent from the winner of a search keeps the others that the search met."""
    best, *others = searched.minima
    minima = state.minima[0], *(state.minima[0] + energy - best for energy in others)
    return dataclasses.replace(state, minima=minima)
