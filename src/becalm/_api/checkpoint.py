"""A result file that a solve keeps up to date, and resumes from."""

import math
import time
from os import PathLike
from typing import Self

from becalm._api.binding import Bound
from becalm._backends import host, parts
from becalm._errors import InputError
from becalm._files.description import describe_problem, describe_settings
from becalm._files.paths import writable_path
from becalm._files.results import Resume, read_checkpoint, write_result
from becalm._model.problem import Problem
from becalm._operators.landscape import evaluate
from becalm._operators.observables import observe
from becalm._solvers.driver import Run, Snapshot, Stop
from becalm._solvers.history import History
from becalm._solvers.levels import carry
from becalm._solvers.result import GroundState, Origin, flat_psi, ground_state

_SECONDS = 2.0
_COST = 0.05  # the share of the run that writing may take


class Checkpoint:
    """An observer. If the run is interrupted within it, the last iteration is kept too."""

    def __init__(
        self, path: str | PathLike[str], problem: Problem, bound: Bound, origin: Origin
    ) -> None:
        self._ranks = origin.basis.backend.ranks
        self._path = writable_path(path, "checkpoint", self._ranks)
        self._problem, self._finest, self._origin = problem, bound.hamiltonian, origin
        self._signature = _signature(bound)
        self._due = time.monotonic() + _SECONDS
        self._last: tuple[Run, Snapshot] | None = None

    def resume(self) -> tuple[Run, Snapshot | None]:
        if not self._ranks.any(self._path.exists()):
            return Run(), None
        state, resume = read_checkpoint(self._path, self._origin.basis.backend)
        if difference := self._difference(state, resume):
            raise InputError(
                f"checkpoint {str(self._path)!r} belongs to another problem or call: its "
                f"{difference} differs. Delete it, or name another file."
            )
        run = Run(records=state.history._records(), bookmark=resume.bookmark)
        self._last = run, resume.snapshot
        return run, resume.snapshot

    def _difference(self, state: GroundState, resume: Resume) -> str | None:
        mine = describe_problem(self._finest.problem) | describe_settings(self._origin.settings)
        theirs = describe_problem(state.problem) | describe_settings(state._origin.settings)
        free = {"tol", "max_iterations", "potential", "units"}
        for key in (key for key in mine if key not in free and mine[key] != theirs[key]):
            return key
        basis, ours, stored = self._origin.basis, self._origin.potential, state._origin.potential
        tolerance = 100 * basis.backend.eps
        scale = basis.largest(abs, ours)
        excess = basis.largest(
            lambda a, b: abs(a - b) - tolerance * (abs(a) + 1e-3 * scale), ours, stored
        )
        if basis.backend.fetch(excess)[0] > 0:
            return "potential"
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
        began = time.monotonic()
        if self._ranks.any(began >= self._due):
            self._write(run, snapshot)
            now = time.monotonic()
            self._due = now + max(_SECONDS, (now - began) / _COST)
        return False

    def finish(self, state: GroundState, run: Run, stop: Stop) -> None:
        """A run that was cut short resumes from where it was, which may be a coarse grid."""
        snapshot = Snapshot(self._origin.basis, flat_psi(state))
        if stop.ends_the_run and self._last:
            snapshot = self._last[1]
        write_result(state, self._path, Resume(snapshot, run.bookmark, self._signature))

    def _write(self, run: Run, snapshot: Snapshot) -> None:
        point = evaluate(self._finest, carry(snapshot, self._finest))
        seen, history = observe(self._finest, point), History._of(run.records)
        state = ground_state(self._problem, point.psi, seen, self._origin, history)
        write_result(state, self._path, Resume(snapshot, run.bookmark, self._signature))


def _signature(bound: Bound) -> list[float]:
    """A few overlaps that tell one start from another, on any backend and any number of ranks."""
    if bound.start is None:
        return []
    basis = bound.hamiltonian.basis
    overlaps = []
    for waves in (1.0, 4.3, 17.9):
        phase = sum(
            basis.along(axis, host.linspace(0, waves * (axis + 2), n))
            for axis, n in enumerate(basis.grid.shape)
        )
        probe = basis.spread(basis.xp.cos(phase + waves)) / math.sqrt(basis.cell * basis.points)
        overlaps += [
            basis.dot(probe, part) for part in parts(basis.backend.as_complex(bound.start))
        ]
    return basis.backend.fetch(*overlaps)
