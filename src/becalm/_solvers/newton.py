"""The last digits on a large grid, by Newton steps whose linear solves run in single precision.

A state from a coarser grid needs only a small correction, and that correction needs only a few
digits of its own. The gradient that it answers, and the state that it joins, stay in double.
"""

from becalm._backends import Array
from becalm._operators.hessian import Hessian
from becalm._solvers.driver import Run, Stop, drive
from becalm._solvers.history import Record
from becalm._solvers.lbfgs import Descent
from becalm._solvers.linear import REDUCTION, ConjugateGradients, in_single_precision

_STEPS = 100


class Correction:
    """A stepper on the quadratic model at the descent's point."""

    def __init__(self, descent: Descent, hessian: Hessian) -> None:
        self._descent, self.basis = descent, descent.basis
        self._aim = max(0.8 * descent.aim / descent.residual, REDUCTION)
        source = hessian.basis.backend.asarray(descent.point.gradient) / descent.residual
        self._solver = ConjugateGradients(hessian, source)

    @property
    def psi(self) -> Array:
        descent, change = self._descent, self.basis.backend.asarray(self._solver.solution)
        return descent.hamiltonian.sphere.normalise(
            self.basis.plus(descent.psi, -descent.residual, change)
        )

    @property
    def record(self) -> Record:
        size, solver = self._descent.residual, self._solver
        return Record(
            self._descent.energy - size * size * solver.gain,
            step_size=size * solver.step,
            residual=size * min(solver.residual, 1e3),
            points=self.basis.points,
        )

    def verdict(self) -> Stop | None:
        if self._solver.broke_down:
            return Stop.STALLED
        return Stop.CONVERGED if self._solver.residual <= self._aim else None

    def advance(self) -> None:
        self._solver.advance()


def descend(descent: Descent, run: Run, until: int, near: bool) -> Stop:
    """Drive a descent to its aim. From `near` the minimum, Newton steps go first while they pay."""
    while (
        near and descent.residual > max(descent.aim, 100 * descent.noise) and run.iterations < until
    ):
        if not (hessian := in_single_precision(descent.hamiltonian, descent.point)):
            break
        before, correction = descent.residual, Correction(descent, hessian)
        stop = drive(correction, run, min(until, run.iterations + _STEPS))
        psi = correction.psi
        del correction, hessian
        near = descent.leap(psi) and descent.residual < 0.3 * before
        if stop is Stop.OBSERVER:
            return stop
    return drive(descent, run, until)
