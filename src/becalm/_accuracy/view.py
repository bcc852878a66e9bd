"""One state, as the error estimate sees it: numbers on the host, and fields on its backend.

Fields here have the shape (component, *grid), and under MPI they are this rank's slab.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import starmap
from typing import Any

from becalm._analysis.edges import edge_densities, image_energies, open_axes
from becalm._backends import Array, host
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import is_device_array
from becalm._model.checks import leaves
from becalm._model.formula import parse_formula
from becalm._model.grid import Grid
from becalm._model.symmetry import arguments_for
from becalm._operators.assembly import assemble, sampled
from becalm._operators.bands import above_the_bands
from becalm._operators.energy import evaluate
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.scales import energy_scale
from becalm._problem import Problem, fields_of, with_fields
from becalm._result import GroundState, flat_psi
from becalm._trajectory import Trajectory

_SAME = 16  # units of the last place, by which two evaluations of one function may differ


def is_portable(field: Any) -> bool:
    """Whether a field as the user gave it has a meaning on other grids."""
    return isinstance(field, GroundState | Trajectory) or all(
        entry is None or isinstance(entry, str | int | float | complex) or callable(entry)
        or getattr(entry, "ndim", None) == 0
        for entry in leaves(tuple(field) if isinstance(field, list) else field)
    )  # fmt: skip


def has_portable_fields(problem: Problem) -> bool:
    return all(map(is_portable, [problem.potential, *fields_of(problem).values()]))


class StateView:
    """Energies are those of the potential as the user gave it. Use it within `backend.running`.

    Args:
        state: Any result.
        plain: Its problem, with numbers in place of arrays.
        hamiltonian: Its own, with `offsets` taken off V.
        offsets: One for each fixed norm.
        solvable: False if the Hamiltonian lacks a term, whose code a file could not keep.
    """

    def __init__(
        self,
        state: GroundState,
        plain: Problem,
        hamiltonian: Hamiltonian,
        offsets: Array,
        solvable: bool,
    ) -> None:
        self.state, self.solvable, self.hamiltonian = state, solvable, hamiltonian
        self.basis = basis = hamiltonian.basis
        self._plain, self.masses = plain, hamiltonian.masses[0]
        self.grid, self.backend, self.xp = basis.grid, basis.backend, basis.xp
        self.ranks, self.eps = self.backend.ranks, self.backend.eps
        self.highest_kinetic = basis.highest_kinetic
        self.psi = self._unflat(psi := flat_psi(state))
        self.energy, self.residual = map(float, map(self._host, (state.energy, state.residual)))
        self.populations = self._host(state.populations)
        self.mu = self._host(state.mu) + 0 * self.populations
        self.lowered_mu, self.offset = self.mu - offsets, float(abs(offsets).max())
        point = evaluate(hamiltonian, psi)
        if not solvable:
            point = point._replace(multipliers=basis.column(self.lowered_mu))
        self.scale = float(energy_scale(hamiltonian, point)[0])
        self.convexity = hamiltonian.convexity
        if not solvable:
            self.convexity = self.convexity._replace(attractive=True)
        # The gas can reach wherever V is below this.
        self.levels = above_the_bands(hamiltonian, basis.density(psi), self.mu[None])[0]
        self.open_axes, self.repeats = hamiltonian.seams, hamiltonian.repeats
        self.spectrum = hamiltonian.spectrum(psi)

    def _host(self, value: Array) -> Array:
        return host.asarray(self.backend.to_host(value), dtype=float)

    def _unflat(self, field: Array) -> Array:
        return self.basis.unflat(field)[0, ...]

    @property
    def problem(self) -> Problem:
        """What the state solves, even if the user's function has changed since."""
        if self.sampled:
            return self.state.problem
        fields = {k: Slab(self._unflat(v)[0, ...]) for k, v in self.state._origin.fields.items()}
        values = self._potential
        potential = Slab(values if values.shape[0] > 1 else values[0, ...])
        return with_fields(self.state.problem.replace(potential=potential), fields)

    @cached_property
    def meant_to_fit(self) -> Array:
        """By component and axis: whether gas at the edge would draw a BoxWarning."""
        density = self.basis.density(flat_psi(self.state))
        edges = edge_densities(self.hamiltonian, density)
        return open_axes(self.hamiltonian, density, self.lowered_mu[None], edges)[0]

    @cached_property
    def images(self) -> Array | None:
        """By axis: the energy of the cloud's periodic images. None if no term can reach them."""
        found = image_energies(self.hamiltonian, self.basis.density(flat_psi(self.state)))
        return None if found is None else found[0]

    # The trap: V less the centrifugal potential, with one row or one for each component

    @property
    def _potential(self) -> Array:
        return self._unflat(self.state._origin.potential)

    @cached_property
    def trap(self) -> Array:
        """It is infinite within hard walls."""
        return self._unflat(self.hamiltonian.effective_trap(self.state._origin.potential))

    @cached_property
    def sampled(self) -> bool:
        """Whether V, and any other field, can be had anywhere."""
        problem, origin = self.state.problem, self.state._origin
        others = ((v, origin.fields[name]) for name, v in fields_of(problem).items())
        return all(starmap(self.is_known, [(problem.potential, origin.potential), *others]))

    def is_known(self, field: Any, on_grid: Array) -> bool:
        """A function may hide a table, or have changed since."""
        if not is_portable(field):
            return False
        if not any(map(callable, leaves(field))):
            return True
        axes = self.local(self.grid.axes)
        # One point fewer, which a function that returns a stored array cannot follow.
        values = self._field_at(field, [*axes[:-1], axes[-1][1:]])
        known, slack = self.backend.to_host(self._unflat(on_grid))[..., 1:], _SAME * self.eps
        same = values.shape == known.shape and host.allclose(
            values, known, slack, slack * self.scale
        )
        return not self.ranks.any(not same)

    def local(self, axes: Sequence[Array]) -> list[Array]:
        """This rank's part of the axes of a grid of the state's shape."""
        return [axes[0][self.basis.rows], *axes[1:]]

    def trap_at(self, axes: Sequence[Array]) -> Array:
        """On the host, at the product of any points. All NaN if V cannot be evaluated there."""
        values, frame = self._field_at(self.state.problem.potential, axes), self.hamiltonian.frame
        if frame.centrifugal is not None:
            x, y, *_ = host.ix_(*axes)
            masses = 1.0 if frame.masses is None else self.masses.reshape(-1, *[1] * len(axes))
            values = values - 0.5 * masses * frame.angular_velocity**2 * (x * x + y * y)
        return values

    def is_defined_on(self, grid: Grid) -> bool:
        """Whether V can be evaluated out to the corners of another grid."""
        corners = self.trap_at([x[[0, len(x) // 2, -1]] for x in grid.axes])
        return not self.ranks.any(host.isnan(corners).any())

    def _field_at(self, field: Any, axes: Sequence[Array]) -> Array:
        shape = tuple(map(len, axes))
        try:
            rows = self._rows(field, host.ix_(*axes))
            values = host.empty((len(rows), *shape))
            for index, row in enumerate(rows):
                values[index] = row
        except MemoryError:  # which says nothing of V, and may strike one rank alone
            raise
        except Exception:  # a user's function owes us nothing away from the grid's points
            return host.full((self.trap.shape[0], *shape), math.nan)
        return values

    def _rows(self, value: Any, coordinates: Sequence[Array]) -> list[Array]:
        if isinstance(value, str):
            formula = parse_formula("potential", value, self.basis.dimensions)
            value = formula(*arguments_for(formula, self.grid, coordinates))
        elif callable(value):
            with warnings.catch_warnings(action="ignore"), host.errstate(all="ignore"):
                placed = list(map(self.backend.asarray, coordinates))
                value = value(*arguments_for(value, self.grid, placed))
        if isinstance(value, list | tuple):
            return [row for entry in value for row in self._rows(entry, coordinates)]
        value = self.backend.to_host(value) if is_device_array(value) else host.asarray(value)
        return list(value) if value.ndim > self.grid.ndim else [value]

    # Fields

    def profiles(self, field: Array, how: str) -> list[Array]:
        """For each axis, the "sum", "min" or "max" over the others: (row, point), on the host."""
        return [profile[0] for profile in self.basis.profiles_of(field[None, ...], how)]

    def integrals(self, *fields: Array) -> list[float]:
        sums = self.ranks.sum(self.xp.stack([self.xp.sum(field) for field in fields]))
        return [float(value) * self.basis.weight for value in self.backend.to_host(sums)]

    def column(self, values: Array) -> Array:
        """One number for each component, shaped to broadcast against a field."""
        return self.backend.asarray(values.reshape(-1, *[1] * self.grid.ndim))

    @cached_property
    def fields(self) -> dict[str, Array]:
        """The parameters that are fields, V apart."""
        return {
            name: self._unflat(self.state._origin.fields[name]) for name in fields_of(self._plain)
        }

    def fields_at(self, axes: Sequence[Array]) -> dict[str, Array]:
        """The same at the points of another grid of this shape, if they are `sampled`."""
        found = {k: self._field_at(v, self.local(axes)) for k, v in fields_of(self._plain).items()}
        return {
            k: self.backend.asarray(host.nan_to_num(v, posinf=0, neginf=0))
            for k, v in found.items()
        }

    def products(self, psi: Array, fields: dict[str, Array] | None = None) -> Array:
        """The part of Hψ in which ψ is multiplied by itself, or by these fields or its own."""
        basis, terms = self.basis, self.hamiltonian.terms
        if fields:
            terms = assemble([sampled(self._plain, fields)], basis, None).terms
        kept = [term for term in terms if term.local or term.exchange or term.varies]
        part = self.hamiltonian.with_attributes(terms=kept)
        return self._unflat(part(basis.flat(psi[None, ...])).values)
