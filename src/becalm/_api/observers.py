"""The user's callback and the progress display, as observers of a run."""

import math
import shutil
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from becalm._backends import Array
from becalm._model.problem import Problem
from becalm._operators.hamiltonian import Hamiltonian
from becalm._solvers.driver import Run, Snapshot
from becalm._solvers.levels import carry
from becalm._solvers.result import as_shown
from becalm._solvers.route import Settings


@dataclass(frozen=True)
class Step:
    """What a callback sees of one iteration."""

    iteration: int
    tau: float | None
    energy: float
    residual: float
    _state: Callable[[], Array] = field(repr=False)

    @cached_property
    def psi(self) -> Array:
        """The state on the user's grid, which is interpolated only if it is asked for."""
        return self._state()


def calling(
    callback: Callable[[Step], Any], problem: Problem, finest: Hamiltonian, complex_start: bool
) -> Callable[[Run, Snapshot], bool]:
    def observe(run: Run, snapshot: Snapshot) -> bool:
        def state() -> Array:
            psi = carry(snapshot, finest)
            psi = finest.basis.backend.as_complex(psi) if complex_start else psi
            return as_shown(problem, finest.basis, 1 * psi)  # a copy, which the user may change

        record = run.records[-1]
        tau = None if math.isnan(record.tau) else record.tau
        return bool(callback(Step(run.iterations, tau, record.energy, record.residual, state)))

    return observe


class Progress:
    """One line on standard error, rewritten in place, which terminals and notebooks both allow."""

    def __init__(self, settings: Settings, eager: bool) -> None:
        self._tolerance = settings.tol
        self._began = time.monotonic()
        self._due = self._began + (0.0 if eager else 0.5)
        self._in_place = self.is_wanted(None) or "ipykernel" in sys.modules
        self._width = 0

    @staticmethod
    def is_wanted(choice: bool | None) -> bool:
        return sys.stderr is not None and sys.stderr.isatty() if choice is None else choice

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width and self._in_place:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)

    def __call__(self, run: Run, snapshot: Snapshot) -> bool:
        if (now := time.monotonic()) < self._due:
            return False
        self._due = now + (0.1 if self._in_place else 5.0)
        record = run.records[-1]
        if math.isnan(record.tau):
            single = snapshot.basis.backend.precision == "float32"
            goal = (
                f"{self._tolerance or 1e-8:.0e}" if self._tolerance or not single else "round-off"
            )
            left = (
                "" if math.isnan(record.residual) else f"  residual {record.residual:.1e} → {goal}"
            )
            measures = f"energy {record.energy:.10g}{left}"
        else:
            goal = f"{self._tolerance or 1e-7:.0e}"
            measures = (
                f"relaxed energy {record.relaxed_energy:.10g}  step {record.step_size:.1e} → {goal}"
            )
        line = f"{run.activity}  {measures}  #{run.iterations}  {now - self._began:.0f} s"
        if self._in_place:
            line = line[: shutil.get_terminal_size((120, 1)).columns - 1]
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
        self._width = len(line)
        return False
