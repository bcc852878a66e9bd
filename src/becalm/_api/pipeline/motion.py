"""From the user's problem and start to what a real-time run needs, on a backend."""

from dataclasses import replace
from typing import Any

from becalm._algorithms.sphere import Sphere
from becalm._analysis.edges import EDGE_DENSITY
from becalm._api.pipeline.binding import bind, normalised
from becalm._api.pipeline.jobs import (
    Job,
    checked_start,
    moved,
    on_its_backend,
    plain_problem,
    require_room,
    start_on,
    with_own_arrays,
    with_plain_numbers,
)
from becalm._backends import Array, Backend, tiny
from becalm._backends.derivatives import is_transformed, is_variable, refuse_tracer
from becalm._basis.basis import Basis
from becalm._basis.radial.basis import basis_on
from becalm._basis.sampling import in_time
from becalm._dynamics.driving import Driven
from becalm._dynamics.events import glances
from becalm._dynamics.options import Options
from becalm._dynamics.route import Motion
from becalm._errors import BoxWarning, InputError, ResolutionWarning
from becalm._model.checks import leaves
from becalm._model.timing import takes_a_coordinate_as_t
from becalm._operators.assembly import basis_of, constraint_of
from becalm._operators.instant import at_start, timed_fields
from becalm._problem import (
    Problem,
    fields_of,
    has_fixed_total_only,
    parameters,
    schedules_of,
    unchecked,
    units_of,
)
from becalm._result import GroundState, flat_psi
from becalm._trajectory import Source, Trajectory

Prepared = tuple[Problem, Source, Motion]  # the problem has its own copy of any arrays


def prepare_motion(
    problem: Problem, initial: Any, end: float, options: Options, requested: str | Backend | None
) -> Prepared:
    if initial is None:
        raise InputError("initial must be a field or a state, such as solve(problem), got None")
    for name, field in ({"potential": problem.potential} | fields_of(problem)).items():
        if any(takes_a_coordinate_as_t(name, entry, problem.grid.ndim) for entry in leaves(field)):
            raise InputError(
                f"{name} is a function whose parameter t would get a coordinate. Give it one "
                f"parameter for each of the grid's {problem.grid.ndim} axes, and then t."
            )
    initial, given = checked_start(_in_the_units_of(problem, initial), problem)
    values = [*leaves(problem.potential), *parameters(at_start(problem)), *given]

    functions = _functions_of_time(problem)

    def on(backend: Backend) -> Prepared:
        basis = basis_of(problem, backend)
        require_room(problem, basis, None)
        with backend.running(recording=True):
            prepared = _prepared(with_own_arrays(problem, backend), basis, initial, options)
            for time in glances(end) if functions else ():  # a function may need another library
                prepared[2].live.signals(time)
            return prepared

    return on_its_backend(on, requested, [*values, *functions])


def _in_the_units_of(problem: Problem, initial: Any) -> Any:
    """Two experiments may have different units of length, and a cloud keeps its size in µm."""
    if not isinstance(initial, GroundState | Trajectory):
        return initial
    old, new, basis = units_of(initial.problem), units_of(problem), initial._origin.basis
    if not (old and new) or old.length_um == new.length_um:
        return initial
    ratio, grid = old.length_um / new.length_um, basis.grid
    grid = grid._resized([(ratio * lo, ratio * hi) for lo, hi in grid.box], grid.shape)
    origin: Any = initial._origin._replace(basis=basis.plain(grid))
    return replace(initial, psi=initial.psi * ratio ** (-basis.dimensions / 2), _origin=origin)


def _prepared(problem: Problem, basis: Basis, initial: Any, options: Options) -> Prepared:
    backend, scalar = basis.backend, basis.for_one_component()
    potential = backend.copy(in_time("potential", problem.potential, basis, True)(0.0))
    fields = {
        name: backend.copy(in_time(name, value, scalar, False)(0.0))
        for name, value in fields_of(problem).items()
    }
    start = backend.as_complex(start_on(basis, initial))
    refuse_tracer("potential", potential)
    inputs = [potential, start, *fields.values(), *parameters(at_start(problem))]
    if any(map(is_transformed, inputs)):
        raise InputError(
            "evolve cannot run under torch.func or in forward mode: use backward() or "
            "torch.autograd.grad, and a loop in place of vmap"
        )
    doubts: tuple[Warning, ...] = ()
    if isinstance(initial, GroundState | Trajectory):
        _require_its_graph(initial.psi, start, backend)
        with backend.running():
            doubts = _losses(initial, backend.detach(start), basis)
    detached = {name: backend.detach(values) for name, values in fields.items()}
    source = Source(basis, backend.detach(potential), detached, options)
    with backend.running():
        first = plain_problem(problem, backend)
        job = Job(first, first, basis, source.potential, None, False, fields=detached)
        support = bind([job]).hamiltonian.sphere.support  # which also checks the values
        numbers = unchecked(with_plain_numbers(problem, backend), potential=problem.potential)
        live = plain = Driven(numbers, basis, source.potential, detached, support, plain=True)
    # A function of t may come to a tensor only later.
    if backend.is_recording and (any(map(backend.tracks, inputs)) or _functions_of_time(problem)):
        live = Driven(problem, basis, potential, fields, support, plain=False)
    is_stated = problem.populations is not None or problem.magnetisation is not None
    sphere = constraint_of([problem], basis, support) if is_stated else Sphere(basis, None, support)
    start = normalised(start, basis, sphere)
    if basis.components > 1 and not has_fixed_total_only(problem):
        sphere = Sphere(basis, _norms(basis, start), support)
    return problem, source, Motion(live, plain, start, sphere, doubts)


def _functions_of_time(problem: Problem) -> list[Any]:
    return list(filter(callable, leaves((timed_fields(problem), schedules_of(problem)))))


def _require_its_graph(given: Array, start: Array, backend: Backend) -> None:
    if backend.tracks(given) and not is_variable(start):
        raise InputError(
            "gradients cannot follow initial from a radial grid to another kind, or back: give "
            "both problems grids of one kind, or solve the first under torch.no_grad()"
        )


def _losses(state: GroundState | Trajectory, start: Array, basis: Basis) -> tuple[Warning, ...]:
    """What a state has lost on its way from another grid shows when it is taken back."""
    old = state._origin.basis
    if old.grid == basis.grid:
        return ()
    home = basis_on(old.grid, basis.backend, old.components)
    given = basis.backend.as_complex(moved(flat_psi(state), old, home))
    back = moved(start[:, : old.components, :], basis, home)
    lost = float(home.norm(given - back)[0]) ** 2
    if lost <= EDGE_DENSITY:
        return ()
    boxes = zip(old.grid.box, basis.grid.box, strict=False)
    is_cut = any(new[0] > was[0] or new[1] < was[1] for was, new in boxes)
    kind, what = (BoxWarning, "box") if is_cut else (ResolutionWarning, "grid")
    return (
        kind(
            f"the {what} cannot hold the start, at t = 0: a share of {lost:.1e} of it is lost or "
            f"misplaced, where {EDGE_DENSITY:.0e} is safe. Use a grid that is as large and as fine "
            f"as its own, {old.grid}."
        ),
    )


def _norms(basis: Basis, psi: Array) -> Array:
    """Of the components, any of which may be empty."""
    squares = basis.dot(psi, psi)
    squares = squares + tiny(squares)
    return squares[..., 0] if basis.backend.tracks(psi) else basis.backend.fetch(squares).T
