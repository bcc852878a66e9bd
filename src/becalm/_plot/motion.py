"""A trajectory's observables and its last density, drawn on a matplotlib figure."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from becalm._backends import Array
from becalm._model.grid import AXIS_NAMES
from becalm._plot.drawing import component_names, draw_image, draw_lines, tops_of
from becalm._plot.views import View
from becalm._problem import Units, units_of
from becalm._trajectory import SERIES, Trajectory

_FLAT = (
    1e-3  # of a quantity's size: the least span of its axis, or round-off would look like motion
)
_STYLES = ("-", "--", ":", "-.")  # so that equal lines all show


class _Panel(NamedTuple):
    title: str
    unit: str
    curves: dict[str, Array]
    size: float


def draw_motion(figure: Figure, trajectory: Trajectory, rows: list[list[View]]) -> Figure:
    units, panels = units_of(trajectory.problem), _panels(trajectory)
    times, images = shown_times(trajectory), density_panels(rows)
    count = len(panels) + images
    columns = 4 if count in (7, 8) or count > 9 else 3
    lines = math.ceil(count / columns)
    figure.set_size_inches(4.1 * columns, 3.2 * lines + 0.3)
    cells = [figure.add_subplot(lines, columns, n + 1) for n in range(count)]
    for axes, panel in zip(cells, panels, strict=False):
        _series(axes, times, panel)
        axes.set(xlabel="t" + " (ms)" * bool(units))
    draw_densities(cells[len(panels) :], trajectory, rows)
    moment = time_text(times[-1], units)
    for axes in cells[len(panels) :]:
        axes.set_title(f"{axes.get_title()}, {moment}", fontsize=10)
    error = f", estimated error {trajectory.error:.1e}" * (not math.isnan(trajectory.error))
    doubts = dict.fromkeys(type(warning).__name__ for warning in trajectory.warnings)
    figure.suptitle("   ⚠ ".join([f"{trajectory.steps} steps up to {moment}{error}", *doubts]))
    return figure


def shown_times(trajectory: Trajectory) -> Array:
    units = units_of(trajectory.problem)
    times = trajectory._origin.basis.backend.to_host(trajectory.times)
    return times * units.time_ms if units else times


def time_text(time: float, units: Units | None) -> str:
    return f"t = {time:.5g}" + " ms" * bool(units)


def density_panels(rows: list[list[View]]) -> int:
    """Lines share one."""
    return 1 if len(rows[0][0].axes) == 1 else sum(map(len, rows))


def draw_densities(cells: list[Any], trajectory: Trajectory, rows: list[list[View]]) -> None:
    problem, names = trajectory.problem, component_names(trajectory)
    units, grid = units_of(problem), problem.grid
    if grid.ndim == 1:
        draw_lines(cells[0], rows, names, units, grid)
        return
    views = [
        (f", {name}" * (len(rows) > 1), v)
        for name, row in zip(names, rows, strict=True)
        for v in row
    ]
    for axes, (suffix, view), top in zip(cells, views, tops_of(problem, rows), strict=True):
        draw_image(axes, view, units, grid._dimensions, suffix, top)


def _panels(trajectory: Trajectory) -> list[_Panel]:
    basis, units = trajectory._origin.basis, units_of(trajectory.problem)
    seen = {name: basis.backend.to_host(getattr(trajectory, name)) for name in SERIES}
    length, hertz, atoms = (units.length_um, units.energy_hz, units.atoms) if units else (1, 1, 1)
    energy, width = hertz * seen["energy"], length * np.nanmax(seen["rms"], initial=0)
    norms = {"total": atoms * seen["norm"]}
    if basis.components > 1:
        shares = zip(component_names(trajectory), atoms * seen["populations"].T, strict=True)
        norms = dict(shares) | norms

    def by_axis(title: str, name: str) -> _Panel:
        curves = dict(zip(AXIS_NAMES, length * seen[name].T, strict=False))
        return _Panel(title, "µm" * bool(units), curves, width)

    panels = [
        _Panel("energy", "E/h per atom (Hz)" * bool(units), {"": energy}, abs(energy[0])),
        _Panel("populations" if len(norms) > 1 else "norm", "atoms" * bool(units), norms, atoms),
        by_axis("centre", "centre"),
        by_axis("rms width", "rms"),
    ]
    if basis.dimensions > 1:
        turning = {"": seen["angular_momentum"]}
        panels.append(_Panel("angular momentum", "ħ per atom" * bool(units), turning, 1))
    return panels


def _series(axes: Any, times: Array, panel: _Panel) -> None:
    for n, (label, values) in enumerate(panel.curves.items()):
        marker = "." if len(times) < 30 else ""
        axes.plot(times, values, marker + _STYLES[n % len(_STYLES)], label=label)
    ends = np.concatenate(list(panel.curves.values()))
    if np.ptp(ends) < _FLAT * panel.size:
        axes.set_ylim(ends.mean() + _FLAT * panel.size * np.array([-1, 1]))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(ylabel=panel.unit)
    axes.set_title(panel.title, fontsize=10)
    if len(panel.curves) > 1:
        axes.legend(frameon=False, fontsize=9)
