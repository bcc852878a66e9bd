"""The constraint: a fixed norm for each component, or only for their total."""

from becalm._backends import Array, is_complex
from becalm._basis.basis import Basis
from becalm._model.problem import Problem, has_fixed_total_only


class Sphere:
    def __init__(self, problem: Problem, basis: Basis) -> None:
        self._basis = basis
        self.pooled = basis.components == 1 or has_fixed_total_only(problem)
        count = 1 if self.pooled else basis.components
        self.norms = list(problem.populations or [1 / count] * count)
        self._norms = basis.column(self.norms)

    def per_norm(self, integrals: Array) -> Array:
        """Integrals over each component, as a column with a fraction of each fixed norm."""
        column = self._basis.backend.reshape(integrals, (-1, 1))
        return self._basis.total(column) if self.pooled else column / self._norms

    def normalise(self, psi: Array) -> Array:
        factor = self.per_norm(self._basis.dot(psi, psi)) ** -0.5
        return self._basis.field(lambda psi: factor * psi, psi)

    def project(self, psi: Array, vector: Array) -> Array:
        """The part of a vector that is tangent to the sphere at ψ."""
        along = self.per_norm(self._basis.dot(psi, vector))
        return self._basis.plus(vector, -along, psi)

    def project_with_phase(self, psi: Array, vector: Array) -> Array:
        """The tangent part, less that which only turns the free phases."""
        vector = self.project(psi, vector)
        return self.project(1j * psi, vector) if is_complex(psi) else vector
