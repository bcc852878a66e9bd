"""The one loop that drives every iteration."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

from becalm._backends import Array, host
from becalm._backends.batch import Batched, merge, take

_LONGEST_WAIT = 1000  # records, which bounds the memory that they take


class Stop:
    """Why an item stopped. Plain integers, since host vectors hold them."""

    NOT_YET, CONVERGED, ROUND_OFF, STALLED, CAP, OBSERVER = range(6)


def ends_the_run(stops: Array) -> Array:
    """Whether the user allows no more iterations, so that no later stage may run either."""
    return stops >= Stop.CAP


class Record(NamedTuple):
    """What an iteration measured: host vectors, or one number for all items."""

    value: Array = math.nan
    relaxed_value: Array = math.nan
    tau: Array = math.nan
    step_size: Array = math.nan
    residual: Array = math.nan


class Stepper(Protocol):
    """The state of an iteration, for the items that are still going."""

    @property
    def x(self) -> Array: ...

    @property
    def record(self) -> Record: ...

    @property
    def outcome(self) -> Any:
        """What an item takes with it when it stops."""

    def verdict(self) -> Array:
        """A `Stop` for each item."""

    def advance(self) -> None: ...

    def keep(self, items: Array) -> None: ...


class Tally:
    """The iterations of each item. They are added up only when asked for, as a step is cheap."""

    def __init__(self, size: int) -> None:
        self._counts, self._items = host.zeros(size, int), None
        self._waiting: list[tuple[Array, ...]] = []

    @property
    def counts(self) -> Array:
        self.settle()
        return self._counts

    def add(self, items: Array, entry: tuple[Array, ...]) -> None:
        if items is not self._items or len(self._waiting) == _LONGEST_WAIT:
            self.settle()
            self._items = items
        self._waiting.append(entry)

    def settle(self) -> None:
        if waiting := self._waiting:
            self._waiting = []
            self._enter(self._items, waiting)

    def _enter(self, items: Array, entries: Sequence[tuple[Array, ...]]) -> None:
        self._counts[items] += len(entries)


class Monitor(Batched):
    """Counts the iterations of each item. A subclass may also keep them, and ask items to stop."""

    def __init__(self, size: int) -> None:
        self._tally, self.items = Tally(size), host.arange(size)

    @property
    def iterations(self) -> Array:
        return self._tally.counts[self.items]

    def take(self, items: Array) -> Self:
        """Some items, in rising order."""
        return self if len(items) == len(self.items) else super().take(items)

    def note(self, record: Record, x: Callable[[], Array]) -> Array | None:
        """Count an iteration. The result says which items are to stop, if any are."""
        self._tally.add(self.items, record)
        return None


def drive(stepper: Stepper, monitor: Monitor, until: Array) -> tuple[Any, Array]:
    """Advance each item until it has a reason to stop, or has reached iteration `until`.

    An item that stops leaves the batch, so it costs nothing more and is not moved by the others.
    Returns the stepper's outcome and the `Stop`, for every item.
    """
    allowed = until - monitor.iterations
    items = host.arange(len(allowed))
    finished: list[tuple[Array, tuple[Any, Array]]] = []
    steps, first_cap, interrupted = 0, allowed.min(), None
    while True:
        stops = stepper.verdict()
        if steps >= first_cap:
            stops = host.where((stops == Stop.NOT_YET) & (steps >= allowed), Stop.CAP, stops)
        if interrupted is not None:
            stops = host.where(interrupted, Stop.OBSERVER, stops)
        (done,) = stops.nonzero()
        if len(done):
            if len(done) == len(items):
                return merge([*finished, (items, (stepper.outcome, stops))])
            finished.append((items[done], take((stepper.outcome, stops), done)))
            (going,) = (stops == Stop.NOT_YET).nonzero()
            stepper.keep(going)
            items, allowed, monitor = take((items, allowed, monitor), going)
        stepper.advance()
        steps += 1
        interrupted = monitor.note(stepper.record, lambda: stepper.x)
