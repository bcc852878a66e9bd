"""Figures of a result. matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from becalm._api.files import Saved, ranks_holding
from becalm._errors import InputError
from becalm._files.paths import as_path, replacing, writable_path
from becalm._plot.patterns import gather_patterns
from becalm._plot.views import gather_densities, gather_views
from becalm._result import GroundState
from becalm._spectrum import Spectrum
from becalm._trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib: pip install matplotlib, or becalm's 'plot' extra")


def plot(
    state: GroundState | Spectrum | Trajectory, path: str | PathLike[str] | None = None
) -> "Figure":
    """Draw the density, the phase where there is any, the vortices, and the convergence.

    1D states are lines. 3D states are column densities, and slices through the densest point. Each
    component of a mixture has its own row.

    A `Spectrum` is drawn as its levels, and for up to 12 modes δn = 2 Re(ψ̄u + ψv), at the moment
    when that is largest. In 3D each mode has the slice that shows it best. A mode that leaves the
    density alone has |u|² instead.

    A `Trajectory` is drawn as its observables against time, with its last density.

    Args:
        state: What to draw.
        path: A file for the picture, such as a .png, .pdf or .svg. A .gif is a film of the density,
            for a `Trajectory` that has frames.

    Returns:
        A matplotlib figure. Without a `path`, call its `savefig`, or `matplotlib.pyplot.show()`.
            Under MPI all ranks must call this, and all get the figure.
    """
    with (ranks := ranks_holding(state)).together():
        require_matplotlib()
        if path is not None:
            check_picture(as_path(path, "path"), has_frames(state))
            return write_picture(state, writable_path(path, "path", ranks))
        from matplotlib import pyplot

        return painter(state)(pyplot.figure(layout="constrained"))


def has_frames(result: Saved) -> bool:
    return isinstance(result, Trajectory) and result.frames is not None


def is_movie(path: Path) -> bool:
    return path.suffix.lower() == ".gif"


def check_picture(path: Path, with_frames: bool) -> None:
    if path.suffix.lower() in _PICTURES or (with_frames and is_movie(path)):
        return
    endings = ", ".join(_PICTURES + (".gif",) * with_frames)
    advice = ". A GIF needs the frames of a trajectory: evolve with keep=True, or with --keep"
    raise InputError(
        f"the picture {str(path)!r} must end in one of {endings}{advice * is_movie(path)}"
    )


def write_picture(result: Saved, path: Path) -> "Figure":
    """All ranks call it, with a path that has been checked."""
    from matplotlib.figure import Figure

    from becalm._plot.movie import write_movie

    with (ranks := ranks_holding(result)).together(), ExitStack() as stack:
        draft = stack.enter_context(replacing(path)) if ranks.rank == 0 else None
        with ranks.together():  # so that the file takes its place only if no rank has failed
            if isinstance(result, Trajectory) and is_movie(path):
                return write_movie(result, draft)
            figure = painter(result)(Figure(layout="constrained"))
            if draft:
                figure.savefig(draft, dpi=110)
            return figure


def painter(result: Saved) -> Callable[["Figure"], "Figure"]:
    """All ranks gather what is shown. Any one of them can then draw it."""
    from becalm._plot.drawing import draw
    from becalm._plot.modes import draw_modes
    from becalm._plot.motion import draw_motion

    if isinstance(result, Spectrum):
        return partial(draw_modes, spectrum=result, patterns=gather_patterns(result))
    if isinstance(result, Trajectory):
        rows = gather_densities(result._origin.basis, result.psi)
        return partial(draw_motion, trajectory=result, rows=rows)
    return partial(draw, state=result, rows=gather_views(result))
