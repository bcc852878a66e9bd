"""The problem on a ladder of grids, and the climb from a coarse one to the user's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from becalm._backends import Array, positive
from becalm._model.grid import Grid
from becalm._model.sizing import fast_size
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.resample import resample
from becalm._operators.space import Space
from becalm._operators.tails import Spectra
from becalm._solvers.driver import Run, Snapshot, Stop, drive
from becalm._solvers.lbfgs import Descent

Shape = tuple[int, ...]

_FEWEST = {1: 256, 2: 32, 3: 24}  # points on an axis; below these, only overhead is left to save
_BEYOND_TRUNCATION = 0.003  # a coarse grid is solved to this fraction of its own error


class Ladder:
    """Level 0 is the coarsest, and `top` is the user's grid."""

    def __init__(self, finest: Hamiltonian, coarse: bool = True) -> None:
        self.finest = finest
        shape, ranks = finest.space.grid.shape, finest.space.backend.team.size
        self.shapes = [*coarser_shapes(shape, ranks)[::-1], shape] if coarse else [shape]
        self.top = len(self.shapes) - 1

    def __getitem__(self, level: int) -> Hamiltonian:
        return self.finest if level == self.top else coarsened(self.finest, self.shapes[level])

    def name(self, level: int) -> str:
        return "×".join(map(str, self.shapes[level]))

    def level_of(self, space: Space) -> int:
        return self.shapes.index(space.grid.shape)

    def first_to_hold(self, spectra: Spectra, residual: float) -> int:
        """The coarsest level on which a state would be no worse than it is."""
        holding = (n for n, shape in enumerate(self.shapes) if spectra.truncation(shape) < residual)
        return next(holding, self.top)


def coarser_shapes(shape: Shape, ranks: int) -> list[Shape]:
    """About 3/4, 1/2, 3/8, … of each axis, in sizes that transform quickly."""
    fewest = max(_FEWEST[len(shape)], 2 * ranks)
    shapes = [shape]
    for step in range(1, 80):
        fraction = (0.75 if step % 2 else 1.0) / 2 ** (step // 2)
        wanted = [min(n, max(n * fraction, fewest)) for n in shape]
        smaller = tuple(
            n if size == n else min(n, fast_size(0.93 * size))
            for n, size in zip(shape, wanted, strict=True)
        )
        if math.prod(smaller) <= (0.6 if len(shape) == 1 else 0.7) * math.prod(shapes[-1]):
            shapes.append(smaller)
        if max(wanted) <= fewest:
            break
    return shapes[1:]


def coarsened(finest: Hamiltonian, shape: Sequence[int]) -> Hamiltonian:
    source, problem = finest.space, finest.problem
    grid = Grid(source.grid.box, tuple(shape), source.grid.boundary)
    target = Space(grid, source.backend, source.components)
    potential = resample(finest.potential, source, target, spectral=False)
    # Polynomials overshoot at a hard step, which must not dig a well. A smooth trap can dip
    # between its points, but not by this much if the grid resolves it.
    lowest = -finest.depth - 0.05 / max(source.grid.spacing) ** 2
    excess = target.field(lambda v: v + positive(lowest - v), potential)
    return Hamiltonian(problem.replace(grid=grid), source.backend, excess)


def carry(state: Snapshot, hamiltonian: Hamiltonian) -> Array:
    """A state on the Hamiltonian's grid, and on its sphere."""
    if state.space.grid == hamiltonian.space.grid:
        return state.psi
    return hamiltonian.sphere.normalise(resample(state.psi, state.space, hamiltonian.space))


class Settled(NamedTuple):
    stop: Stop
    truncation: float


def settle(descent: Descent, run: Run, until: int, floor: float) -> Settled:
    """Descend on a coarse grid as far as its own error makes it worth while, or to `floor`."""
    aim = max(0.01 * descent.residual, floor)
    while True:
        descent.aim_for(aim)
        stop = drive(descent, run, until)
        truncation = Spectra(descent.space, descent.psi).truncation()
        wanted = max(_BEYOND_TRUNCATION * truncation, floor)
        if stop.ends_the_run or aim < descent.residual or descent.residual <= 2 * wanted:
            return Settled(stop, truncation)
        aim = wanted


def climb(
    ladder: Ladder, state: Snapshot, level: int, run: Run, until: int, tolerance: float | None,
    depth: int | None, stop: Stop,
) -> tuple[Descent, Stop]:
    """Descend on each level from this one up, leaving out those that have nothing to add."""
    floor = 0.3 * (tolerance or 1e-8)
    while True:
        level = ladder.top if stop.ends_the_run else level
        hamiltonian = ladder[level]
        run.activity = f"grid {ladder.name(level)}"
        descent = Descent(hamiltonian, carry(state, hamiltonian), depth)
        del state
        if level == ladder.top:
            break
        stop, truncation = settle(descent, run, until, floor)
        resolved = truncation < 10 * max(floor, descent.residual)
        level = ladder.top if resolved else level + 1
        state = Snapshot(descent.space, descent.psi)
        del descent
    descent.certify(tolerance)
    if not stop.ends_the_run:
        stop = drive(descent, run, until)
    descent.refresh()
    return descent, stop
