"""An approximate inverse of the Hessian: s (α + T)⁻¹ s, with T kinetic and s diagonal in space.

The symmetric form is that of Antoine, Levitt and Tang (2017). Here 1/s² is α plus the local part
of the Hessian, not of H, which takes a third as many iterations on an optical lattice.
"""

from becalm._backends import Array, Pass, abs2, positive
from becalm._basis.spectral import Multiplier, Spectrum
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.kinetic import drift
from becalm._operators.landscape import Point

# The frame pays while the grid's highest kinetic energy is within this many centrifugal energies.
_FRAME_PAYS = 150


class Preconditioner:
    def __init__(self, hamiltonian: Hamiltonian, point: Point) -> None:
        self._basis = basis = hamiltonian.basis
        interactions, in_frame = hamiltonian.interactions, _frame_pays(hamiltonian, point.psi)
        trap = hamiltonian.effective_trap(point.background) if in_frame else point.background
        shift = _shift(hamiltonian, point, trap)
        # The modulus of ψ feels the stiffness twice. Its phase does not feel it at all.
        weight = 1 if hamiltonian.rotating else 2

        def scale(psi: Array, trap: Array) -> Array:
            density = abs2(psi)
            field = interactions.potential(density) + weight * interactions.local_stiffness(density)
            return 1 / (shift + positive(trap + field - point.mu)) ** 0.5

        self._scale = basis.field(scale, point.psi, trap)
        self._factors = _kinetic_factors(hamiltonian, shift[0], in_frame)

    def __call__(self, vector: Array) -> Array:
        vector = self._basis.field(lambda v, s: v * s, vector, self._scale)
        for factor in self._factors:
            vector = factor(vector)
        return self._basis.backend.scale(vector, self._scale)


def _frame_pays(hamiltonian: Hamiltonian, psi: Array) -> bool:
    """A gas that turns fast is nearly at rest in the rotating frame, so T is best taken there.

    But that T goes an axis at a time, which damps short diagonal waves twice over.
    """
    if not hamiltonian.rotating:
        return False
    basis, centrifugal = hamiltonian.basis, hamiltonian.potential - hamiltonian.effective_trap()
    return _FRAME_PAYS * basis.inner(basis.density(psi), centrifugal) > basis.highest_kinetic


def _kinetic_factors(hamiltonian: Hamiltonian, alpha: Array, in_frame: bool) -> list[Multiplier]:
    """Their product is about α/(α + T)."""
    basis = hamiltonian.basis
    if not in_frame:
        return [Multiplier(basis, lambda spectrum: alpha / (alpha + 0.5 * spectrum.squared()))]

    def damping(spectrum: Spectrum, axis: int) -> Array:
        k, *vertical = spectrum.k
        momenta = [k + hamiltonian.omega * drift(spectrum, axis), *vertical]
        return alpha / (alpha + 0.5 * sum(p * p for p in momenta))

    # The momenta along x and y do not commute, so one is split around the other for symmetry.
    outer = Multiplier(basis, lambda spectrum: damping(spectrum, 1) ** 0.5, [1])
    inner = Multiplier(basis, lambda spectrum: damping(spectrum, 0), range(0, basis.grid.ndim, 2))
    return [outer, inner, outer]


def _shift(hamiltonian: Hamiltonian, point: Point, trap: Array) -> Array:
    """α: the energy at which the state's own excitations begin."""
    basis, xp = hamiltonian.basis, hamiltonian.basis.xp

    def formula(psi: Array, linear: Array, trap: Array) -> Pass:
        density = abs2(psi)
        stiffness = hamiltonian.interactions.local_stiffness(density)
        return Pass(dots=[(psi, linear), (density, stiffness)], maxima=[trap - point.mu])

    _, (linear, stiffness), (height,) = basis.map(formula, point.psi, point.linear, trap)
    kinetic = linear + hamiltonian.kinetic_correction(point.psi)
    lowest_wave = max(basis.grid.lengths) ** -2
    shift = 3 * abs(basis.total(kinetic)) + basis.total(stiffness) + lowest_wave
    # Short waves high on the trap's walls are damped twice over, which a larger α relieves.
    doubly_damped = xp.minimum(positive(height), xp.full_like(height, basis.highest_kinetic))
    return xp.maximum(shift, 0.4 * (shift * doubly_damped) ** 0.5)
