"""Half the Hessian of the energy on the sphere, at a stationary state."""

from itertools import combinations

from becalm._backends import Array, abs2, host, is_complex, overlap, parts
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.kinetic import derivative
from becalm._operators.landscape import Point
from becalm._operators.observables import extent


class Hessian:
    """Acts on vectors that change neither a norm nor a free phase, nor lie along `zero_modes`."""

    def __init__(self, hamiltonian: Hamiltonian, point: Point) -> None:
        self.hamiltonian, self.point, self.basis = hamiltonian, point, hamiltonian.basis
        self.zero_modes: list[Array] = []
        # With one real component, the response of the mean field is diagonal too.
        self._all_diagonal = self.basis.components == 1 and not is_complex(point.psi)

        def diagonal(psi: Array, trap: Array) -> Array:
            density, interactions = abs2(psi), hamiltonian.interactions
            field = trap + interactions.potential(density) - point.mu
            return (
                field + 2 * interactions.response(density, density) if self._all_diagonal else field
            )

        self._diagonal = self.basis.field(diagonal, point.psi, point.background)

    def project(self, vector: Array) -> Array:
        vector = self.hamiltonian.sphere.project_with_phase(self.point.psi, vector)
        for mode in self.zero_modes:
            vector = vector - self.basis.total(self.basis.dot(mode, vector)) * mode
        return vector

    def __call__(self, vector: Array) -> Array:
        interactions, psi = self.hamiltonian.interactions, self.point.psi

        def formula(vector: Array, linear: Array, psi: Array, diagonal: Array) -> Array:
            result = linear + diagonal * vector
            if self._all_diagonal:
                return result
            return result + 2 * interactions.response(abs2(psi), overlap(psi, vector)) * psi

        linear = self.hamiltonian.linear(vector)
        result = self.basis.field(formula, vector, linear, psi, self._diagonal)
        if interactions.pairs:
            result = result + 2 * interactions.long_range(overlap(psi, vector)) * psi
        return self.project(result)

    def find_zero_modes(self, below: float) -> None:
        """Look among shifts, turns and boosts for motions whose curvature is `below` this."""
        basis = self.basis
        motions = [self.project(motion) for motion in self._rigid_motions()]
        if not motions:
            return
        bent = [self(motion) for motion in motions]
        gram, stiffness = (
            host.array([[basis.inner(a, b) for b in others] for a in motions])
            for others in (motions, bent)
        )
        sizes, basis = host.linalg.eigh(gram)
        moving = sizes > max(1e-6, 1e4 * basis.backend.eps)  # a round cloud is not moved by a turn
        basis = basis[:, moving] / sizes[moving] ** 0.5
        curvatures, mixes = host.linalg.eigh(basis.T @ (stiffness + stiffness.T) @ basis / 2)
        for weights in (basis @ mixes[:, abs(curvatures) < below]).T:
            self.zero_modes.append(sum(float(w) * m for w, m in zip(weights, motions, strict=True)))

    def _rigid_motions(self) -> list[Array]:
        basis, psi = self.basis, self.point.psi
        centre, widths = basis.backend.fetch_each(extent(basis, basis.density(psi)))
        size = float(widths.max())
        axes = [axis for axis, kind in enumerate(basis.grid.boundary) if kind == "periodic"]
        x = {a: basis.spread(basis.coordinate(a) - float(centre[a])) for a in axes}
        slopes = {a: 1j * derivative(basis, psi, a) for a in axes}
        if not is_complex(psi):
            slopes = {a: parts(slope)[0] for a, slope in slopes.items()}
        motions = [size * slope for slope in slopes.values()]
        motions += [x[a] * slopes[b] - x[b] * slopes[a] for a, b in combinations(axes, 2)]
        if self.hamiltonian.rotating:  # there a shift comes with a change of gauge
            motions += [1j * (x[a] / size * psi) for a in (0, 1)]
        return motions
