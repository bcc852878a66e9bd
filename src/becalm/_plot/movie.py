"""A trajectory's frames as a GIF. One frame at a time is in memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import GifImagePlugin, Image

from becalm._backends import Array
from becalm._plot.drawing import density_scale, tops_of
from becalm._plot.motion import density_panels, draw_densities, shown_times, time_text
from becalm._plot.views import View, gather_densities
from becalm._problem import units_of
from becalm._trajectory import Trajectory

_DPI = 90
_LOOP, _SHORTEST, _LONGEST = 4000, 40, 500  # in ms: the whole film if it can be, and one frame
_FAINT = 1 / 3  # of the scale, which is fixed but follows a cloud that would fade below this


def write_movie(trajectory: Trajectory, path: Path | None) -> Figure:
    """All ranks call it, and one has a path. The figure is left at the last frame."""
    times, units = shown_times(trajectory), units_of(trajectory.problem)
    peaks = []
    for rows in _frames(trajectory):
        peaks.append(tops_of(trajectory.problem, rows))
    figure, cells = _stage(trajectory, rows)
    scales, delay = _scales(peaks, rows), min(max(_LOOP // len(times), _SHORTEST), _LONGEST)
    if path is None:
        for _ in _frames(trajectory):  # the rank that draws needs this one's slabs
            pass
        return figure
    with path.open("wb") as stream:
        for time, tops, rows in zip(times, scales, _frames(trajectory), strict=True):
            _show(cells, trajectory, rows, tops)
            figure.texts[0].set_text(time_text(time, units))
            _append(stream, figure, delay)
        stream.write(b";")
    return figure


def _frames(trajectory: Trajectory) -> Iterator[list[list[View]]]:
    assert trajectory.frames is not None
    for index in range(trajectory.times.shape[0]):
        yield gather_densities(trajectory._origin.basis, trajectory.frames[index, ...])


def _scales(peaks: list[list[float]], rows: list[list[View]]) -> Array:
    """For each frame, the top of each view's scale."""
    tops = np.reshape(peaks, (len(peaks), len(rows), -1))
    densest = tops.max(axis=1, keepdims=True)
    shares = np.minimum(1, densest / (_FAINT * densest.max(axis=0)))
    return (shares * tops.max(axis=0)).reshape(len(peaks), -1)


def _stage(trajectory: Trajectory, rows: list[list[View]]) -> tuple[Figure, list[Any]]:
    """Components stand side by side, and a lone one's views do."""
    count, views = density_panels(rows), len(rows[0])
    lines = views if len(rows) > 1 else 1
    columns = count // lines
    width = 6.4 if trajectory.problem.grid.ndim == 1 else 4.6 * columns
    figure = Figure((width, 3.7 * lines + 0.3), _DPI, layout="constrained")
    FigureCanvasAgg(figure)
    cells = list(figure.subplots(lines, columns, squeeze=False).T.flat)
    draw_densities(cells, trajectory, rows)
    if legend := cells[0].get_legend():
        legend.set_loc("upper right")  # or it would dodge the lines
    figure.suptitle("t", x=0.45, ha="left")
    figure.set_layout_engine("constrained", w_pad=0.15)  # room for the labels of any scale
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # so that nothing shifts from frame to frame
    return figure, cells


def _show(cells: list[Any], trajectory: Trajectory, rows: list[list[View]], tops: Array) -> None:
    units, grid = units_of(trajectory.problem), trajectory.problem.grid
    for n, view in enumerate(view for row in rows for view in row):
        scale, _ = density_scale(units, grid._dimensions, view)
        if grid.ndim == 1:
            cells[0].lines[n].set_ydata(scale * view.values)
            cells[0].set_ylim(0, 1.05 * scale * tops.max())
        else:
            cells[n].images[0].set(data=scale * view.values.T, clim=(0, scale * (tops[n] or 1)))


def _append(stream: BinaryIO, figure: Figure, delay: int) -> None:
    """matplotlib's own writer of GIFs would hold every frame until the end."""
    canvas: Any = figure.canvas
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize()
    if not stream.tell():
        stream.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
    stream.writelines(GifImagePlugin.getdata(image, duration=delay, include_color_table=True))
