"""From the user's arguments to checked fields on one backend."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from becalm._backends import Array, Backend
from becalm._backends.registry import choose_backend, is_device_array, other_backends_in_use
from becalm._basis.basis import Basis
from becalm._basis.resample import resample
from becalm._basis.sampling import sample
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import finite_values, shown
from becalm._model.fields import checked_field
from becalm._model.problem import Problem, leaves, mixture_size, parameters, with_parameters
from becalm._model.terms import PairTerm
from becalm._operators.hamiltonian import Hamiltonian, basis_of
from becalm._solvers.methods import RLBFGS, Method
from becalm._solvers.result import GroundState, flat_psi

T = TypeVar("T")

# Fields of the state's size that a solve holds at its peak, and more for a padded convolution.
_FIELDS, _PADDED_FIELDS = 15, 36


class Bound(NamedTuple):
    hamiltonian: Hamiltonian  # of plain numbers, with no graph
    potential: Array  # with its graph, if it has one
    start: Array | None  # normalised


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputTypeError(f"problem must be a becalm.Problem, got {shown(problem)}")


def bind(
    problem: Problem, initial: Any, requested: str | Backend | None, method: Method, worker: bool
) -> Bound:
    if isinstance(initial, GroundState):
        given = [initial.psi]
    else:
        if initial is not None:
            initial = checked_field("initial", initial, problem.grid, mixture_size(problem), False)
        given = list(leaves(initial))
    values = [*leaves(problem.potential), *parameters(problem), *given]

    def on(backend: Backend) -> Bound:
        backend = backend.for_worker() if worker else backend
        backend = backend if isinstance(method, RLBFGS | None) else backend.for_long_run()
        basis = basis_of(problem, backend)
        _require_room(problem, basis, method)
        with backend.running(recording=True):
            potential = sample("potential", problem.potential, basis, real=True)
        with backend.running():
            _require_finite("potential", basis, potential)
            plain = with_parameters(problem, lambda array: backend.to_host(array).tolist())
            hamiltonian = Hamiltonian(plain, backend, backend.detach(potential))
            return Bound(
                hamiltonian, potential, None if initial is None else _start(initial, hamiltonian)
            )

    backend = choose_backend(requested, values)
    undecided = requested is None and not any(map(is_device_array, values))
    return _first_to_work(on, backend) if undecided and any(map(callable, values)) else on(backend)


def _first_to_work(attempt: Callable[[Backend], T], first: Backend) -> T:
    """A function may close over tensors, or call PyTorch. Only calling it can show that."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "__array_wrap__", DeprecationWarning)
            return attempt(first)
    except (TypeError, RuntimeError, AttributeError) as error:
        for backend in other_backends_in_use():
            try:
                return attempt(backend)
            except (TypeError, RuntimeError, AttributeError):
                continue
        raise error from None


def _require_room(problem: Problem, basis: Basis, method: Method) -> None:
    backend, shape, count = basis.backend, problem.grid.shape, basis.backend.ranks.size
    if count > 1 and (len(shape) == 1 or min(shape[0], shape[1] // 2 + 1) < count):
        raise InputError(
            f"a grid of shape {shape} cannot be spread over {count} ranks: it needs 2 or 3 axes, "
            "with a point along x and two along y for each rank. Use fewer ranks."
        )
    fields = _FIELDS + 2 * ((isinstance(method, RLBFGS) and method.memory) or 0)
    fields *= basis.components * (
        1 if isinstance(problem.omega, float) and not problem.omega else 2
    )
    fields += _PADDED_FIELDS * any(isinstance(term, PairTerm) for term in problem.terms)
    needed = fields * basis.points * (8 if backend.precision == "float64" else 4) // count
    if needed > 2**26 and needed > (free := min(backend.ranks.collect(backend.free_memory()))):
        raise MemoryError(
            f"a grid of shape {shape} needs about {needed / 2**30:,.1f} GiB of memory"
            f"{' on each rank' * (count > 1)}, but {free / 2**30:,.1f} GiB is available. Use fewer "
            "points, single precision, or more MPI ranks."
        )


def _require_finite(name: str, basis: Basis, field: Array) -> float:
    """The largest modulus in the field."""
    (peak,) = basis.backend.fetch(basis.largest(abs, field))
    if not math.isfinite(peak):
        with basis.backend.ranks.together():
            values = basis.backend.to_host(basis.unflat(field))
            finite_values(name, values[0] if len(values) == 1 else values)
    return peak


def _start(initial: Any, hamiltonian: Hamiltonian) -> Array:
    basis = hamiltonian.basis
    if isinstance(initial, GroundState):
        psi = _from_state(initial, basis)
    else:
        psi = sample("initial", initial, basis, real=False)
    psi = basis.backend.detach(psi)
    if psi.shape[0] != basis.components:
        psi = basis.xp.concat([psi] * basis.components)
    psi = psi / (_require_finite("initial", basis, psi) or 1.0)
    norms = basis.backend.fetch(hamiltonian.sphere.per_norm(basis.dot(psi, psi))[:, 0])
    if not min(norms) > 0:
        where = f" in component {norms.index(min(norms))}" * (len(norms) > 1)
        raise InputError(
            f"initial is zero everywhere on the grid{where}, so it cannot be normalised: give a "
            "start that is not zero, or leave it out"
        )
    return hamiltonian.sphere.normalise(psi)


def _from_state(state: GroundState, basis: Basis) -> Array:
    old, backend = state._origin.basis, basis.backend
    if old.grid.ndim != basis.grid.ndim or old.components not in (1, basis.components):
        raise InputError(
            f"initial is a state in {old.grid.ndim}D with {old.components} component(s), but the "
            f"problem is in {basis.grid.ndim}D with {basis.components}"
        )
    if old.backend.ranks.size not in (1, backend.ranks.size):
        raise InputError("initial is spread over other MPI ranks: save it, and load it here")
    source, psi = Basis(old.grid, backend, old.components), flat_psi(state)
    if old.backend.ranks.size < backend.ranks.size:
        psi = source.flat(old.unflat(psi)[:, source.rows, ...])
    return resample(backend.asarray(psi), source, basis)
