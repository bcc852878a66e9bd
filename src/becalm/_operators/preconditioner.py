"""An approximate inverse of the Hessian: s (α − Δ/2)⁻¹ s, with s diagonal in real space.

The symmetric form is that of Antoine, Levitt and Tang (2017). Here 1/s² is α plus the local part
of the Hessian, not of H, which takes a third as many iterations on an optical lattice.
"""

from becalm._backends import Array, Pass, abs2, positive
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.landscape import Point
from becalm._operators.spectral import Multiplier


class Preconditioner:
    def __init__(self, hamiltonian: Hamiltonian, point: Point) -> None:
        self._space = space = hamiltonian.space
        interactions, shift = hamiltonian.interactions, _shift(hamiltonian, point)
        # The modulus of ψ feels the stiffness twice, and its phase not at all.
        weight = 1 if hamiltonian.rotating else 2

        def scale(psi: Array, trap: Array) -> Array:
            density = abs2(psi)
            field = interactions.potential(density) + weight * interactions.local_stiffness(density)
            return 1 / (shift + positive(trap + field - point.mu)) ** 0.5

        self._scale = space.field(scale, point.psi, point.background)
        alpha = shift[0]
        self._smooth = Multiplier(
            space, lambda spectrum: alpha / (alpha + 0.5 * spectrum.squared())
        )

    def __call__(self, vector: Array) -> Array:
        space = self._space
        smoothed = self._smooth(space.field(lambda v, s: v * s, vector, self._scale))
        return space.backend.scale(smoothed, self._scale)


def _shift(hamiltonian: Hamiltonian, point: Point) -> Array:
    """α: the energy at which the state's own excitations begin."""
    space, xp = hamiltonian.space, hamiltonian.space.xp

    def formula(psi: Array, linear: Array, trap: Array) -> Pass:
        density = abs2(psi)
        stiffness = hamiltonian.interactions.local_stiffness(density)
        return Pass(dots=[(psi, linear), (density, stiffness)], maxima=[trap - point.mu])

    _, (linear, stiffness), (height,) = space.map(
        formula, point.psi, point.linear, point.background
    )
    kinetic = linear + hamiltonian.kinetic_correction(point.psi)
    lowest_wave = max(space.grid.lengths) ** -2
    shift = 3 * abs(space.total(kinetic)) + space.total(stiffness) + lowest_wave
    # Short waves high on the trap's walls are damped twice over, which a larger α relieves.
    doubly_damped = xp.minimum(positive(height), xp.full_like(height, space.highest_kinetic))
    return xp.maximum(shift, 0.4 * (shift * doubly_damped) ** 0.5)
