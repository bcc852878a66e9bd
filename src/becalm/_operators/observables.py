"""What is reported of a state. Everything here stays on the device, and is differentiable."""

from typing import NamedTuple

from becalm._backends import Array, Pass, abs2, is_complex
from becalm._basis.basis import Basis
from becalm._model.problem import mixture_size
from becalm._model.terms import CouplingTerm
from becalm._operators.hamiltonian import Hamiltonian, couple
from becalm._operators.kinetic import apply_lz
from becalm._operators.landscape import Point


class Observables(NamedTuple):
    density: Array
    energy: Array
    mu: Array
    residual: Array
    energies: dict[str, Array]
    rms: Array
    angular_momentum: Array
    populations: Array


def observe(hamiltonian: Hamiltonian, point: Point) -> Observables:
    basis, psi = hamiltonian.basis, point.psi

    def formula(psi: Array, linear: Array, trap: Array) -> Pass:
        density = abs2(psi)
        contact = hamiltonian.interactions.contact(density)
        return Pass(
            [density], [(density, None), (psi, linear), (density, trap), (density, contact)]
        )

    (density,), sums, _ = basis.map(formula, psi, point.linear, hamiltonian.potential)
    populations, linear, potential, contact = sums
    turning = is_complex(psi) and basis.grid.ndim > 1
    lz = basis.dot(psi, apply_lz(basis, psi)) if turning else 0 * linear
    rotation = 0 - hamiltonian.omega * lz
    couplings, others = _term_energies(hamiltonian, psi, basis.total(density))
    kinetic = linear - rotation - sum(energy for _, energy in couplings)
    energies = {"kinetic": kinetic, "potential": potential}
    energies |= {"interaction": 0.5 * contact, "rotation": rotation}
    for name, energy in couplings + others:
        energies[name] = basis.total(energy) + basis.total(energies.get(name, 0 * energy))
    return Observables(
        density,
        point.energy[0],
        shaped_mu(hamiltonian, point.mu),
        basis.backend.detach(point.squared_residual)[0] ** 0.5,
        {name: basis.total(energy)[0] for name, energy in energies.items()},
        extent(basis, density)[1],
        basis.total(lz)[0],
        populations,
    )


def shaped_mu(hamiltonian: Hamiltonian, column: Array) -> Array:
    """One entry for each fixed norm of a mixture, and otherwise a scalar."""
    listed = mixture_size(hamiltonian.problem) and not hamiltonian.couplings
    backend = hamiltonian.basis.backend
    return backend.reshape(column, (-1,)) if listed else backend.scalar(column)


def _term_energies(
    hamiltonian: Hamiltonian, psi: Array, total: Array
) -> tuple[list[tuple[str, Array]], list[tuple[str, Array]]]:
    """The energies of the coupling terms, and of the others."""
    basis, interactions = hamiltonian.basis, hamiltonian.interactions
    coupling_terms = [term for term in hamiltonian.terms if isinstance(term, CouplingTerm)]
    couplings = [
        (term.name, basis.dot(psi, couple(matrix, psi)))
        for term, matrix in zip(coupling_terms, hamiltonian.couplings, strict=True)
    ]
    others = [
        (term.name, 0.5 * basis.dot(total, convolve(total)))
        for term, convolve in zip(interactions.pairs, interactions.convolutions, strict=True)
    ]
    if local := interactions.local:
        swept = basis.map(lambda n: Pass(dots=[(t.energy_density(n), None) for t in local]), total)
        others += [(term.name, energy) for term, energy in zip(local, swept.sums, strict=True)]
    return couplings, others


def extent(basis: Basis, density: Array) -> tuple[Array, Array]:
    """The centre of mass of a density, and its root-mean-square width along each axis."""
    xp, backend = basis.xp, basis.backend
    centres, widths = [], []
    for points, profile in zip(
        basis.grid.axes, backend.profiles(basis.unflat(density), "sum"), strict=True
    ):
        middle = float(points[len(points) // 2])  # keeps digits in a box far from the origin
        x, weight = backend.asarray(points - middle), profile / xp.sum(profile)
        centre = xp.sum(weight * x)
        centres.append(centre + middle)
        widths.append(xp.sum(weight * (x - centre) ** 2) ** 0.5)
    return xp.stack(centres), xp.stack(widths)
