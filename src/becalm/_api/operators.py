"""The operators, on any backend's array. None waits for a device, and all are differentiable."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from becalm._api.binding import require_problem
from becalm._backends import Array
from becalm._backends.registry import choose_backend, is_array, is_device_array
from becalm._basis.sampling import sample
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import number, parameter, positive_number, shown
from becalm._model.problem import Problem, leaves, mixture_size, parameters
from becalm._operators import semigroup
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.interactions import scalar
from becalm._operators.observables import shaped_mu
from becalm._operators.relaxed import RelaxedEnergy
from becalm._solvers.methods import checked_order
from becalm._solvers.result import as_shown


def energy(problem: Problem, psi: Array) -> Array:
    """The true energy E[ψ]. Like the other operators, it takes ψ as it is, normalised or not."""
    with _bound(problem, psi) as (operator, field):
        return operator.basis.backend.scalar(operator(field).energy)


def chemical_potential(problem: Problem, psi: Array) -> Array:
    """μ = ⟨ψ, Hψ⟩. A mixture has an entry for each fixed population, divided by that population."""
    with _bound(problem, psi) as (operator, field):
        return shaped_mu(operator, operator.sphere.per_norm(operator(field).expectation))


def hamiltonian(problem: Problem, psi: Array) -> Array:
    """Hψ, with the mean field of ψ itself."""
    with _bound(problem, psi) as (operator, field):
        return as_shown(problem, operator.basis, operator(field).values)


def relaxed_energy(problem: Problem, psi: Array, tau: Any, order: int = 2) -> Array:
    """The energy that SLP minimises, which differs from the true one by O(τ^order)."""
    tau = parameter("tau", tau) if is_device_array(tau) else positive_number("tau", tau)
    order = checked_order(order)
    with _bound(problem, psi, tau) as (operator, field):
        relaxed = RelaxedEnergy(operator, scalar(operator.basis, tau), order)
        return operator.basis.backend.scalar(relaxed(field, relaxed.background(field)).energy)


def diffuse(problem: Problem, psi: Array, t: Any) -> Array:
    """S(t)ψ = exp(t∇²)ψ, with the magnetic gradient under rotation."""
    t = parameter("t", t)
    if not is_device_array(t) and number("t", t) < 0:
        raise InputError(f"t must be at least 0, got {t}")
    with _bound(problem, psi, t) as (operator, field):
        basis = operator.basis
        factors = semigroup.semigroup_factors(basis, operator.omega, scalar(basis, t), basis.xp.exp)
        return as_shown(problem, basis, semigroup.diffuse(factors, field))


@contextmanager
def _bound(problem: Problem, psi: Array, *others: Any) -> Iterator[tuple[Hamiltonian, Array]]:
    require_problem(problem)
    count = mixture_size(problem)
    shape = (count, *problem.grid.shape) if count else problem.grid.shape
    if not is_array(psi):
        raise InputTypeError(f"psi must be an array of shape {shape}, got {shown(psi)}")
    if tuple(psi.shape) != shape:
        hint = " It looks transposed: axes go in the order x, y, z." * (
            tuple(psi.shape) == shape[::-1]
        )
        raise InputError(f"psi must have shape {shape}, got {tuple(psi.shape)}.{hint}")
    backend = choose_backend(None, [psi, *others, *leaves(problem.potential), *parameters(problem)])
    with backend.running(recording=True):
        operator = Hamiltonian(problem, backend)
        yield operator, operator.admit(sample("psi", psi, operator.basis, real=False))
