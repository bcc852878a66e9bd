"""What a solve returns."""

from dataclasses import dataclass
from typing import NamedTuple

from becalm._backends import Array, host
from becalm._basis.basis import Basis
from becalm._model.problem import Problem, mixture_size
from becalm._operators.observables import Observables
from becalm._solvers.history import History
from becalm._solvers.route import Settings


class Origin(NamedTuple):
    """What a result file needs beyond what users see."""

    basis: Basis
    potential: Array  # its values, with no graph attached
    settings: Settings


@dataclass(frozen=True, eq=False, repr=False)
class GroundState:
    """The state that a solve reached, in the user's array library and on the user's device.

    Scalars are 0-d values of that library, so `float()` works and gradients can flow.

    Attributes:
        psi: The state, in the grid's shape; a mixture has a leading axis of components. It is real
            where the problem and the start are. Under MPI it is this rank's slab.
        density: |ψ|².
        energy: The true energy, whatever the method.
        mu: The chemical potential. A mixture has one for each fixed population.
        residual: ‖Hψ − μψ‖₂.
        converged: Whether the method met its tolerance.
        iterations: The steps taken, on all grids. Each start of a search counts as one.
        energies: The parts of the energy: "kinetic", "potential", "interaction" (contact),
            "rotation", and one for each kind of term.
        rms: The root-mean-square width of the cloud about its centre, along each axis.
        angular_momentum: ⟨Lz⟩.
        populations: The norm of each component.
        minima: The energies of the distinct minima that were met, this one first. The others are
            as the search's coarse grid measured them against this one.
        warnings: The warnings that the solve issued.
        history: Energies, τ, step sizes and residuals, by iteration.
        problem: What was solved.
    """

    psi: Array
    density: Array
    energy: Array
    mu: Array
    residual: Array
    converged: bool
    iterations: int
    energies: dict[str, Array]
    rms: Array
    angular_momentum: Array
    populations: Array
    minima: tuple[float, ...]
    warnings: tuple[Warning, ...]
    history: History
    problem: Problem
    _origin: Origin

    def gather(self) -> Array | None:
        """The whole of ψ as a NumPy array. Under MPI all ranks call it, and only rank 0 gets it."""
        basis = self._origin.basis
        values = basis.backend.to_host(basis.unflat(flat_psi(self)))
        pieces = [
            piece.copy() for _, piece in basis.backend.ranks.stream(values, basis.grid.shape[0])
        ]
        if not pieces:
            return None
        whole = host.concatenate(pieces, axis=1)
        return whole if mixture_size(self.problem) else whole[0]

    def __repr__(self) -> str:
        to_host = self._origin.basis.backend.to_host
        mu = host.array2string(to_host(self.mu), precision=8, separator=", ")
        doubts = ", ".join(type(warning).__name__ for warning in self.warnings)
        return (
            f"GroundState(energy={float(to_host(self.energy)):.10g}, mu={mu}, "
            f"residual={float(to_host(self.residual)):.1e}, converged={self.converged}, "
            f"iterations={self.iterations}, shape={self.problem.grid.shape}"
            f"{f', warnings=[{doubts}]' if doubts else ''})"
        )


def flat_psi(state: GroundState) -> Array:
    basis = state._origin.basis
    return basis.backend.reshape(basis.backend.detach(state.psi), (basis.components, -1))


def as_shown(problem: Problem, basis: Basis, field: Array) -> Array:
    """A flat field in the shape that users see."""
    components = (basis.components,) if mixture_size(problem) else ()
    return basis.backend.reshape(field, (*components, *basis.local_shape))


def ground_state(
    problem: Problem,
    psi: Array,
    seen: Observables,
    origin: Origin,
    history: History,
) -> GroundState:
    """A state that is yet to be judged."""
    measured = seen._asdict() | {"density": as_shown(problem, origin.basis, seen.density)}
    return GroundState(
        psi=as_shown(problem, origin.basis, psi),
        converged=False,
        iterations=len(history),
        minima=(),
        warnings=(),
        history=history,
        problem=problem,
        _origin=origin,
        **measured,
    )
