"""A fixed choice of the phases that the energy leaves free."""

from becalm._backends import Array, parts
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.observables import extent

_OFFSET = (
    0.9,
    0.55,
    0.2,
)  # in widths from the centre: within the cloud, and on no line of symmetry


def unit_phase(hamiltonian: Hamiltonian, psi: Array) -> Array:
    """The factor that makes a complex ψ positive around one spot in its cloud.

    It depends smoothly on ψ alone, so ψ times it is a differentiable function of the problem.
    """
    basis, sphere, xp = hamiltonian.basis, hamiltonian.sphere, hamiltonian.basis.xp
    density = basis.density(psi)
    centre, widths = extent(basis, density)
    spot = basis.unflat(density if not sphere.pooled else density * _unequal_weights(hamiltonian))
    for axis, h in enumerate(basis.grid.spacing):
        distance = (basis.coordinate(axis) - centre[axis]) / (widths[axis] + h) - _OFFSET[axis]
        spot = spot * xp.exp(-2 * distance * distance)
    real, imaginary = (sphere.per_norm(basis.dot(basis.flat(spot), part)) for part in parts(psi))
    size = xp.hypot(real + 1e-30, imaginary)
    complex_of = basis.backend.as_complex
    return complex_of((real + 1e-30) / size) - 1j * complex_of(imaginary / size)


def _unequal_weights(hamiltonian: Hamiltonian) -> Array:
    """Coupled components share a phase, and may cancel, so they are given unequal weights."""
    return hamiltonian.basis.column([0.1**row for row in range(hamiltonian.basis.components)])
