"""Preconditioned L-BFGS on the sphere.

Each step goes to the minimum of the energy's quadratic model along the direction, within a trust
radius. It is found from slope and curvature, which stay accurate long after differences of the
energy have drowned in round-off.
"""

import math

from becalm._backends import Array, is_complex
from becalm._basis.basis import Basis
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.landscape import Line, Point, evaluate, retract, survey
from becalm._operators.preconditioner import Preconditioner
from becalm._solvers.driver import Stop
from becalm._solvers.history import Record
from becalm._solvers.memory import Memory

_LONGEST_STEP = 0.5
_LONGEST_ATTRACTIVE_STEP = 0.1  # a longer one could leap the barrier that holds off collapse
_STALE_AFTER = 0.1  # the distance over which a preconditioner stays good
_PATIENCE, _PATIENCE_AT_ROUND_OFF = 2000, 40


def default_depth(basis: Basis, complex_state: bool) -> int:
    """Soft vortex modes repay a long memory only on a small grid, and a large one has no room."""
    numbers = basis.points * basis.components * (1 + complex_state)
    wanted = (30 if numbers <= 2**14 else 2) if complex_state else 4
    return max(1, min(wanted, 2**21 // numbers))


def default_tolerance(basis: Basis, mu: float) -> float:
    """1e-8; or in single precision, a safe multiple of the residual that rounding ψ leaves."""
    if basis.backend.precision == "float64":
        return 1e-8
    return 4 * basis.backend.eps * (basis.highest_kinetic + 10 * abs(mu))


class Descent:
    """A stepper. It stops at a residual of `aim`, or of `tolerance` if it is to `certify`."""

    def __init__(self, hamiltonian: Hamiltonian, psi: Array, depth: int | None = None) -> None:
        self.hamiltonian, self.basis = hamiltonian, hamiltonian.basis
        self._memory = Memory(
            self.basis.backend, depth or default_depth(self.basis, is_complex(psi))
        )
        attractive = character_of(hamiltonian.problem).attractive
        self._radius = self._longest = _LONGEST_ATTRACTIVE_STEP if attractive else _LONGEST_STEP
        self._travelled = math.inf
        self.aim, self.tolerance = 0.0, math.inf
        self._best_certified, self._step = math.inf, math.nan
        self._lowest_residual, self._idle = math.inf, 0
        self._land(psi)

    @property
    def psi(self) -> Array:
        return self.point.psi

    @property
    def record(self) -> Record:
        points = self.basis.points
        return Record(self.energy, step_size=self._step, residual=self.residual, points=points)

    @property
    def noise(self) -> float:
        """The size of round-off in the energy, and in the smooth part of the gradient."""
        return self.basis.backend.eps * (abs(self.energy) + abs(self.mu) + 1e-3)

    def aim_for(self, residual: float) -> None:
        """Stop at this residual, as the recurrence for Lψ gives it."""
        self.aim, self.tolerance = residual, math.inf

    def certify(self, tolerance: float | None) -> None:
        """Stop at this residual, computed afresh from ψ."""
        self.tolerance = tolerance or default_tolerance(self.basis, self.mu)
        # In single precision the residual hides errors in long waves, so go as far as can be.
        exact = tolerance or self.basis.backend.precision == "float64"
        self.aim = self.tolerance if exact else 0.0

    def verdict(self) -> Stop | None:
        floor = 8 * self.noise
        at_floor = self._lowest_residual < 10 * floor
        stuck = self._idle > (_PATIENCE_AT_ROUND_OFF if at_floor else _PATIENCE)
        if self.residual > max(self.aim, floor) and not stuck:
            return None
        if self.tolerance < math.inf:
            self.refresh()
        if self.residual <= self.tolerance:
            return Stop.CONVERGED
        if stuck and not at_floor:
            return Stop.STALLED
        if self.residual > 0.7 * self._best_certified:
            return Stop.ROUND_OFF
        self._best_certified = self.residual
        self.aim = min(self.aim, self.tolerance / 4)  # leaves room for the round-off that was seen
        return None

    def refresh(self) -> None:
        """Clear the round-off that the recurrence has gathered."""
        if not self._fresh:
            self._restart(self.point.psi)

    def _restart(self, psi: Array) -> None:
        del self.point  # on a large grid, two points at once would set the peak of memory
        self._memory.forget()
        self._land(psi)

    def leap(self, psi: Array) -> bool:
        """Move to another state, unless its energy is higher."""
        before, ceiling = self.point.psi, self.energy + 16 * self.noise
        self._restart(psi)
        if not (lower := self.energy <= ceiling):
            self._restart(before)
        return lower

    def advance(self) -> None:
        hamiltonian, before = self.hamiltonian, self.point
        if self._travelled > _STALE_AFTER:
            self._precondition, self._travelled = Preconditioner(hamiltonian, before), 0.0
        direction = self._memory.direction(before.gradient, self._precondition)
        direction = hamiltonian.sphere.project(before.psi, direction)
        line = survey(hamiltonian, before, direction)
        energy, slack = self.energy, 16 * self.noise
        while True:
            length = self._try_step(before, line)
            # A step this short is within the quadratic model, whatever the energy seems to do.
            if self.energy <= energy + slack or self._step < self.basis.backend.eps ** (1 / 3):
                break
            self._radius = self._step / 4
        del line
        self._radius = min(2 * self._radius, self._longest)
        self._travelled += self._step
        self._memory.remember(direction, length, before.gradient, self.point.gradient)
        self._fresh = False
        self._idle += 1
        if self.energy < energy - slack or self.residual < 0.9 * self._lowest_residual:
            self._idle, self._lowest_residual = 0, min(self.residual, self._lowest_residual)

    def _try_step(self, start: Point, line: Line) -> Array:
        xp = self.basis.xp
        size = self.basis.total(line.lengths)[0, :] ** 0.5
        # Where the curvature is small or negative, the radius takes over.
        bend = xp.maximum(line.curvature, abs(line.slope) * size / self._radius)
        length = line.slope / (bend + 1e-37)
        self.point = evaluate(self.hamiltonian, *retract(self.hamiltonian, start, line, length))
        (self._step,) = self._read(abs(length) * size)
        return length

    def _land(self, psi: Array) -> None:
        self.point, self._fresh = evaluate(self.hamiltonian, psi), True
        self._read()
        self._lowest_residual, self._idle = self.residual, 0

    def _read(self, *more: Array) -> list[float]:
        """The one transfer of an iteration."""
        point = self.point
        numbers = self.basis.backend.fetch(
            point.energy, point.squared_residual, point.mu[0, :], *more
        )
        if not math.isfinite(sum(numbers)):
            raise OverflowError(
                f"the energy or its gradient is not finite in {self.basis.backend.precision}: "
                "rescale the problem so that its potential and interactions are smaller"
            )
        self.energy, squared, self.mu, *rest = numbers
        self.residual = math.sqrt(squared)
        return rest
