"""One state, as the error estimate sees it: numbers on the host, and fields on its backend.

Fields here have the shape (component, *grid), and under MPI they are this rank's slab.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from becalm._analysis.edges import edge_densities, image_energies, open_axes
from becalm._backends import Array, abs2, host
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import is_device_array
from becalm._model.checks import leaves
from becalm._model.formula import parse_formula
from becalm._model.grid import Grid
from becalm._operators.energy import evaluate
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.scales import energy_scale
from becalm._problem import Problem
from becalm._result import GroundState, flat_psi

_SAME = 16  # units of the last place, by which two evaluations of one function may differ


def is_portable(field: Any) -> bool:
    """Whether a field as the user gave it has a meaning on other grids."""
    return isinstance(field, GroundState) or all(
        entry is None or isinstance(entry, str | int | float | complex) or callable(entry)
        or getattr(entry, "ndim", None) == 0
        for entry in leaves(tuple(field) if isinstance(field, list) else field)
    )  # fmt: skip


class StateView:
    """Energies are those of the potential as the user gave it. Use it within `backend.running`.

    Args:
        state: Any result.
        hamiltonian: Its own, with `offsets` taken off V.
        offsets: One for each fixed norm.
        solvable: False if the Hamiltonian lacks a term, whose code a file could not keep.
    """

    def __init__(
        self, state: GroundState, hamiltonian: Hamiltonian, offsets: Array, solvable: bool
    ) -> None:
        self.state, self.solvable, self._hamiltonian = state, solvable, hamiltonian
        self.basis = basis = hamiltonian.basis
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
        # The gas can reach wherever V is below this: a coupling lowers H by at most its row sum.
        self.levels = self.mu
        if hamiltonian.coupling is not None:
            matrix = self._host(hamiltonian.coupling).reshape(len(self.mu), -1)
            self.levels = self.mu + abs(matrix).sum(axis=1)
        self.open_axes = {axis for term in hamiltonian.terms for axis in term.traits.open_axes}

    def _host(self, value: Array) -> Array:
        return host.asarray(self.backend.to_host(value), dtype=float)

    def _unflat(self, field: Array) -> Array:
        return self.basis.unflat(field)[0, ...]

    @property
    def problem(self) -> Problem:
        """What the state solves, even if the user's function has changed since."""
        if self.sampled:
            return self.state.problem
        return self.state.problem.replace(
            potential=Slab(values if (values := self._potential).shape[0] > 1 else values[0, ...])
        )

    @cached_property
    def meant_to_fit(self) -> Array:
        """By component and axis: whether gas at the edge would draw a BoxWarning."""
        density = self.basis.density(flat_psi(self.state))
        edges = edge_densities(self._hamiltonian, density)
        return open_axes(self._hamiltonian, density, self.lowered_mu[None], edges)[0]

    @cached_property
    def images(self) -> Array | None:
        """By axis: the energy of the cloud's periodic images. None if no term can reach them."""
        found = image_energies(self._hamiltonian, self.basis.density(flat_psi(self.state)))
        return None if found is None else found[0]

    # The trap: V less the centrifugal potential, with one row or one for each component

    @property
    def _potential(self) -> Array:
        return self._unflat(self.state._origin.potential)

    @cached_property
    def trap(self) -> Array:
        """It is infinite within hard walls."""
        return self._unflat(self._hamiltonian.effective_trap(self.state._origin.potential))

    @cached_property
    def sampled(self) -> bool:
        """Whether V can be had anywhere. A function may hide a table, or have changed since."""
        potential = self.state.problem.potential
        if not is_portable(potential):
            return False
        if not any(map(callable, leaves(potential))):
            return True
        axes = self.local(self.grid.axes)
        # One point fewer, which a function that returns a stored array cannot follow.
        values = self._potential_at([*axes[:-1], axes[-1][1:]])
        known, slack = self.backend.to_host(self._potential)[..., 1:], _SAME * self.eps
        same = values.shape == known.shape and host.allclose(
            values, known, slack, slack * self.scale
        )
        return not self.ranks.any(not same)

    def local(self, axes: Sequence[Array]) -> list[Array]:
        """This rank's part of the axes of a grid of the state's shape."""
        return [axes[0][self.basis.rows], *axes[1:]]

    def trap_at(self, axes: Sequence[Array]) -> Array:
        """On the host, at the product of any points. All NaN if V cannot be evaluated there."""
        values, frame = self._potential_at(axes), self._hamiltonian.frame
        if frame.centrifugal is not None:
            x, y, *_ = host.ix_(*axes)
            values -= 0.5 * frame.angular_velocity**2 * (x * x + y * y)
        return values

    def is_defined_on(self, grid: Grid) -> bool:
        """Whether V can be evaluated out to the corners of another grid."""
        corners = self.trap_at([x[[0, len(x) // 2, -1]] for x in grid.axes])
        return not self.ranks.any(host.isnan(corners).any())

    def _potential_at(self, axes: Sequence[Array]) -> Array:
        shape = tuple(map(len, axes))
        try:
            rows = self._rows(self.state.problem.potential, host.ix_(*axes))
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
            value = parse_formula("potential", value, self.grid.ndim)(*coordinates)
        elif callable(value):
            with warnings.catch_warnings(action="ignore"), host.errstate(all="ignore"):
                value = value(*map(self.backend.asarray, coordinates))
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

    def mean_field(self, psi: Array) -> Array:
        """The contact and local terms' part of H."""
        density = self.basis.flat(abs2(psi)[None, ...])
        return self._unflat(self._hamiltonian.mean_field.potential(density))
