"""The descent of a lattice of vortices, whose soft modes L-BFGS alone would crawl through.

In a round trap the softest is the turning of the whole lattice, which only the grid resists. A
straight step soon leaves that circle. So the steps leave the angle alone, and exact rotations
find it.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from becalm._algorithms.driver import Record, Stop
from becalm._algorithms.lbfgs import LBFGS
from becalm._algorithms.objective import Iterate, Preconditioner
from becalm._backends import Array, host
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.hessian import Hessian
from becalm._operators.soft_modes import Generators, SoftModes
from becalm._terms.rotation import rotated

_STALE_AFTER = 0.1  # the distance over which the soft modes' matrix stays good
_DAMPED_FOR = 40  # steps, after which a matrix that had to be damped is made anew
_LOPSIDED = 0.1  # the least spread of Lz; with less, turning the state hardly changes it
_RELAXED = 0.2  # of the torque: the rest of the residual, at which the torque can be believed
_TURNS = 20  # about five are needed; after these, straight steps take over


class _Parts(NamedTuple):
    """Of the preconditioner."""

    local: Preconditioner
    modes: SoftModes
    made_at: Array
    step: int


class LatticeDescent(LBFGS):
    """For one item that rotates, on one rank. It steers in single precision.

    Args:
        is_round: Whether the trap is round about the axis.
        turns: Whether to find the angle. That is a waste unless the spacing is the user's.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        iterate: Iterate,
        aim: Array,
        depth: int,
        is_round: bool,
        turns: bool,
    ) -> None:
        super().__init__(iterate, aim, depth)
        self._hamiltonian, self._depth = hamiltonian, depth
        self._is_round, self._turns = is_round, turns
        basis = hamiltonian.basis
        self._rough = hamiltonian.on(basis.with_backend(basis.backend.in_single_precision()))
        self._generators = Generators(self._rough)
        self._parts: _Parts | None = None
        self._angle = 0.0
        self._torques: list[tuple[float, float]] = []  # by angle

    def verdict(self) -> Array:
        stops = super().verdict()
        if not (stops.any() or self._turns) and self._rest <= self._aim[0]:
            stops[:] = Stop.CONVERGED
        return stops

    def advance(self) -> None:
        if self._turns and self._rest < _RELAXED * abs(self._torque):
            self._turn()
        else:
            super().advance()
        for name in ("_fields", "_swirl", "_torque"):
            vars(self).pop(name, None)

    # At the present point

    @cached_property
    def _fields(self) -> list[Array]:
        return self._generators(self._rough.basis.backend.asarray(self.x))

    @cached_property
    def _swirl(self) -> Array | None:
        """The unit vector along which the state turns, −iLzψ; or None if steps may take it."""
        if not self._is_round or len(self._torques) >= _TURNS:
            return None
        basis, omega = self._rough.basis, float(self._rough.frame.angular_velocity[0])
        (phase, along_x, along_y), (x, y) = (
            map(basis.unflat, self._fields),
            map(basis.coordinate, (0, 1)),
        )
        swirl = basis.flat(y * along_x - x * along_y - (omega * (x * x + y * y)) * phase)
        swirl = self._rough.sphere.project(self._fields[0], swirl)
        spread = float(basis.norm(swirl)[0])
        return swirl * (1 / spread) if spread > _LOPSIDED else None

    @cached_property
    def _torque(self) -> float:
        """The gradient's part along the swirl."""
        if self._swirl is None:
            return 0.0
        basis, gradient = self._rough.basis, self._to_rough(self.iterate.point.gradient)
        return float((basis.read(basis.inner(self._swirl, gradient)) * self.iterate.residual)[0])

    @property
    def _rest(self) -> float:
        return math.sqrt(max(self.iterate.residual[0] ** 2 - self._torque**2, 0))

    def _to_rough(self, vector: Array) -> Array:
        """In units of the residual, so that nothing underflows."""
        return self._rough.basis.backend.asarray(vector) * (1 / float(self.iterate.residual[0]))

    # Steps

    def _preconditioner(self) -> Preconditioner:
        (local, modes, *_), fields, swirl = self._fresh_parts(), self._fields, self._swirl
        rough = self._rough

        def held(vector: Array) -> Array:
            if swirl is None:
                return vector
            return rough.basis.plus(vector, -rough.basis.inner(swirl, vector), swirl)

        def precondition(vector: Array) -> Array:
            vector = held(self._to_rough(vector))
            vector = held(rough.sphere.project(fields[0], local(vector) + modes(vector, fields)))
            return self.iterate.space.backend.asarray(vector * float(self.iterate.residual[0]))

        return precondition

    def _fresh_parts(self) -> _Parts:
        old, iterate = self._parts, self.iterate
        near = old and iterate.space.norm(iterate.x - old.made_at)[0] < _STALE_AFTER
        if old and near and not (old.modes.damped and self.steps >= old.step + _DAMPED_FOR):
            return old
        hessian = Hessian(self._hamiltonian, iterate.point).in_single_precision()
        modes = SoftModes(hessian.hamiltonian, hessian.point, self._generators)
        self._parts = _Parts(hessian.preconditioner(), modes, iterate.x, self.steps)
        return self._parts

    def _turn(self) -> None:
        basis, iterate = self._hamiltonian.basis, self.iterate
        self._torques.append((self._angle, self._torque))
        # The grid's pull repeats itself when the vortices have moved by about a cell.
        radius = host.hypot(
            *basis.backend.fetch_each(basis.extent(basis.density(self.x)))[1][0, :2]
        )
        angle = _next_angle(self._torques, min(basis.grid.spacing[:2]) / radius / 4)
        turned = self._hamiltonian.sphere.normalise(rotated(basis, self.x, angle - self._angle))
        distance, steps, self._angle = basis.norm(turned - self.x), self.steps + 1, angle
        iterate.move_to(turned)
        super().__init__(iterate, self._aim, self._depth)  # the old steps belong to the old angle
        self.steps = steps
        self.record = Record(iterate.value, step_size=distance, residual=iterate.residual)


def _next_angle(torques: Sequence[tuple[float, float]], stride: float) -> float:
    """Downhill, to where the slope of the energy vanishes: by secants, where those are safe."""
    angle, slope = torques[-1]
    downhill = -math.copysign(1, slope)
    beyond = [downhill * (a - angle) for a, s in torques if s * slope < 0]
    limit = min((gap for gap in beyond if gap > 0), default=math.inf)
    step = min(stride * 1.5 ** (len(torques) - 1), limit / 2)
    if len(torques) > 1:
        before, old_slope = torques[-2]
        curvature = (slope - old_slope) / (angle - before) if angle != before else 0.0
        if abs(slope) < curvature * (limit if limit < math.inf else step):
            step = abs(slope) / curvature
    return angle + downhill * step
