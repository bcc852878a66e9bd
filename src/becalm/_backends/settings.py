"""A process-wide library setting, borrowed for as long as any solve is running."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class BorrowedSetting:
    """The first solve to start changes the setting, and the last to end restores it.

    Plain nesting would leave it changed when solves in different threads overlap.
    """

    def __init__(self, change: Callable[[int], Callable[[], object]]) -> None:
        self._change = change
        self._restore: Callable[[], object] = lambda: None
        self._users = 0
        self._lock = threading.Lock()

    @contextmanager
    def set_to(self, value: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore = self._change(value)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore()
