"""The user's callback and the progress display, as observers of a run."""

import math
import shutil
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

from becalm._algorithms.driver import Record
from becalm._backends import Array, host
from becalm._backends.batch import take
from becalm._errors import InputTypeError
from becalm._ground.grids.levels import carry
from becalm._ground.run import Run, Snapshot
from becalm._model.checks import shown
from becalm._operators.hamiltonian import Hamiltonian
from becalm._problem import Problem
from becalm._result import shown_fields


def require_observers(callback: object, progress: object) -> None:
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function of one step, got {shown(callback)}")
    if progress not in (None, True, False):
        raise InputTypeError(f"progress must be True, False or None, got {shown(progress)}")


@dataclass(frozen=True)
class Step:
    """What a callback sees of one iteration of one problem, whose place in a list is `item`."""

    iteration: int
    tau: float | None
    energy: float
    residual: float
    item: int
    _state: Callable[[], Array] = field(repr=False)

    @cached_property
    def psi(self) -> Array:
        """The state on the user's grid, which is interpolated only if it is asked for."""
        return self._state()


class Callback:
    """The user's function, as an observer. `places` has each item's place in the user's list.

    In a batch, an error that it raises stops that item alone, and is kept in `errors`.
    """

    def __init__(
        self,
        function: Callable[[Step], Any],
        problem: Problem,
        finest: Hamiltonian,
        complex_start: bool,
        places: Array,
    ) -> None:
        self._function, self._problem, self._finest = function, problem, finest
        self._complex_start, self._places = complex_start, places.tolist()
        self.errors: dict[int, Exception] = {}

    def __call__(self, run: Run, snapshot: Snapshot) -> Array:
        wishes, last = [], run.last_record()
        columns = run.items, run.iterations, last.tau, last.value, last.residual
        for index, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            item, iteration, tau, energy, residual = row
            tau, psi = None if math.isnan(tau) else tau, partial(self._state, snapshot, index, item)
            wishes.append(
                self._ask(item, Step(iteration, tau, energy, residual, self._places[item], psi))
            )
        return wishes

    def _ask(self, item: int, step: Step) -> bool:
        try:
            return bool(self._function(step))
        except Exception as error:
            if len(self._places) == 1 or self._finest.basis.backend.ranks.size > 1:
                raise
            self.errors[item] = error
            return True

    def _state(self, snapshot: Snapshot, index: int, item: int) -> Array:
        basis = self._finest.basis
        with basis.backend.running():  # a step may be asked for its state after the solve
            psi = carry(take(snapshot, host.array([index])), self._finest.take(host.array([item])))
            psi = basis.backend.as_complex(psi) if self._complex_start else psi
            return shown_fields(self._problem, basis, 1 * psi)[0]  # a copy, which the user may keep


class Progress:
    """One line on standard error, rewritten in place, which terminals and notebooks both allow."""

    def __init__(self, eager: bool) -> None:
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

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def __call__(self, run: Run, snapshot: Snapshot) -> bool:
        if not self.is_due():
            return False
        record, iterations = Record(*(column[0] for column in run.last_record())), run.iterations
        goal = f" → {run.goal:.0e}" if run.goal else ""
        if not math.isnan(record.tau):
            measures = (
                f"relaxed energy {record.relaxed_value:.10g}  step {record.step_size:.1e}{goal}"
            )
        else:
            measures = f"energy {record.value:.10g}"
            measures += (
                "" if math.isnan(record.residual) else f"  residual {record.residual:.1e}{goal}"
            )
        others = f"  and {len(iterations) - 1} more" * (len(iterations) > 1)
        self.show(f"{run.activity}  {measures}  #{iterations[0]}{others}")
        return False

    def show(self, text: str) -> None:
        now = time.monotonic()
        self._due = now + (0.1 if self._in_place else 5.0)
        line = f"{text}  {now - self._began:.0f} s"
        if self._in_place:
            line = line[: shutil.get_terminal_size((120, 1)).columns - 1]
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
        self._width = len(line)
