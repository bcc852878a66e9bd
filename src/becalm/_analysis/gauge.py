"""A fixed choice of the phases that the energy leaves free."""

from becalm._backends import Array, parts, tiny
from becalm._operators.hamiltonian import Hamiltonian

_OFFSET = (0.9, 0.55, 0.2)  # in widths from the centre: in the cloud, and on no line of symmetry


def unit_phase(hamiltonian: Hamiltonian, psi: Array) -> Array:
    """The factor that makes a complex ψ positive around one spot in its cloud.

    It depends smoothly on ψ alone, so ψ times it is a differentiable function of the problem.
    """
    basis, sphere, xp = hamiltonian.basis, hamiltonian.sphere, hamiltonian.basis.xp
    density = basis.density(psi)
    centres, widths = basis.extent(density)
    if sphere.pooled:  # coupled components share a phase, and equal weights could cancel
        density = density * basis.column([0.1**row for row in range(basis.components)])
    spot = basis.unflat(density)
    for axis, h in enumerate(basis.grid.spacing):
        centre, width = basis.over_axes(centres[:, axis]), basis.over_axes(widths[:, axis])
        distance = (basis.coordinate(axis) - centre) / (width + h) - _OFFSET[axis]
        spot = spot * xp.exp(-2 * distance * distance)
    real, imaginary = (sphere.per_norm(basis.dot(basis.flat(spot), part)) for part in parts(psi))
    real = real + tiny(real)
    size, complex_of = xp.hypot(real, imaginary), basis.backend.as_complex
    return complex_of(real / size) - 1j * complex_of(imaginary / size)
