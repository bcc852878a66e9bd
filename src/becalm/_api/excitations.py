"""`excitations`."""

from collections.abc import Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any

from becalm._algorithms.eigen.davidson import BLOCKS, Outcome
from becalm._api.pipeline.binding import bind_again
from becalm._api.pipeline.jobs import plain_problem
from becalm._api.pipeline.observers import Progress
from becalm._api.solve import issue
from becalm._backends import host, is_complex
from becalm._backends.derivatives import is_transformed
from becalm._errors import ConvergenceWarning, InputError, InputTypeError
from becalm._excitations.modes import excite
from becalm._excitations.operator import Condensate
from becalm._excitations.search import Goal
from becalm._model.checks import number, positive_number, sequence, shown, whole_number
from becalm._model.grid import Grid, RadialGrid
from becalm._operators.energy import evaluate
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.scales import energy_scale
from becalm._problem import Problem
from becalm._result import GroundState, flat_psi
from becalm._spectrum import Spectrum

# These are shares of the energy scale.
_TOL = 5e-8
_STATIONARY, _DOUBTFUL = 1e-3, 1e-6  # a state's residual beyond which it is refused, or warned of
_NOISY = 1e-4  # the round-off of K beyond which it is warned of
_MAX_ITERATIONS = 1000


def excitations(
    state: GroundState,
    count: int = 10,
    *,
    winding: int = 0,
    wavevector: float | Sequence[float] | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """The lowest Bogoliubov modes of a stationary state, and whether it is stable.

    Modes of positive norm and growing modes are listed, by the real part of their frequency. The
    zero modes of symmetries are counted and left out. No gradient flows through the result.

    Args:
        state: From `solve`, `stationary` or `load`. Under MPI all ranks call with it.
        count: The number of modes.
        winding: On a radial grid of winding m, the channel ℓ in which u winds m + ℓ times, and v̄
            m − ℓ times. In a sphere it is the angular momentum.
        wavevector: A Bloch vector, with a number for each axis of the grid.
        tol: The residual for each mode to reach. By default 5e-8 of the energy scale.
        max_iterations: The most steps of each search. By default 1000.
        progress: Whether to show a line of progress. By default, only in a terminal.

    Raises:
        ValueError: If the state is not stationary, or the grid does not hold so many modes.
        MemoryError: If the modes would not fit.
    """
    spectrum = excitations_quietly(state, count, winding, wavevector, tol, max_iterations, progress)
    backend = state._origin.basis.backend
    doubts = list(spectrum.warnings)
    if backend.tracks(state.psi):
        doubts.append(UserWarning("no gradient flows through excitations: call it under no_grad"))
    issue(doubts, backend.ranks)
    return spectrum


def excitations_quietly(
    state: GroundState,
    count: int,
    winding: int,
    wavevector: Any,
    tol: float | None,
    max_iterations: int | None,
    progress: bool | None,
) -> Spectrum:
    """The same, with the warnings only in the result."""
    if not isinstance(state, GroundState):
        raise InputTypeError(f"state must be a GroundState, got {shown(state)}: solve first")
    if is_transformed(state.psi):
        raise InputError("excitations cannot run within torch.func's transforms: call it outside")
    basis = state._origin.basis
    backend = basis.backend
    with ExitStack() as stack:
        for context in (backend.ranks.together(), backend.running(), host.errstate(all="ignore")):
            stack.enter_context(context)
        count, winding, wavevector = checked_request(basis.grid, count, winding, wavevector)
        most = _MAX_ITERATIONS if max_iterations is None else max_iterations
        most = whole_number("max_iterations", most, 0)
        tol = None if tol is None else positive_number("tol", tol)
        problem = plain_problem(state.problem, backend)
        condensate = condensate_of(state, problem)
        doubts = _doubts_about_state(state, condensate)
        _require_periodicity(wavevector, condensate.hamiltonian)
        line = None
        if Progress.is_wanted(progress) and backend.ranks.rank == 0:
            line = stack.enter_context(Progress(eager=bool(progress)))

        def observe(name: str, outcome: Outcome) -> None:
            if line and line.is_due():
                line.show(_described(name, outcome))

        goal = Goal(count, tol or max(_TOL * condensate.scale, condensate.round_off), most, observe)
        _require_room(condensate, goal, any(wavevector))
        found = excite(condensate, goal, winding, wavevector, float(problem.omega))
        shape = (found.u.shape[0], *state.psi.shape)
        return Spectrum(
            frequencies=backend.asarray(found.frequencies),
            residuals=backend.asarray(found.residuals),
            u=backend.reshape(found.u, shape),
            v=backend.reshape(found.v, shape),
            zero_modes=found.zero_modes,
            stable=found.stable,
            is_minimum=found.is_minimum,
            converged=found.converged,
            winding=winding,
            wavevector=wavevector,
            warnings=(*doubts, *found.warnings),
            state=state,
        )


def condensate_of(state: GroundState, problem: Problem) -> Condensate:
    """`problem` is the state's, with plain numbers."""
    basis, psi = state._origin.basis, flat_psi(state)
    hamiltonian = bind_again(state, problem).hamiltonian
    point = evaluate(hamiltonian, psi := hamiltonian.admit(psi))
    mu = hamiltonian.sphere.determined(point.multipliers, basis.dot(psi, psi))
    scale, residual = energy_scale(hamiltonian, point)[0], basis.norm(point.gradient)[0]
    return Condensate(hamiltonian, psi, mu, float(scale), float(residual))


def _doubts_about_state(state: GroundState, condensate: Condensate) -> list[Warning]:
    basis, residual, scale = state._origin.basis, condensate.residual, condensate.scale
    round_off = 100 * basis.backend.eps * (basis.highest_kinetic + scale)
    advice = "Solve it to the default tol first, with solve or stationary and initial=state."
    if not residual <= max(_STATIONARY * scale, round_off):
        raise InputError(
            f"the state is not stationary: its residual is {residual:.1e}, against an energy scale "
            f"of {scale:.3g}. {advice}"
        )
    doubts: list[Warning] = [
        type(doubt)(f"the modes are no better than their state: {doubt}")
        for doubt in state.warnings
        if not isinstance(doubt, ConvergenceWarning)
    ]
    if residual > max(_DOUBTFUL * scale, round_off):
        message = f"the state's residual is {residual:.1e}, and frequencies may be off by more."
        doubts.append(ConvergenceWarning(f"{message} {advice}"))
    elif basis.backend.eps * basis.highest_kinetic > _NOISY * scale:
        doubts.append(
            ConvergenceWarning(
                f"{basis.backend.precision} has too few digits for so fine a grid, and soft modes "
                "may be wrong or missed. Use float64, or fewer points."
            )
        )
    return doubts


def checked_request(
    grid: Grid, count: Any, winding: Any, wavevector: Any
) -> tuple[int, int, tuple[float, ...]]:
    """What can be checked without a state, before a long solve is spent on one."""
    count, winding = whole_number("count", count, 1), whole_number("winding", winding, -(10**6))
    if winding and not isinstance(grid, RadialGrid):
        raise InputError(
            f"winding={winding} needs a radial or cylindrical grid: an ordinary one gives the "
            "modes of every winding together, so leave it out"
        )
    return count, winding, _checked_wavevector(wavevector, grid)


def _checked_wavevector(wavevector: Any, grid: Grid) -> tuple[float, ...]:
    if wavevector is None:
        return (0.0,) * grid.ndim
    wanted = f"a number for each of the grid's axes ({', '.join(grid._names[: grid.ndim])})"
    is_one = isinstance(wavevector, Real) or getattr(wavevector, "ndim", None) == 0
    entries = [wavevector] if is_one else sequence("wavevector", wavevector, wanted)
    if len(entries) != grid.ndim:
        raise InputError(f"wavevector must have {wanted}, got {shown(wavevector)}")
    checked = tuple(number("wavevector", entry) for entry in entries)
    for axis in host.flatnonzero(checked):
        if grid.boundary[axis] != "periodic":
            raise InputError(
                f"wavevector must be 0 along {grid._names[axis]}, where the grid has walls"
            )
    return checked


def _require_periodicity(wavevector: tuple[float, ...], hamiltonian: Hamiltonian) -> None:
    for axis in host.flatnonzero(wavevector):
        if axis in hamiltonian.seams:
            name = hamiltonian.basis.grid._names[axis]
            raise InputError(
                f"wavevector must be 0 along {name}, where the problem is not periodic. If it is "
                f"meant to be, say so with repeats={name!r}."
            )


def _require_room(condensate: Condensate, goal: Goal, twisted: bool) -> None:
    basis, psi = condensate.hamiltonian.basis, condensate.psi
    backend, held = basis.backend, basis.points * basis.components
    if goal.count > held:
        raise InputError(
            f"count={goal.count} is more than a grid of {held} unknowns has modes: ask for fewer, "
            "or use more points"
        )
    item = (8 if backend.precision == "float64" else 4) * (1 + (twisted or is_complex(psi)))
    vectors = min(2 * BLOCKS * goal.block, 2 * held)
    # The subspace and its image, some blocks for the work, and the dense problem.
    need = (vectors + 6 * goal.block) * 2 * held * item // backend.ranks.size + 200 * vectors**2
    if backend.ranks.any(need > (free := backend.free_memory())):
        raise MemoryError(
            f"count={goal.count} needs about {need / 2**30:.3g} GiB, but {free / 2**30:.3g} GiB "
            "are free: ask for fewer modes, or use a smaller or a radial grid"
        )


def _described(name: str, outcome: Outcome) -> str:
    needed = outcome.ritz.needed
    residuals, tolerances = outcome.residuals[needed], outcome.ritz.tolerances[needed]
    done = int((residuals <= tolerances).sum())
    return f"{name}  {done} of {len(residuals)} converged  residual {residuals.max(initial=0):.1e}"
