"""What a method reached, and the words for why it fell short."""

from typing import NamedTuple

from becalm._algorithms.driver import Stop
from becalm._algorithms.objective import Point
from becalm._backends import Array
from becalm._ground.run import Run

_REMEDIES = {
    Stop.CAP: "it reached max_iterations. Raise that, or pass this result as initial to go on.",
    Stop.OBSERVER: "it was asked to stop. Pass this result as initial to go on.",
    Stop.ROUND_OFF: "it reached the round-off floor of {precision}. Raise tol to above that.",
    Stop.STALLED: "it stalled. Look for structure that the grid cannot resolve, or raise tol.",
}


class Outcome(NamedTuple):
    point: Point
    stop: Array
    doubts: dict[int, list[str]]  # for each item that has not converged, why not

    def other_cause(self, item: int) -> list[str]:
        """A doubt about the method itself, which could also explain a lost state."""
        return self.doubts.get(item, [])[: None if self.stop[item] == Stop.CONVERGED else -1]


def shortfall(run: Run, item: int, stop: int, measure: str) -> str:
    """`measure` is what the stopping rule measured, in words."""
    reason = _REMEDIES[stop].format(precision=run.basis.backend.precision)
    return f"not converged after {run.iterations[item]} iterations ({measure}): {reason}"
