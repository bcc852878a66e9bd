"""What a solve returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from becalm._analysis.observables import Observables
from becalm._backends import Array, host
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis
from becalm._errors import InputError
from becalm._ground.history import History
from becalm._ground.methods import Settings
from becalm._model.checks import leaves
from becalm._problem import (
    Problem,
    has_fixed_total_only,
    map_arrays,
    mixture_size,
    parameters,
    with_arrays,
)


class Origin(NamedTuple):
    """What files and the error estimate need beyond what users see."""

    basis: Basis
    potential: Array  # its values as a batch of one, with no graph attached
    fields: dict[str, Array]  # the same for any other parameters that are fields
    settings: Settings
    estimator: "Estimator"  # of the error. It solves, so it comes from a layer above this one


@dataclass(frozen=True, eq=False, repr=False)
class GroundState:
    """The state that a solve reached, in the user's array library and on the user's device.

    Scalars are 0-d values of that library, so `float()` works and gradients can flow.

    Attributes:
        psi: The state, in the grid's shape; a mixture has a leading axis of components. It is real
            where the problem and the start are, but a spinor's is complex. Under MPI it is this
            rank's slab.
        density: |ψ|².
        energy: The true energy, whatever the method.
        mu: The chemical potential. A mixture has one for each fixed population. At a fixed
            magnetisation it is μ + λm for each component.
        residual: ‖Hψ − μψ‖₂.
        converged: Whether the method met its tolerance.
        iterations: The steps taken, on all grids. Each start of a search counts as one.
        energies: The parts of the energy: "kinetic", "potential", "interaction" (contact),
            "rotation", and one for each kind of term.
        rms: The root-mean-square width of the cloud about its centre, along x, y and z.
        angular_momentum: ⟨Lz⟩.
        populations: The norm of each component.
        minima: The energies of the distinct minima that were met, this one first. The others are
            as the search's coarse grid measured them against this one.
        warnings: The warnings that the solve issued.
        history: Energies, τ, step sizes and residuals, by iteration.
        problem: What was solved, with its own copy of any arrays. With `accuracy`, its grid is the
            one that was chosen.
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
    _error: float | None = None

    @property
    def error(self) -> float:
        """An estimate of how far `energy` lies from the exact energy of this minimum.

        It covers box, spacing and residual together, and is inf if nothing can be known. It is
        worked out when first asked for, at the cost of up to a few solves. Under MPI all ranks ask.
        """
        if self._error is None:
            return keep_error(self, self._origin.estimator(self))
        return self._error

    def gather(self) -> Array | None:
        """The whole of ψ as a NumPy array. Under MPI all ranks call it, and only rank 0 gets it."""
        basis = self._origin.basis
        with basis.backend.ranks.together():
            values = basis.backend.to_host(basis.unflat(flat_psi(self)))[0]
            pieces = [
                piece.copy() for _, piece in basis.backend.ranks.stream(values, basis.grid.shape[0])
            ]
        if not pieces:
            return None
        whole = host.concatenate(pieces, axis=1)
        return whole if mixture_size(self.problem) else whole[0]

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """CuPy unpickles an array on the current device, which need not be the state's own."""
        adopt = attributes["_origin"].basis.backend.adopt
        vars(self).update({name: _adopted(adopt, value) for name, value in attributes.items()})

    def __repr__(self) -> str:
        to_host = self._origin.basis.backend.to_host
        try:
            mu = host.array2string(to_host(self.mu), precision=8, separator=", ")
        except InputError:
            return f"GroundState(a batch of vmap's, converged={self.converged})"
        doubts = ", ".join(type(warning).__name__ for warning in self.warnings)
        return (
            f"GroundState(energy={float(to_host(self.energy)):.10g}, mu={mu}, "
            f"residual={float(to_host(self.residual)):.1e}, converged={self.converged}, "
            f"iterations={self.iterations}, shape={self.problem.grid.shape}"
            f"{f', warnings=[{doubts}]' if doubts else ''})"
        )


Estimator = Callable[[GroundState], float]


def _adopted(adopt: Callable[[Array], Array], value: Any) -> Any:
    if isinstance(value, dict):
        return {name: adopt(entry) for name, entry in value.items()}
    if isinstance(value, Origin):
        return value._replace(
            potential=adopt(value.potential), fields=_adopted(adopt, value.fields)
        )
    if isinstance(value, Problem):
        arrays = filter(is_device_array, [*leaves(value.potential), *parameters(value)])
        if any(adopt(array) is not array for array in arrays):
            return with_arrays(value, adopt, map_arrays(adopt, value.potential))
    return adopt(value)


def keep_error(state: GroundState, error: float) -> float:
    object.__setattr__(state, "_error", float(error))
    return float(error)


class HasState(Protocol):
    """A `GroundState`, or a `Trajectory`."""

    @property
    def psi(self) -> Array: ...

    @property
    def _origin(self) -> Any: ...


def flat_psi(state: HasState) -> Array:
    """A batch of one."""
    basis = state._origin.basis
    return basis.backend.reshape(basis.backend.detach(state.psi), (1, basis.components, -1))


def shown_fields(problem: Problem, basis: Basis, field: Array) -> list[Array]:
    """Each item of a flat field, in the shape that users see."""
    components = (basis.components,) if mixture_size(problem) else ()
    return _items(basis, field, *components, *basis.local_shape)


def shown_mu(problem: Problem, basis: Basis, mu: Array) -> list[Array]:
    """An entry for each fixed norm of a mixture, and otherwise a scalar."""
    listed = mixture_size(problem) and not has_fixed_total_only(problem)
    listed = listed or problem.magnetisation is not None
    return _items(basis, mu, basis.components) if listed else _items(basis, mu)


def shown_observables(problem: Problem, basis: Basis, seen: Observables) -> list[dict[str, Any]]:
    """For each item, those attributes of its `GroundState`."""
    energies = {name: _items(basis, values) for name, values in seen.energies.items()}
    columns: dict[str, Sequence[Any]] = {
        "psi": shown_fields(problem, basis, seen.psi),
        "density": shown_fields(problem, basis, seen.density),
        "energy": _items(basis, seen.energy),
        "mu": shown_mu(problem, basis, seen.mu),
        "residual": _items(basis, seen.residual),
        "energies": _transposed(energies),
        "rms": _items(basis, seen.rms, basis.dimensions),
        "angular_momentum": _items(basis, seen.angular_momentum),
        "populations": _items(basis, seen.populations, basis.components),
    }
    return _transposed(columns)


def _items(basis: Basis, batch: Array, *shape: int) -> list[Array]:
    return basis.backend.unstack(basis.backend.reshape(batch, (batch.shape[0], *shape)))


def _transposed(columns: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def ground_state(
    problem: Problem,
    observables: dict[str, Any],
    origin: Origin,
    history: History,
    converged: bool = False,
    minima: tuple[float, ...] = (),
    warnings: tuple[Warning, ...] = (),
    error: float | None = None,
) -> GroundState:
    return GroundState(
        **observables,
        converged=converged,
        iterations=len(history),
        minima=minima,
        warnings=warnings,
        history=history,
        problem=problem,
        _origin=origin,
        _error=error,
    )
