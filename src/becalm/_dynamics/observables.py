"""What is reported at each time. It stays on the device, and is differentiable."""

from becalm._backends import Array
from becalm._operators.hamiltonian import Hamiltonian
from becalm._terms.rotation import apply_lz


def observed(hamiltonian: Hamiltonian, psi: Array) -> dict[str, Array]:
    """By the names of a trajectory's attributes, each with a leading axis for this one time."""
    basis, reshape = hamiltonian.basis, hamiltonian.basis.backend.reshape
    density, populations = basis.density(psi), basis.dot(psi, psi)
    norm, centre, rms = basis.total(populations), basis.extent(density)[0], basis.widths(density)
    if basis.radial:  # where the centre is on the axis
        centre = basis.xp.concat([0 * rms[:, :2], centre[:, -1:]], axis=1)[:, : basis.dimensions]
    turns = basis.radial or basis.grid.ndim > 1
    angular_momentum = basis.inner(psi, apply_lz(basis, psi)) if turns else 0 * norm
    return {
        "energy": reshape(hamiltonian(psi).energy, (1,)),
        "norm": reshape(norm, (1,)),
        "populations": reshape(populations, (1, -1)),
        "centre": centre,
        "rms": rms,
        "angular_momentum": reshape(angular_momentum, (1,)),
    }
