"""The one loop that drives every method, and what its observers see."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._operators.landscape import Point
from becalm._solvers.history import Record


class Stop(Enum):
    CONVERGED = "converged"
    CAP = "cap"
    ROUND_OFF = "round-off"
    STALLED = "stalled"
    OBSERVER = "observer"

    @property
    def ends_the_run(self) -> bool:
        return self in (Stop.CAP, Stop.OBSERVER)


class Outcome(NamedTuple):
    point: Point
    stop: Stop
    measure: str  # what the stopping rule measured, in words
    doubt: str | None = None  # why the state may not be a minimum, even if that rule was met


class Stepper(Protocol):
    """The state of an iteration."""

    @property
    def basis(self) -> Basis: ...

    @property
    def psi(self) -> Array: ...

    @property
    def record(self) -> Record: ...

    def verdict(self) -> Stop | None:
        """Why to stop here, if there is a reason."""

    def advance(self) -> None: ...


class Minimum(NamedTuple):
    """What tells one local minimum from another, on the grid of a search."""

    energy: float
    angular_momentum: float
    error: float  # in the energy, from the grid


class Candidate(NamedTuple):
    minimum: Minimum
    psi: Array


@dataclass
class Bookmark:
    """How far a solve has come. With the current state, it is enough to resume from."""

    stage: int = 0  # of the τ schedule
    stage_began: int = 0  # at this iteration
    searching: bool = False  # the search is yet to be completed
    starts_done: int = 0
    confirmations: int = 0  # fresh starts that ended in the best minimum
    challenges: int = 0  # moves tried since that minimum became the best
    scale: float = 0.0  # the shaping energy, once scouting has found a grid that resolves the state
    candidates: list[Candidate] = field(default_factory=list)  # the best first
    minima: list[Minimum] = field(default_factory=list)  # as met on the search's grid
    gaps: list[float] = field(default_factory=list)  # of the others above the winner, once known


class Snapshot(NamedTuple):
    """A state on whichever grid the solve has reached."""

    basis: Basis
    psi: Array


@dataclass
class Run:
    """What outlasts the stages of a solve. An observer stops it by returning True."""

    observers: list[Callable[["Run", Snapshot], bool]] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    bookmark: Bookmark = field(default_factory=Bookmark)
    activity: str = ""

    @property
    def iterations(self) -> int:
        return len(self.records)

    def note(self, record: Record, state: Callable[[], Snapshot]) -> bool:
        """Count an iteration, and tell whether an observer wants to stop."""
        self.records.append(record)
        if not self.observers:
            return False
        snapshot = state()
        wishes = [observe(self, snapshot) for observe in self.observers]
        return snapshot.basis.backend.ranks.any(any(wishes))


def drive(stepper: Stepper, run: Run, until: int) -> Stop:
    """Advance until there is a reason to stop, or the run has reached iteration `until`."""
    while (stop := stepper.verdict()) is None:
        if run.iterations >= until:
            return Stop.CAP
        stepper.advance()
        if run.note(stepper.record, lambda: Snapshot(stepper.basis, stepper.psi)):
            return Stop.OBSERVER
    return stop
