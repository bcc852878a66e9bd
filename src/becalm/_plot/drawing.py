"""Views and histories, drawn on a matplotlib figure."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from becalm._backends import Array
from becalm._ground.history import History
from becalm._model.grid import AXIS_NAMES, Grid
from becalm._plot.views import View
from becalm._problem import Problem, Units, has_fixed_total_only, units_of
from becalm._result import GroundState
from becalm._trajectory import Trajectory

_POWERS = {1: "⁻¹", 2: "⁻²", 3: "⁻³"}


def draw(figure: Figure, state: GroundState, rows: list[list[View]]) -> Figure:
    units, grid, names = units_of(state.problem), state.problem.grid, component_names(state)
    if grid.ndim == 1:
        figure.set_size_inches(10, 3.8)
        lines, last = figure.subplots(1, 2)
        draw_lines(lines, rows, names, units, grid)
    else:
        panels = [(n, view) for n, row in enumerate(rows) for view in row]
        widest = max(map(len, rows))
        columns = 3 if grid.ndim == 3 else widest + 1
        height = -(-(widest + 1) // columns)
        figure.set_size_inches(4.3 * columns, 3.8 * height * len(rows) + 0.3)
        cells, placed = figure.add_gridspec(height * len(rows), columns), [0] * len(rows)
        for (n, view), top in zip(panels, tops_of(state.problem, rows), strict=True):
            axes = figure.add_subplot(cells[n * height * columns + placed[n]])
            placed[n] += 1
            draw_image(axes, view, units, grid._dimensions, f", {names[n]}" * (len(rows) > 1), top)
        last = figure.add_subplot(cells[widest])
    _convergence(last, state.history)
    figure.suptitle(_title(state, units))
    return figure


def tops_of(problem: Problem, rows: list[list[View]]) -> list[float]:
    """The top of each view's scale.

    Components that trade atoms share a scale, or an empty one would show its round-off.
    """
    peaks = [((v.kind, v.axes), float(abs(v.values).max())) for row in rows for v in row]
    if not has_fixed_total_only(problem):
        return [peak for _, peak in peaks]
    return [max(peak for other, peak in peaks if other == key) for key, _ in peaks]


def _title(state: GroundState, units: Units | None) -> str:
    to_host = state._origin.basis.backend.to_host
    energy, mu = float(to_host(state.energy)), np.atleast_1d(to_host(state.mu))
    if units:
        title = (
            f"E/h = {energy * units.energy_hz:.6g} Hz per atom,   "
            f"μ/h = {mu[0] * units.energy_hz:.6g} Hz"
            f" ({mu[0] * units.energy_nk:.4g} nK)"
        )
    else:
        title = f"E = {energy:.9g},   μ = {', '.join(f'{value:.7g}' for value in mu)}"
    doubts = dict.fromkeys(type(warning).__name__ for warning in state.warnings)
    return "   ⚠ ".join([title, *(doubts or ["not converged"] * (not state.converged))])


def component_names(state: GroundState | Trajectory) -> list[str]:
    spin = state.problem.spin
    return [
        f"m = {spin - n:+d}".replace("+0", "0") if spin else f"component {n}"
        for n in range(state._origin.basis.components)
    ]


def axis_label(axis: int, units: Units | None) -> str:
    return AXIS_NAMES[axis] + " (µm)" * bool(units)


def image_style(points: list[Array], units: Units | None) -> dict[str, Any]:
    edges = [(x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2) for x in points]
    ratio = np.ptp(edges[0]) / np.ptp(edges[1])
    return {
        "extent": (units.length_um if units else 1.0) * np.ravel(edges),
        "origin": "lower",
        "aspect": "equal" if 1 / 3 < ratio < 3 else "auto",
    }


def density_scale(units: Units | None, dimensions: int, view: View) -> tuple[float, str]:
    power = dimensions if view.kind == "density" else 2
    return (
        (units.atoms / units.length_um**power, f"atoms µm{_POWERS[power]}") if units else (1.0, "")
    )


def draw_lines(
    axes: Any, rows: list[list[View]], names: list[str], units: Units | None, grid: Grid
) -> None:
    scale, unit = density_scale(units, grid._dimensions, rows[0][0])
    twin: Any = axes.twinx() if any(len(row) > 1 for row in rows) else None
    for n, (density, *phases) in enumerate(rows):
        x = density.points[0] * (units.length_um if units else 1)
        axes.plot(x, scale * density.values, color=f"C{n}", label=names[n])
        for phase in phases:
            inside = density.values > 1e-3 * density.values.max()
            twin.plot(x, np.where(inside, np.angle(phase.values), np.nan), ":", color=f"C{n}")
            twin.set(ylabel="phase (dotted)", ylim=(-3.3, 3.3))
    axes.set(xlabel=grid._names + " (µm)" * bool(units), ylabel=unit or "|ψ|²", title="density")
    axes.set_ylim(bottom=0)
    if len(rows) > 1:
        axes.legend(frameon=False)


def draw_image(
    axes: Any, view: View, units: Units | None, dimensions: int, suffix: str, top: float
) -> None:
    length, style = units.length_um if units else 1.0, image_style(view.points, units)
    if view.kind == "phase":
        density = abs(view.values.T) ** 2
        opacity = np.minimum(1, density / (0.1 * density.max())).astype(float) ** 0.5
        colours = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi, "interpolation_stage": "rgba"}
        image = axes.imshow(np.angle(view.values.T), alpha=opacity, **colours, **style)
        bar = axes.figure.colorbar(image, ticks=[-np.pi, 0, np.pi], shrink=0.85)
        bar.set_ticklabels(["−π", "0", "π"])
    else:
        scale, unit = density_scale(units, dimensions, view)
        image = axes.imshow(
            scale * view.values.T,
            cmap="magma",
            vmin=0,
            vmax=scale * top or None,
            interpolation="spline16",
            **style,
        )
        axes.figure.colorbar(image, label=unit, shrink=0.85)
    title = view.kind
    if view.cut is not None:
        (across,) = {0, 1, 2} - set(view.axes)
        title += f" at {AXIS_NAMES[across]} = {view.cut * length:.3g}"
    if view.vortices is not None and (count := len(view.vortices)):
        x, y, charge = view.vortices.T
        for sign, marker in ((1, "o"), (-1, "s")):
            chosen = sign * charge > 0
            axes.plot(
                length * x[chosen],
                length * y[chosen],
                marker,
                mfc="none",
                mec="cyan",
                ms=5,
                mew=0.7,
            )
        title += f", {count} vort{'ex' if count == 1 else 'ices'}"
    first, second = (axis_label(axis, units) for axis in view.axes)
    axes.set(xlabel=first, ylabel=second)
    axes.set_title(title + suffix, fontsize=10)


def _convergence(axes: Any, history: History) -> None:
    axes.set(xlabel="iteration", title="convergence")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    relaxing = np.isfinite(history.tau).any()
    curves = {"residual ‖Hψ − μψ‖": history.residual} | (
        {"‖Δψ‖∞/τ": history.step_size} if relaxing else {}
    )
    for label, values in curves.items():
        if (known := values > 0).any():
            style = ".-" if known.sum() < 60 else "-"
            axes.semilogy(history.iteration[known], values[known], style, label=label)
    for change in np.flatnonzero(np.diff(history.points)):
        axes.axvline(change + 1.5, color="0.85", lw=0.8, zorder=0, label="finer grid")
    handles, labels = axes.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        axes.legend(unique.values(), unique.keys(), fontsize=8)
    else:
        axes.text(0.5, 0.5, "no iterations", ha="center", transform=axes.transAxes)
