"""The lines and planes of a state that a figure shows, as host arrays."""

from typing import NamedTuple

import numpy as np

from becalm._analysis.vortices import vortices_of
from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.radial.interpolation import by_waves
from becalm._model.grid import RadialGrid
from becalm._result import GroundState, flat_psi

_PIXELS = 1024  # along an axis; finer grids are thinned, so that no rank gathers a large plane
_EMPTY = 0.01  # of √ε: a population whose phase is only what the solve has left


class View(NamedTuple):
    kind: str  # "density", "column density" or "phase"
    values: Array  # densities; or for the phase, ψ
    axes: tuple[int, ...]
    points: list[Array]
    cut: float | None = None  # where a slice crosses the remaining axis
    vortices: Array | None = None


def gather_views(state: GroundState) -> list[list[View]]:
    """A row of views for each component."""
    basis, psi, empty = state._origin.basis, flat_psi(state), empty_components(state)
    return [each.views(psi, n, empty[n]) for n, each in enumerate(_components(basis, psi))]


def gather_densities(basis: Basis, psi: Array) -> list[list[View]]:
    """The same, with only the density; in 3D, its columns. `psi` is one state, in any shape."""
    return [each.densities() for each in _components(basis, psi)]


def _components(basis: Basis, psi: Array) -> list["_Component"]:
    fields = basis.backend.to_host(psi).reshape(basis.components, *basis.local_shape)
    return [_Component(basis, field) for field in fields]


def empty_components(state: GroundState) -> Array:
    backend = state._origin.basis.backend
    return backend.to_host(state.populations) < _EMPTY * backend.eps**0.5


class _Component:
    def __init__(self, basis: Basis, psi: Array) -> None:
        self._basis, self._psi = basis, psi
        self._grid, self._ranks = basis.grid, basis.backend.ranks

    def densities(self) -> list[View]:
        grid, density = self._grid, abs(self._psi) ** 2
        if isinstance(grid, RadialGrid):
            return [self._section(grid)]
        if grid.ndim < 3:
            return [self._view("density", density, tuple(range(grid.ndim)))]
        return [
            self._view("column density", density.sum(axis=2) * grid.spacing[2], (0, 1)),
            self._view("column density", density.sum(axis=1) * grid.spacing[1], (0, 2)),
        ]

    def views(self, state: Array, index: int, is_empty: bool) -> list[View]:
        """`state` is flat, and this is its component `index`."""
        if isinstance(self._grid, RadialGrid):
            return self.densities()
        if self._grid.ndim == 3:
            *others, phase = self._solid()
        else:
            others, phase = [], self._view("phase", self._psi, tuple(range(self._grid.ndim)))
        vortices = vortices_of(self._basis, state, index)
        density = phase._replace(kind="density", values=abs(phase.values) ** 2, vortices=vortices)
        total = phase.values.ravel() @ abs(phase.values).ravel()
        varies = abs(total) < (1 - 1e-4) * density.values.sum()
        return [*others, density, phase] if varies and not is_empty else [*others, density]

    def _section(self, grid: RadialGrid) -> View:
        """Along the radius; or in a cylinder, the whole plane y = 0."""
        psi = np.concatenate(self._ranks.collect(self._psi))
        radii = np.linspace(0, grid.lengths[0], min(4 * grid.shape[0], _PIXELS // 2) + 1)
        density = abs(by_waves(grid, radii) @ psi) ** 2
        if grid.ndim == 1:
            return View("density", density, (0,), [radii])
        x, density = (
            np.concatenate([-radii[:0:-1], radii]),
            np.concatenate([density[:0:-1], density]),
        )
        return View("density", density, (0, 2), [x, grid.axes[1]], cut=0.0)

    def _solid(self) -> list[View]:
        grid, density = self._grid, abs(self._psi) ** 2
        index = np.unravel_index(density.argmax(), density.shape)
        _, y, z = max(self._ranks.collect((density.max(), index[1], index[2])))
        if np.iscomplexobj(self._psi) and grid.box[2][0] <= 0 <= grid.box[2][1]:
            z = abs(grid.axes[2]).argmin()  # where the vortices are located
        return [
            *self.densities(),
            self._view("density", density[:, y, :], (0, 2))._replace(cut=grid.axes[1][y]),
            self._view("phase", self._psi[:, :, z], (0, 1))._replace(cut=grid.axes[2][z]),
        ]

    def _view(self, kind: str, values: Array, axes: tuple[int, ...]) -> View:
        steps = [1 if len(axes) == 1 else -(-self._grid.shape[axis] // _PIXELS) for axis in axes]
        first = -self._basis.rows.start % steps[0]
        thinned = values[(slice(first, None, steps[0]), *(slice(None, None, n) for n in steps[1:]))]
        points = [self._grid.axes[axis][::step] for axis, step in zip(axes, steps, strict=True)]
        return View(kind, np.concatenate(self._ranks.collect(thinned)), axes, points)
