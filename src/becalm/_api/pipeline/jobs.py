"""From the user's arguments for one problem to checked fields on a backend."""

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from becalm._backends import Array, Backend, host, is_complex
from becalm._backends.derivatives import is_transformed, refuse_tracer
from becalm._backends.registry import choose_backend, is_device_array, other_backends_in_use
from becalm._basis.basis import Basis
from becalm._basis.radial.basis import basis_on
from becalm._basis.radial.conversion import converted
from becalm._basis.resample import resample
from becalm._basis.sampling import on_device, sample
from becalm._errors import InputError, InputTypeError
from becalm._ground.methods import RLBFGS, Method, Stationary, is_relaxed
from becalm._model.checks import leaves, shown
from becalm._model.fields import checked_field
from becalm._model.timing import field_at_start
from becalm._operators.assembly import Fields, basis_of, sample_fields, structure
from becalm._operators.instant import at_start
from becalm._problem import Problem, fields_of, map_arrays, mixture_size, parameters, with_arrays
from becalm._result import GroundState
from becalm._spectrum import Spectrum
from becalm._terms.rotation import is_rotating
from becalm._trajectory import Trajectory

T = TypeVar("T")

# Fields of the state's size that a solve holds at its peak, and more for a padded convolution.
# `python -m benchmarks costs` measures the first.
_FIELDS, _PADDED_FIELDS = 15, 36
_NEWTON_FIELDS = 30  # more: the points of a trial step, and the recurrences of two Krylov spaces
_SURELY_FITS = 2**26  # bytes; asking the system takes longer than a small solve


class Job(NamedTuple):
    """One problem, ready to join a batch. Its fields are batches of one."""

    problem: Problem  # with its own copy of any arrays, through which gradients flow
    plain: Problem  # with numbers in place of arrays
    basis: Basis
    potential: Array  # with its graph, if it has one
    start: Array | None
    tracked: bool  # whether gradients are wanted
    transformed: bool = False  # by `torch.func` or forward mode. Then `plain` keeps its arrays
    fields: Fields = {}  # noqa: RUF012  # the other parameters that are fields, with their graphs

    @property
    def detached_fields(self) -> dict[str, Array]:
        return {name: self.basis.backend.detach(values) for name, values in self.fields.items()}

    @property
    def kind(self) -> Hashable:
        """What the jobs of a batch must share."""
        backend = self.basis.backend
        place = backend.name, str(backend.device), backend.precision
        start = None if self.start is None else is_complex(self.start)
        gradients = self.tracked, self.transformed, backend.tracks(self.problem.omega)
        return (
            structure(self.plain),
            self.basis.masses,
            place,
            self.potential.shape,
            start,
            gradients,
        )


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputTypeError(f"problem must be a becalm.Problem, got {shown(problem)}")


def prepare(
    problem: Problem, initial: Any, requested: str | Backend | None, method: Method, worker: bool
) -> Job:
    initial, given = checked_start(initial, problem)
    values = [*leaves(problem.potential), *parameters(problem), *given]

    def on(backend: Backend) -> Job:
        backend = backend.for_worker() if worker else backend
        basis = basis_of(problem, backend)
        require_room(problem, basis, method)
        with backend.running(recording=True):
            own = with_own_arrays(problem, backend)
            potential = sample("potential", own.potential, basis, real=True)
            if any(callable(v) or isinstance(v, host.memmap) for v in leaves(own.potential)):
                potential = backend.copy(potential)  # a function may return the user's own array
            refuse_tracer("potential", potential)
            fields = {name: backend.copy(v) for name, v in sample_fields(own, basis).items()}
            inputs = [potential, *fields.values(), *parameters(own)]
            tracked = any(map(backend.tracks, inputs))
            if tracked and is_relaxed(method):
                raise InputError(NOT_THROUGH_SLP)
            start = None if initial is None else backend.detach(start_on(basis, initial))
            transformed = any(map(is_transformed, [*inputs, start]))
            plain = own if transformed else plain_problem(own, backend)
            return Job(own, plain, basis, potential, start, tracked, transformed, fields)

    return on_its_backend(on, requested, values)


def checked_start(initial: Any, problem: Problem) -> tuple[Any, list[Any]]:
    """The start, and those of its values that have a say in the choice of a backend."""
    if isinstance(initial, GroundState | Trajectory):
        return initial, [initial.psi]
    if isinstance(initial, Spectrum):
        raise InputTypeError("initial must be a field or a state, got a Spectrum: pass its state")
    if initial is not None:
        initial = checked_field("initial", initial, problem.grid, mixture_size(problem), False)
        initial = field_at_start("initial", initial, problem.grid.ndim)
    return initial, list(leaves(initial))


def on_its_backend(
    work: Callable[[Backend], T], requested: str | Backend | None, values: Sequence[Any]
) -> T:
    backend = choose_backend(requested, values)
    undecided = requested is None and not any(map(is_device_array, values))
    if undecided and any(map(callable, values)):
        return _first_to_work(work, backend)
    return work(backend)


def sampled_ahead(job: Job, problems: Sequence[Problem]) -> list[Array]:
    """On a GPU: the formulas of all problems on this job's grid, evaluated together.

    `prepare` finds them for as long as they are held.
    """
    basis = job.basis
    alike = (problem for problem in problems if problem.grid == basis.grid)
    texts = (v for problem in alike for v in leaves(problem.potential) if isinstance(v, str))
    with basis.backend.running(), suppress(MemoryError):  # each job then meets that for itself
        return on_device("potential", texts, basis, real=True)
    return []


NOT_THROUGH_SLP = (
    "gradients cannot flow through SLP, whose result minimises the relaxed energy and not the "
    "true one. Use the default method or RLBFGS; to start them from SLP, run it under "
    "torch.no_grad() and pass its result as initial."
)


def with_own_arrays(problem: Problem, backend: Backend) -> Problem:
    """The problem as it is now, whatever is later done in place to the user's arrays."""

    def copy(array: Array) -> Array:
        if is_device_array(array):
            return backend.copy(array)
        if isinstance(array, host.memmap) and backend.ranks.size > 1:
            return array  # no rank may hold it whole
        return host.array(array)

    # A Problem has made its own copy of any other potential.
    live = any(is_device_array(v) or isinstance(v, host.memmap) for v in leaves(problem.potential))
    return with_arrays(
        problem, copy, map_arrays(copy, problem.potential) if live else problem.potential
    )


def plain_problem(problem: Problem, backend: Backend) -> Problem:
    """At its start, and with plain numbers."""
    return with_plain_numbers(at_start(problem), backend)


def with_plain_numbers(problem: Problem, backend: Backend) -> Problem:
    """With its parameters read from the device, but for fields. Its potential is not to be used."""
    if not any(map(is_device_array, parameters(problem))):
        return problem
    fields = set(map(id, fields_of(problem).values()))

    def read(array: Array) -> Any:
        stays = id(array) in fields or not is_device_array(array)
        return array if stays else backend.to_host(array).tolist()

    return with_arrays(problem, read, 0.0)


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


def largest_batch(job: Job, method: Method) -> int:
    """How many such jobs to solve at once: as many as pays, in up to half of the free memory."""
    if isinstance(method, Stationary):  # each has a Krylov space of its own size
        return 1
    backend, needed = job.basis.backend, _bytes_needed(job.plain, job.basis, method)
    paying = backend.largest_batch / (job.basis.points * job.basis.components)
    return max(1, math.floor(min(paying, free_memory(backend) / (2 * needed))))


def _bytes_needed(problem: Problem, basis: Basis, method: Method) -> int:
    """On each rank."""
    fields = _FIELDS + 2 * ((isinstance(method, RLBFGS) and method.memory) or 0)
    fields += _NEWTON_FIELDS * isinstance(method, Stationary)
    real = all(term._traits.real for term in problem.terms) and not problem.spin
    fields *= basis.components * (1 + (is_rotating(problem.omega) or not real))
    long_range = any(term._traits.long_range for term in problem.terms)
    fields += long_range * math.ceil(_PADDED_FIELDS / 2.0 ** len(problem.repeats))  # less padding
    size = 8 if basis.backend.precision == "float64" else 4
    return fields * basis.points * size // basis.backend.ranks.size


def free_memory(backend: Backend) -> int:
    return min(backend.ranks.collect(backend.free_memory()))


def has_room(problem: Problem, basis: Basis, method: Method) -> bool:
    needed = _bytes_needed(problem, basis, method)
    return needed <= _SURELY_FITS or needed <= free_memory(basis.backend)


def require_room(problem: Problem, basis: Basis, method: Method) -> None:
    shape, ranks = problem.grid.shape, basis.backend.ranks.size
    if ranks > 1 and (len(shape) == 1 or min(shape[0], shape[1] // 2 + 1) < ranks):
        raise InputError(
            f"a grid of shape {shape} cannot be spread over {ranks} ranks: it needs 2 or 3 axes, "
            "with a point along x and two along y for each rank. Use fewer ranks."
        )
    if not has_room(problem, basis, method):
        needed, free = _bytes_needed(problem, basis, method), free_memory(basis.backend)
        raise MemoryError(
            f"a grid of shape {shape} needs about {needed / 2**30:,.1f} GiB of memory"
            f"{' on each rank' * (ranks > 1)}, but {free / 2**30:,.1f} GiB is available. Use fewer "
            "points, single precision, or more MPI ranks."
        )


def start_on(basis: Basis, initial: Any) -> Array:
    """With its graph, unless it passes between a radial grid and another."""
    if isinstance(initial, GroundState | Trajectory):
        psi = _from_state(initial, basis)
    else:
        psi = sample("initial", initial, basis, real=False)
    return (
        psi
        if psi.shape[1] == basis.components
        else basis.xp.concat([psi] * basis.components, axis=1)
    )


def _from_state(state: GroundState | Trajectory, basis: Basis) -> Array:
    old, backend = state._origin.basis, basis.backend
    if old.dimensions != basis.dimensions or old.components not in (1, basis.components):
        raise InputError(
            f"initial is a state in {old.dimensions}D with {old.components} component(s), but the "
            f"problem is in {basis.dimensions}D with {basis.components}"
        )
    if old.backend.ranks.size not in (1, backend.ranks.size):
        raise InputError("initial is spread over other MPI ranks: save it, and load it here")
    return moved(old.backend.reshape(state.psi, (1, old.components, -1)), old, basis)


def moved(psi: Array, old: Basis, basis: Basis) -> Array:
    """A state on any other grid and backend, which keeps its number of components."""
    backend = basis.backend
    source = basis_on(old.grid, backend, psi.shape[1])
    if (old.radial, old.grid.ndim) != (basis.radial, basis.grid.ndim):
        rows = old.backend.ranks.collect(old.backend.to_host(old.unflat(psi))[0])
        values = converted(host.concatenate(rows, axis=1), old.grid, basis.grid)
        return basis.flat(backend.asarray(values[None, :, basis.rows]))
    if old.backend.ranks.size < backend.ranks.size:
        psi = source.flat(old.unflat(psi)[:, :, source.rows, ...])
    return resample(backend.asarray(psi), source, basis)
