"""Where the energy is convex in the densities, the one minimum is the state without nodes.

A descent can still stop elsewhere: on a state with nodes, or with a well left empty because too
little tunnels into it to show in the residual. Both are put right here.
"""

from operator import lt

from becalm._backends import Array, Pass, abs2, is_complex, overlap, parts, positive
from becalm._basis.basis import Basis
from becalm._basis.resample import resample
from becalm._basis.tails import Spectra
from becalm._model.problem import mixture_size
from becalm._model.terms import CouplingTerm, Rabi
from becalm._operators.hamiltonian import Hamiltonian
from becalm._solvers.lbfgs import Descent
from becalm._solvers.levels import Ladder

_PROBE_STEPS = 200


def signs(hamiltonian: Hamiltonian) -> Array:
    """The signs of the ground state's components: a positive coupling makes them opposite."""
    coupling = sum(term.coupling for term in hamiltonian.terms if isinstance(term, Rabi))
    flipped = [-1.0 if n and coupling > 0 else 1.0 for n in range(hamiltonian.basis.components)]
    return hamiltonian.basis.column(flipped)


def _aligned(hamiltonian: Hamiltonian, psi: Array) -> tuple[Array, Array]:
    """The nodeless state of the same density, and the column of ψ's overlaps with it."""
    basis, sphere, sign = hamiltonian.basis, hamiltonian.sphere, signs(hamiltonian)
    nodeless = basis.field(lambda psi: sign * abs(psi), psi)
    if not is_complex(psi):
        return nodeless, sphere.per_norm(basis.dot(nodeless, psi))
    real, imaginary = (sphere.per_norm(basis.dot(nodeless, part)) for part in parts(psi))
    return nodeless, basis.backend.as_complex(real) + 1j * basis.backend.as_complex(imaginary)


def sign_defect(hamiltonian: Hamiltonian, psi: Array) -> float:
    """0 for a nodeless state of constant phase, and up to 1 for others."""
    return 1 - min(hamiltonian.basis.backend.fetch(abs(_aligned(hamiltonian, psi)[1])[:, 0]))


def without_nodes(hamiltonian: Hamiltonian, psi: Array) -> Array:
    """A real start. Mere ripples keep their signs, so that a converged state stays converged."""
    basis = hamiltonian.basis
    nodeless, phase = _aligned(hamiltonian, psi)
    if min(basis.backend.fetch(abs(phase)[:, 0])) < 1 - 1e-5:
        return nodeless
    return hamiltonian.sphere.normalise(overlap(phase, psi))


def missed_well(descent: Descent) -> Array | None:
    """A better start, if the state is empty or negative somewhere that would hold it lower."""
    hamiltonian, point, basis = descent.hamiltonian, descent.point, descent.basis
    interactions, sign = hamiltonian.interactions, signs(hamiltonian)
    couplings = [term for term in hamiltonian.terms if isinstance(term, CouplingTerm)]
    reach = point.mu + sum(abs(x) for term in couplings for x in term.matrix()[0])
    trusted = min(max(1e4 * descent.residual, 1e-6), 1e-3) / (basis.cell * basis.points) ** 0.5

    def suspicion(psi: Array, trap: Array) -> Array:
        allowed = positive(reach - trap - interactions.potential(abs2(psi)))
        return allowed * positive(trusted - sign * psi) / (trusted + abs(psi))

    if basis.backend.fetch(basis.largest(suspicion, point.psi, point.background))[0] <= 0:
        return None
    count = mixture_size(hamiltonian.problem)
    linear = hamiltonian.problem.replace(
        beta=[[0] * count] * count if count else 0, terms=couplings
    )
    field = basis.field(
        lambda psi, trap: trap + interactions.potential(abs2(psi)) - point.mu,
        point.psi,
        point.background,
    )
    seed = basis.field(
        lambda psi, trap: sign * (suspicion(psi, trap) + 1e-12 * abs(psi)),
        point.psi,
        point.background,
    )
    bound = _bound_state(Ladder(Hamiltonian(linear, basis.backend, field)), seed, descent)
    if bound is None:
        return None
    return hamiltonian.sphere.normalise(sign * (abs(point.psi) + abs(bound)))


def _bound_state(ladder: Ladder, seed: Array, descent: Descent) -> Array | None:
    """A state of negative energy, grown from the seed in the frozen potential less μ.

    A coarse grid may settle that there is none, if it sees the seed and resolves what grows.
    """
    finest, noise = ladder.finest.basis, 100 * descent.noise
    measures = _measures(finest, seed)
    for level in range(ladder.top + 1):
        frozen = ladder[level]
        start = resample(seed, finest, frozen.basis)
        if any(map(lt, _measures(frozen.basis, 3 * start), measures)):
            continue
        probe = Descent(frozen, frozen.sphere.normalise(start), depth=1)
        for _ in range(_PROBE_STEPS):
            if probe.energy < -noise or probe.residual < max(
                0.25 * probe.energy, descent.residual, noise
            ):
                break
            probe.advance()
        if level == ladder.top:
            return probe.psi if probe.energy < -noise else None
        if probe.energy > 10 * Spectra(frozen.basis, probe.psi).tail().kinetic.sum():
            break
    return None


def _measures(basis: Basis, seed: Array) -> list[float]:
    swept = basis.map(lambda seed: Pass(dots=[(seed, seed)], maxima=[abs(seed)]), seed)
    return basis.backend.fetch(basis.total(swept.sums[0]), *swept.maxima)
