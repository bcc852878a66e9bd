"""Preconditioned conjugate gradients with the Hessian."""

import math

from becalm._backends import Array, Pass
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.hessian import Hessian
from becalm._operators.landscape import Point
from becalm._operators.preconditioner import Preconditioner

REDUCTION = 3e-6  # of the residual, which one solve in single precision can deliver
_WORTH_CONVERTING = 2**15  # points


def in_single_precision(hamiltonian: Hamiltonian, point: Point) -> Hessian | None:
    """The Hessian at half the cost, where that is worth having and no soft mode would be lost."""
    basis = hamiltonian.basis
    if basis.points < _WORTH_CONVERTING or basis.backend.precision == "float32":
        return None
    if not (character_of(hamiltonian.problem).convex and hamiltonian.fits_single_precision):
        return None
    single = basis.backend.in_single_precision()
    trap = single.asarray(point.background - point.mu)  # so that an offset in V costs no digits
    psi, linear, mu = map(single.asarray, (point.psi, point.linear, 0 * point.mu))
    point = point._replace(psi=psi, linear=linear, background=trap, mu=mu)
    return Hessian(Hamiltonian(hamiltonian.problem, single, trap), point)


class ConjugateGradients:
    """Solves A·solution = source, for a source that is tangent and of about unit size."""

    def __init__(self, hessian: Hessian, source: Array) -> None:
        self._hessian, self._basis = hessian, hessian.basis
        self._precondition = Preconditioner(hessian.hamiltonian, hessian.point)
        self.solution = self._direction = self._basis.backend.zeros(source.shape, like=source)
        self._remainder, self._product = source, math.inf
        self.residual = math.inf
        self.gain = 0.0  # ⟨source, solution⟩
        self.step = 0.0
        self.broke_down = False  # as it does if the Hessian is not positive

    def advance(self) -> None:
        basis, hessian = self._basis, self._hessian
        smoothed = hessian.project(self._precondition(self._remainder))
        product = basis.total(basis.dot(self._remainder, smoothed))
        self._direction = basis.plus(smoothed, product / self._product, self._direction)
        del smoothed
        bent = hessian(self._direction)
        curvature = basis.total(basis.dot(self._direction, bent))
        length = product / (abs(curvature) + 1e-37)

        def formula(solution: Array, remainder: Array, direction: Array, bent: Array) -> Pass:
            left = remainder - length * bent
            return Pass(
                [solution + length * direction, left], [(left, left), (direction, direction)]
            )

        fields, sums, _ = basis.map(formula, self.solution, self._remainder, self._direction, bent)
        numbers = basis.backend.fetch(curvature, length, product, *map(basis.total, sums))
        self.broke_down = not (numbers[0] > 0 and math.isfinite(sum(numbers)))
        if not self.broke_down:
            (self.solution, self._remainder), self._product = fields, product
            _, size, gained, left, squared = numbers
            self.residual, self.step = math.sqrt(left), size * math.sqrt(squared)
            self.gain += size * gained
