"""A result file that a solve keeps up to date, and resumes from."""

import math
import time
from collections.abc import Callable
from os import PathLike
from typing import Self

from becalm._algorithms.driver import ends_the_run
from becalm._analysis.observables import observe
from becalm._api.pipeline.binding import Assembly, without_walls
from becalm._api.pipeline.jobs import Job
from becalm._backends import Array, host, parts
from becalm._backends.ranks.communicator import Communicator
from becalm._basis.basis import Basis
from becalm._errors import InputError
from becalm._files.description import describe_problem, describe_settings
from becalm._files.paths import writable_path
from becalm._files.results import read_checkpoint, write_result
from becalm._files.resume import Resume
from becalm._ground.grids.levels import carry
from becalm._ground.outcome import Outcome
from becalm._ground.route import levels_for
from becalm._ground.run import Run, SearchState, Snapshot
from becalm._operators.energy import evaluate
from becalm._problem import Problem
from becalm._result import GroundState, Origin, flat_psi, ground_state, shown_observables
from becalm._trajectory import Source

_SECONDS = 2.0  # between writes, at least: what a user would not mind losing
_COST = 0.05  # the share of the run that writing may take


class Pace:
    """When to write."""

    def __init__(self, ranks: Communicator) -> None:
        self._ranks, self._due = ranks, time.monotonic() + _SECONDS

    def keep(self, write: Callable[[], None]) -> None:
        began = time.monotonic()
        if self._ranks.any(began >= self._due):
            write()
            now = time.monotonic()
            self._due = now + max(_SECONDS, (now - began) / _COST)


class Checkpoint:
    """An observer of a lone item. If the run is interrupted within it, the last step is kept."""

    def __init__(
        self, path: str | PathLike[str], job: Job, assembly: Assembly, origin: Origin
    ) -> None:
        self._ranks = origin.basis.backend.ranks
        self._path = writable_path(path, "checkpoint", self._ranks)
        self._job, self._assembly, self._origin = job, assembly, origin
        start, self._pace = assembly.start, Pace(self._ranks)
        self._signature = [] if start is None else overlaps(origin.basis, start)
        self._last: tuple[Run, Snapshot] | None = None

    def resume(self, run: Run) -> Snapshot | None:
        """Put the run where the file left it, and return its state, if it has taken a step."""
        if not self._ranks.any(self._path.exists()):
            return None
        finest, settings = self._assembly.hamiltonian, self._origin.settings
        state, resume = read_checkpoint(
            self._path, finest.basis.backend, lambda fit: levels_for(finest, settings, fit).bases
        )
        if cause := self._difference(state, resume):
            raise InputError(
                f"checkpoint {str(self._path)!r} belongs to another problem or call: its "
                f"{cause} differs. Delete it, or name another file."
            )
        if not state.iterations:
            return None
        search, levels = resume.search, levels_for(finest, settings, resume.search.fit)
        if resume.psi is not None:
            snapshot = Snapshot(resume.basis, resume.psi)
        else:
            # The grid that the run had reached may not be among ours: the levels depend on the
            # device and the number of ranks. Then a search begins anew, on the next finer one.
            if resume.basis.grid != finest.basis.grid:
                search = SearchState(search.searching, scale=search.scale, gaps=search.gaps)
            level = levels.top if resume.search.fit else levels.first_as_fine_as(resume.basis)
            whole = Snapshot(finest.basis, flat_psi(state))
            snapshot = Snapshot(levels[level].basis, carry(whole, levels[level]))
        run.restore(state.history, resume.schedule, search)
        self._last = run, snapshot
        return self._last[1]

    def _difference(self, state: GroundState, resume: Resume) -> str | None:
        if found := difference(self._job.problem, self._origin, state.problem, state._origin):
            return found
        mine, theirs = (describe_settings(each.settings) for each in (self._origin, state._origin))
        for key, value in mine.items():
            if key not in ("tol", "max_iterations") and value != theirs.get(key):
                return key
        same = len(resume.signature) == len(self._signature)
        return (
            None
            if same and host.allclose(resume.signature, self._signature, atol=1e-4)
            else "initial"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt and self._last and self._ranks.size == 1:
            with self._origin.basis.backend.running():
                self._write(*self._last)

    def __call__(self, run: Run, snapshot: Snapshot) -> bool:
        self._last = run, snapshot
        self._pace.keep(lambda: self._write(run, snapshot))
        return False

    def finish(self, state: GroundState, run: Run, outcome: Outcome) -> None:
        """A run that was cut short resumes from where it was, which may be a coarse grid."""
        elsewhere = self._last[1] if self._last and ends_the_run(outcome.stop)[0] else None
        if elsewhere and elsewhere.psi is outcome.point.x:
            elsewhere = None
        write_result(state, self._path, self._resume(run, elsewhere))

    def _write(self, run: Run, snapshot: Snapshot) -> None:
        finest, problem = self._assembly.hamiltonian, self._job.problem
        seen = self._assembly.with_offsets(
            observe(finest, evaluate(finest, carry(snapshot, finest)))
        )
        (observables,) = shown_observables(problem, finest.basis, seen)
        state = ground_state(problem, observables, self._origin, run.history(0))
        coarse = snapshot.basis.grid != finest.basis.grid
        write_result(state, self._path, self._resume(run, snapshot if coarse else None))

    def _resume(self, run: Run, elsewhere: Snapshot | None) -> Resume:
        """`elsewhere` is the state to go on from, if that is not the result's own."""
        basis, psi = elsewhere.whole() if elsewhere else (self._origin.basis, None)
        return Resume(basis, psi, run.schedules[0], run.searches[0], self._signature)


def difference(
    problem: Problem, origin: Origin | Source, stored: Problem, its_origin: Origin | Source
) -> str | None:
    """The name of an argument in which a problem differs from one that a file holds."""
    mine, theirs = describe_problem(problem), describe_problem(stored)
    for key in mine | theirs:
        if key not in ("potential", "units", "timed") and mine.get(key) != theirs.get(key):
            return key
    if not _same_potential(origin.basis, origin.potential, its_origin.potential):
        return "potential"
    for name, values in origin.fields.items():
        other = its_origin.fields.get(name)
        if other is None or not _same_potential(origin.basis, values, other):
            return name
    return None


def _same_potential(basis: Basis, ours: Array, theirs: Array) -> bool:
    """To within the round-off of another library's functions."""
    (ours, inside), (theirs, also_inside) = (without_walls(basis, v) for v in (ours, theirs))
    tolerance, scale = 100 * basis.backend.eps, basis.largest(abs, ours)
    excess = abs(ours - theirs) - tolerance * (abs(ours) + 1e-3 * scale)
    moved = abs(inside - also_inside)
    return bool(
        basis.backend.fetch(*(basis.largest(lambda v: v, v) for v in (excess, moved))).max() <= 0
    )


def overlaps(basis: Basis, start: Array) -> list[float]:
    """A few numbers that tell one start from another, on any backend and any number of ranks."""
    found = []
    for waves in (1.0, 4.3, 17.9):
        phase = sum(
            basis.along(axis, host.linspace(0, waves * (axis + 2), n))
            for axis, n in enumerate(basis.grid.shape)
        )
        probe = basis.spread(basis.xp.cos(phase + waves)) / math.sqrt(basis.volume)
        found += [basis.dot(probe, part) for part in parts(basis.backend.as_complex(start))]
    signature: list[float] = basis.backend.fetch(*found)[:, 0].tolist()
    return signature
