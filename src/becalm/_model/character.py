"""What kind of landscape a problem has, which decides how much searching it needs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from becalm._model.problem import Problem
from becalm._model.terms import LocalTerm, PairTerm


class Character(NamedTuple):
    rotating: bool
    attractive: bool  # the gas can gain energy by clumping
    immiscible: bool  # its components can gain energy by parting

    @property
    def convex(self) -> bool:
        """Whether the energy is convex in the densities, so that it has just one minimum."""
        return not any(self)


@lru_cache(maxsize=4)
def character_of(problem: Problem) -> Character:
    """For a problem whose parameters are plain numbers."""
    softest = sum(min(t.bounds()[0], 0.0) for t in problem.terms if isinstance(t, PairTerm))
    beta = np.atleast_2d(problem.beta) + softest
    without_repulsion = np.where(np.eye(len(beta), dtype=bool), beta, np.minimum(beta, 0))
    concave = any(not term.convex for term in problem.terms if isinstance(term, LocalTerm))
    attractive = concave or _indefinite(without_repulsion)
    return Character(problem.omega != 0, attractive, len(beta) > 1 and _indefinite(beta))


def _indefinite(matrix: np.ndarray) -> bool:
    least = matrix[0, 0] if len(matrix) == 1 else np.linalg.eigvalsh(matrix)[0]
    return bool(least < -1e-14 * abs(matrix).max())
