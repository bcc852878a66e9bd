"""The true energy on the sphere, as the `Objective` of an optimiser."""

from becalm._algorithms.objective import Line, Point
from becalm._algorithms.sphere import Sphere
from becalm._backends import Array, Pass
from becalm._backends.batch import Batched
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.hessian import Cache, Hessian, second_variation
from becalm._operators.preconditioner import Preconditioner

# In L² distance, of at most √2 between states. The second is a precaution, so that no step crosses
# the barrier between a metastable gas and its collapse; it costs a few iterations.
_LONGEST_STEP, _LONGEST_ATTRACTIVE_STEP = 0.5, 0.1


class Energy(Batched):
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        self.least_size = hamiltonian.basis.lowest_kinetic
        attractive = hamiltonian.convexity.attractive
        self.longest_step = _LONGEST_ATTRACTIVE_STEP if attractive else _LONGEST_STEP

    @property
    def sphere(self) -> Sphere:
        return self.hamiltonian.sphere

    def evaluate(self, x: Array) -> Point:
        return evaluate(self.hamiltonian, x)

    def line(self, point: Point, direction: Array) -> Line:
        basis, linear = self.hamiltonian.basis, self.hamiltonian.linear(direction)
        bend, fields = second_variation(self.hamiltonian, point, direction, linear)

        def formula(gradient: Array, d: Array, psi: Array, *others: Array) -> Pass:
            return Pass(dots=[(d, gradient), (d, bend(d, psi, *others)), (psi, psi), (d, d)])

        slope, curvature, *norms = basis.map(formula, point.gradient, *fields).sums
        norms, lengths = map(self.sphere.per_norm, norms)
        return Line(direction, basis.total(slope), basis.total(curvature), norms, lengths, linear)

    def move(self, point: Point, line: Line, t: Array) -> Point:
        """Lψ is linear, so it moves along with ψ and costs no transform."""
        keep = (line.norms + t * t * line.lengths) ** -0.5
        move = keep * t

        def formula(psi: Array, linear: Array, direction: Array, change: Array) -> Pass:
            return Pass([keep * psi - move * direction, keep * linear - move * change])

        fields = point.x, point.cache.linear, line.direction, line.cache
        return evaluate(self.hamiltonian, *self.hamiltonian.basis.map(formula, *fields).fields)

    def preconditioner(self, point: Point) -> Preconditioner:
        return Preconditioner(self.hamiltonian, point)

    def rough_hessian(self, point: Point) -> Hessian:
        return Hessian(self.hamiltonian, point).in_single_precision()


def evaluate(hamiltonian: Hamiltonian, psi: Array, linear: Array | None = None) -> Point:
    """The energy of a normalised state, its μ, and the gradient Hψ − μψ."""
    basis = hamiltonian.basis
    linear = hamiltonian.linear(psi) if linear is None else linear
    background = hamiltonian.background(psi)
    action = hamiltonian.act(psi, linear, background)
    mu = hamiltonian.sphere.per_norm(action.expectation)

    def formula(action: Array, psi: Array) -> Pass:
        gradient = action - mu * psi
        return Pass([gradient], [(gradient, gradient)])

    (gradient,), (squares,), _ = basis.map(formula, action.values, psi)
    cache = Cache(linear, background.values)
    return Point(psi, gradient, mu, action.energy, basis.total(squares), cache)
