"""Those arguments of `evolve` that decide the motion."""

from typing import NamedTuple


class Options(NamedTuple):
    tol: float
    dt: float | None
    damping: float
