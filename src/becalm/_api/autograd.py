"""Gradients of a ground state, by implicit differentiation at the solution.

There the tangent part of H(θ)ψ vanishes, so a change of θ moves ψ by −A⁻¹ times the change in
H(θ)ψ, with A the Hessian. Autograd differentiates H(θ)ψ, which is why new terms need nothing here.
The energy is stationary in ψ, so its gradient needs no solve at all (Hellmann–Feynman).
"""

import dataclasses
import warnings

from becalm._api.binding import Bound
from becalm._backends import Array, is_complex
from becalm._errors import ConvergenceWarning, InputError
from becalm._model.problem import Problem, parameters
from becalm._operators.gauge import unit_phase
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.landscape import evaluate
from becalm._operators.observables import observe
from becalm._solvers.methods import RLBFGS, Method
from becalm._solvers.response import respond
from becalm._solvers.result import GroundState, as_shown, flat_psi


def is_tracked(problem: Problem, bound: Bound, method: Method) -> bool:
    tracks = bound.hamiltonian.basis.backend.tracks
    tracked = any(map(tracks, [bound.potential, *parameters(problem)]))
    if tracked and not isinstance(method, RLBFGS | None):
        raise InputError(
            "gradients cannot flow through SLP, whose result minimises the relaxed energy and not "
            "the true one. Use the default method or RLBFGS; to start them from SLP, run it under "
            "torch.no_grad() and pass its result as initial."
        )
    return tracked


def with_graph(state: GroundState, bound: Bound) -> GroundState:
    from becalm._backends.torch_autograd import with_gradient

    plain, basis = bound.hamiltonian, bound.hamiltonian.basis
    backend, converged = basis.backend, state.converged
    problem = state.problem
    if not backend.tracks(problem.omega):
        problem = problem.replace(omega=plain.problem.omega)
    live = Hamiltonian(problem, backend, bound.potential)
    # A gas at rest answers a rotation with its phase, so then even a real state is complex.
    solution = live.admit(flat_psi(state))

    def through_energy(gradient: Array) -> Array:
        _warn(None, converged)
        return gradient

    def through_state(gradient: Array) -> Array:
        with backend.running():
            response = respond(plain, solution, basis.flat(gradient))
        _warn(response.doubt, converged)
        return -response.solution

    with backend.running(recording=True):
        action = live(solution)
        psi = with_gradient(solution, action.values, through_state)
        if is_complex(psi):
            psi = unit_phase(live, psi) * psi
        seen = observe(live, evaluate(live, psi))
    attached = seen._asdict() | {
        "psi": as_shown(problem, basis, psi),
        "density": as_shown(problem, basis, seen.density),
        "energy": with_gradient(state.energy, action.energy[0], through_energy),
        "residual": state.residual,
    }
    return dataclasses.replace(state, **attached)


def _warn(doubt: str | None, converged: bool) -> None:
    if not converged:
        doubt = "the state has not converged. Raise max_iterations or tol"
    if doubt:
        warnings.warn(
            ConvergenceWarning(f"this gradient cannot be trusted: {doubt}."), stacklevel=2
        )
