"""Gradients of a ground state, by implicit differentiation at the solution.

There the tangent part of H(θ)ψ vanishes, so a change of θ moves ψ by −A⁻¹ times the change in
H(θ)ψ, with A the Hessian. Autograd differentiates H(θ)ψ, which is why new terms need nothing here.
The energy is stationary in ψ, so its gradient needs no solve at all (Hellmann–Feynman).
"""

import warnings
from collections.abc import Sequence

from becalm._analysis.gauge import unit_phase
from becalm._analysis.observables import Observables, observe
from becalm._api.pipeline.binding import Assembly, lowered, without_walls
from becalm._api.pipeline.jobs import Job
from becalm._backends import Array, is_complex
from becalm._backends.batch import join
from becalm._errors import ConvergenceWarning
from becalm._ground.response import respond
from becalm._operators.assembly import assemble
from becalm._operators.energy import evaluate
from becalm._operators.hamiltonian import Hamiltonian


def with_graph(
    jobs: Sequence[Job],
    assembly: Assembly,
    seen: Observables,
    converged: Array,
    labels: Sequence[str],
) -> Observables:
    """The same observables, attached to the jobs' parameters. A label begins an item's warnings."""
    from becalm._backends.torch_autograd import with_gradient

    plain, basis = assembly.hamiltonian, assembly.hamiltonian.basis

    def warn(doubts: dict[int, str], gradient: Array) -> None:
        if not converged.all():
            used = basis.read(basis.largest(abs, gradient)) != 0
            advice = "the state has not converged. Raise max_iterations or tol"
            doubts = doubts | dict.fromkeys((used & ~converged).nonzero()[0], advice)
        for item, doubt in doubts.items():
            message = f"{labels[item]}this gradient cannot be trusted: {doubt}."
            warnings.warn(ConvergenceWarning(message), stacklevel=2)

    def through_energy(gradient: Array) -> Array:
        warn({}, gradient)
        return gradient

    def through_state(gradient: Array) -> Array:
        with basis.backend.running():
            response = respond(plain, solution, gradient)
        warn(response.doubts, gradient)
        return -response.solution

    with basis.backend.running(recording=True):
        live = _live(jobs, assembly)
        # A gas at rest answers a rotation with its phase, so then even a real state is complex.
        solution = live.admit(seen.psi)
        action = live(solution)
        psi = with_gradient(solution, action.values, through_state)
        if is_complex(psi):
            psi = unit_phase(live, psi) * psi
        energy = with_gradient(seen.energy, action.energy, through_energy)
        return observe(live, evaluate(live, psi))._replace(energy=energy, residual=seen.residual)


def _live(jobs: Sequence[Job], assembly: Assembly) -> Hamiltonian:
    basis, support = assembly.hamiltonian.basis, assembly.hamiltonian.sphere.support
    potential, problems = join([job.potential for job in jobs]), [job.problem for job in jobs]
    if support is not None:
        potential, _ = without_walls(basis, potential)
    tracked = basis.backend.tracks(problems[0].omega)
    omegas = None if tracked else [job.plain.omega for job in jobs]
    return assemble(problems, basis, lowered(basis, potential, assembly.offsets), support, omegas)
