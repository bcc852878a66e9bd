"""A first guess at the shape of the cloud, from the trap and the interactions alone."""

from functools import cached_property

from becalm._backends import Array, Pass, abs2, positive
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.observables import extent
from becalm._solvers.driver import Run, drive
from becalm._solvers.lbfgs import Descent
from becalm._solvers.wells import signs


class Cloud:
    """A real, normalised state with no nodes."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._basis = hamiltonian.basis
        self.psi = signs(hamiltonian) * _trapped(hamiltonian)
        character = character_of(hamiltonian.problem)
        if character.rotating and not character.attractive:
            # A gas in rigid rotation is shaped like one at rest in W.
            problem, backend = hamiltonian.problem.replace(omega=0.0), self._basis.backend
            descent = Descent(Hamiltonian(problem, backend, hamiltonian.effective_trap()), self.psi)
            descent.aim_for(1e-3 * descent.residual)
            drive(descent, Run(), until=20)
            self.psi = descent.psi

    @cached_property
    def _extent(self) -> list[Array]:
        return self._basis.backend.fetch_each(extent(self._basis, abs2(self.psi)))

    @property
    def centre(self) -> Array:
        return self._extent[0]

    @property
    def widths(self) -> Array:
        return self._extent[1]

    def scaled(self, axis: int) -> Array:
        """A coordinate from the centre, in units of the width."""
        grid = self._basis.grid
        width = max(self.widths[axis], grid.spacing[axis])
        return self._basis.along(int(axis), (grid.axes[axis] - self.centre[axis]) / width)


def _trapped(hamiltonian: Hamiltonian) -> Array:
    """A profile that falls as the trap rises, as wide as pressure and kinetic energy make it."""
    basis, interactions = hamiltonian.basis, hamiltonian.interactions
    backend, dimensions = basis.backend, basis.grid.ndim
    trap = hamiltonian.effective_trap()
    rows = [trap[n : n + 1, :] for n in range(trap.shape[0])]
    heights = [row + basis.largest(lambda v: -v, row) for row in rows]
    height = heights[0] if len(heights) == 1 else basis.xp.concat(heights)
    shares = basis.column([1 / basis.components] * basis.components)
    depth = backend.asarray([[1.0]])  # how far up the trap the gas reaches
    for _ in range(6):

        def weight(height: Array, depth: Array = depth) -> Pass:
            return Pass(dots=[(_profile(height / depth) ** 2, None)])

        volume = basis.map(weight, height).sums[0][:, None]
        pressure = positive(interactions.potential(shares / volume))
        # In a harmonic trap the wanted depth falls as 1/depth, so this mean settles at once.
        depth = (depth * (pressure + 2 * volume ** (-2 / dimensions))) ** 0.5
    psi = basis.field(lambda height: _profile(height / depth), height)
    return hamiltonian.sphere.normalise(psi)


def _profile(height: Array) -> Array:
    """Much as Thomas–Fermi near 0, with a tail that reaches every well. The cap averts overflow."""
    height = height / (1 + 1e-3 * height)
    square = height * height
    return 1 / (1 + 0.5 * height + square * square)
