"""The operators, on any backend's array. None waits for a device, and all are differentiable."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from becalm._api.pipeline.binding import without_walls
from becalm._api.pipeline.jobs import require_problem
from becalm._backends import Array
from becalm._backends.registry import choose_backend, is_array, is_device_array
from becalm._basis.sampling import sample
from becalm._basis.spectral import in_turn
from becalm._errors import InputError, InputTypeError
from becalm._ground.methods import checked_order
from becalm._model.checks import leaves, number, parameter, positive_number, shown
from becalm._operators.assembly import assemble, basis_of, sample_fields, sampled
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.instant import at_start
from becalm._operators.relaxed import RelaxedEnergy
from becalm._operators.semigroup import semigroup_factors
from becalm._problem import Problem, mixture_size, parameters
from becalm._result import shown_fields, shown_mu


def energy(problem: Problem, psi: Array) -> Array:
    """The true energy E[ψ].

    Like the other operators, it takes ψ as it is, normalised or not, but as 0 within a hard wall.
    """
    with _bound(problem, psi) as (operator, field):
        return operator.basis.backend.scalar(operator(field).energy)


def chemical_potential(problem: Problem, psi: Array) -> Array:
    """μ = ⟨ψ, Hψ⟩. A mixture has an entry for each fixed population, divided by that population."""
    with _bound(problem, psi) as (operator, field):
        sphere, basis = operator.sphere, operator.basis
        further = [basis.dot(*pair) for pair in sphere.further_sums(field, field)]
        mu = sphere.multipliers(operator(field).expectation, *further)
        return shown_mu(problem, operator.basis, mu)[0]


def hamiltonian(problem: Problem, psi: Array) -> Array:
    """Hψ, with the mean field of ψ itself."""
    with _bound(problem, psi) as (operator, field):
        return shown_fields(problem, operator.basis, operator(field).values)[0]


def relaxed_energy(problem: Problem, psi: Array, tau: Any, order: int = 2) -> Array:
    """The energy that SLP minimises, which differs from the true one by O(τ^order)."""
    tau = parameter("tau", tau) if is_device_array(tau) else positive_number("tau", tau)
    order = checked_order(order)
    with _bound(problem, psi, tau) as (operator, field):
        relaxed = RelaxedEnergy(operator, _on_device(operator, tau), order, kappa=0.0)
        return operator.basis.backend.scalar(relaxed(field))


def diffuse(problem: Problem, psi: Array, t: Any) -> Array:
    """S(t)ψ = exp(t∇²)ψ, with the magnetic gradient under rotation."""
    t = parameter("t", t)
    if not is_device_array(t) and number("t", t) < 0:
        raise InputError(f"t must be at least 0, got {t}")
    with _bound(problem, psi, t) as (operator, field):
        factors = semigroup_factors(operator, _on_device(operator, t), operator.basis.xp.exp)
        return shown_fields(problem, operator.basis, in_turn(factors, field))[0]


def _on_device(operator: Hamiltonian, value: Any) -> Any:
    return operator.basis.backend.asarray(value) if is_device_array(value) else value


@contextmanager
def _bound(problem: Problem, psi: Array, *others: Any) -> Iterator[tuple[Hamiltonian, Array]]:
    require_problem(problem)
    problem = at_start(problem)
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
        basis = basis_of(problem, backend)
        # Looking for hard walls would wait for the device, so there may always be some.
        potential = sample("potential", problem.potential, basis, real=True)
        operator = assemble(
            [sampled(problem, sample_fields(problem, basis))],
            basis,
            *without_walls(basis, potential),
        )
        yield (
            operator,
            operator.sphere.confine(operator.admit(sample("psi", psi, basis, real=False))),
        )
