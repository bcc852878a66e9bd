"""The problem on a ladder of grids, and the climb from a coarse one to the user's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from becalm._backends import Array, positive
from becalm._basis.basis import Basis
from becalm._basis.resample import resample
from becalm._basis.tails import Spectra
from becalm._model.grid import Grid, fast_size
from becalm._operators.hamiltonian import Hamiltonian
from becalm._solvers.driver import Run, Snapshot, Stop
from becalm._solvers.lbfgs import Descent
from becalm._solvers.newton import descend

Shape = tuple[int, ...]

_FEWEST = {1: 256, 2: 32, 3: 24}  # points on an axis; below these, only overhead is left to save
_BEYOND_TRUNCATION = 0.02  # a coarse grid is solved to this fraction of its own error


class Ladder:
    """Level 0 is the coarsest, and `top` is the user's grid."""

    def __init__(self, finest: Hamiltonian, coarse: bool = True) -> None:
        self.finest = finest
        shape, rank_count = finest.basis.grid.shape, finest.basis.backend.ranks.size
        self.shapes = [*coarser_shapes(shape, rank_count)[::-1], shape] if coarse else [shape]
        self.top = len(self.shapes) - 1
        self._latest = self.top, finest

    def __getitem__(self, level: int) -> Hamiltonian:
        if self._latest[0] != level:  # only one is kept, to spare memory
            finest, shape = self.finest, self.shapes[level]
            self._latest = level, finest if level == self.top else coarsened(finest, shape)
        return self._latest[1]

    def name(self, level: int) -> str:
        return "×".join(map(str, self.shapes[level]))

    def next_worth_solving(self, level: int) -> int:
        """Setting up a small grid costs more than it saves, unless it is a good step finer."""
        points = [math.prod(shape) for shape in self.shapes]
        least = min(3 * points[level], 2**15)
        return next((n for n in range(level + 1, self.top) if points[n] > least), self.top)

    def level_of(self, basis: Basis) -> int:
        return self.shapes.index(basis.grid.shape)


def coarser_shapes(shape: Shape, rank_count: int) -> list[Shape]:
    """About 3/4, 1/2, 3/8, … of each axis, in sizes that transform quickly."""
    fewest = max(_FEWEST[len(shape)], 2 * rank_count)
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
    source, problem = finest.basis, finest.problem
    grid = Grid(source.grid.box, tuple(shape), source.grid.boundary)
    target = Basis(grid, source.backend, source.components)
    potential = resample(finest.potential, source, target, spectral=False)
    # Polynomials overshoot at a hard step, which must not dig a well. A smooth trap can dip
    # between its points, but not by this much if the grid resolves it.
    lowest = finest.potential_range[0] - 0.05 / max(source.grid.spacing) ** 2
    raised = target.field(lambda v: v + positive(lowest - v), potential)
    return Hamiltonian(problem.replace(grid=grid), source.backend, raised)


def carry(state: Snapshot, hamiltonian: Hamiltonian) -> Array:
    """A state on the Hamiltonian's grid, and on its sphere."""
    if state.basis.grid == hamiltonian.basis.grid:
        return state.psi
    return hamiltonian.sphere.normalise(resample(state.psi, state.basis, hamiltonian.basis))


class Reached(NamedTuple):
    descent: Descent
    stop: Stop


class Climber(NamedTuple):
    ladder: Ladder
    run: Run
    until: int
    tolerance: float | None
    depth: int | None

    def entry_level(self, psi: Array) -> int:
        """The coarsest level on which a state from the user's grid would be no worse than it is."""
        ladder = self.ladder
        if not ladder.top:
            return 0
        given = Descent(ladder.finest, psi)
        given.certify(self.tolerance)
        if given.residual <= given.tolerance:
            return ladder.top
        spectra = Spectra(given.basis, psi)
        errors = map(spectra.truncation, ladder.shapes)
        return next((n for n, error in enumerate(errors) if error < given.residual), ladder.top)

    def climb(
        self, state: Snapshot, level: int | None = None, stop: Stop = Stop.CONVERGED
    ) -> Reached:
        """Descend on each level up from this one, or the state's own, that has something to add.

        If the run has been stopped, the state is only carried to the user's grid.
        """
        ladder, floor = self.ladder, 0.5 * (self.tolerance or 1e-8)
        level = ladder.level_of(state.basis) if level is None else level
        near = False
        while True:
            level = ladder.top if stop.ends_the_run else level
            self.run.activity = f"grid {ladder.name(level)}"
            descent = Descent(ladder[level], carry(state, ladder[level]), self.depth)
            del state
            if level == ladder.top:
                break
            stop, truncation = self._settle(descent, floor, near)
            resolved = truncation < 10 * max(floor, descent.residual)
            level = ladder.top if resolved else ladder.next_worth_solving(level)
            state, near = Snapshot(descent.basis, descent.psi), True
            del descent
        descent.certify(self.tolerance)
        if not stop.ends_the_run:
            stop = descend(descent, self.run, self.until, near)
        descent.refresh()
        return Reached(descent, stop)

    def _settle(self, descent: Descent, floor: float, near: bool) -> tuple[Stop, float]:
        """Descend on a coarse grid as far as its own error, also returned, makes worth while."""
        aim = (1e-3 if near else 1e-2) * descent.residual  # until the error can be measured
        aim = aim if aim > 10 * floor else floor
        while True:
            descent.aim_for(aim)
            stop = descend(descent, self.run, self.until, near)
            truncation = Spectra(descent.basis, descent.psi).truncation()
            wanted = max(_BEYOND_TRUNCATION * truncation, floor)
            if stop.ends_the_run or aim < descent.residual or descent.residual <= 2 * wanted:
                return stop, truncation
            aim = wanted
