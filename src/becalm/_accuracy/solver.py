"""What this package needs of the interface above it."""

from typing import Any, Protocol

from becalm._accuracy.view import StateView
from becalm._backends.ranks.communicator import Communicator
from becalm._problem import Problem
from becalm._result import GroundState


class Solver(Protocol):
    ranks: Communicator

    def solve(
        self,
        problem: Problem,
        initial: Any,
        *,
        tol: float | None = None,
        max_iterations: int | None = None,
        starts: int | None = None,
    ) -> GroundState:
        """As `becalm.solve`, but issuing no warning. An option that is None is the user's."""

    def aside(self) -> "Solver":
        """One for solves that do not lead to the user's answer: unwatched, and by default."""

    def view(self, state: GroundState) -> StateView: ...

    def fits(self, problem: Problem) -> bool:
        """Whether there is memory to solve it."""
