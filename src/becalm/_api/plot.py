"""Figures of a result. matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

from becalm._api.files import ranks_holding
from becalm._plot.patterns import gather_patterns
from becalm._plot.views import gather_views
from becalm._result import GroundState
from becalm._spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib: pip install matplotlib, or becalm's 'plot' extra")


def plot(state: GroundState | Spectrum) -> "Figure":
    """Draw the density, the phase where there is any, the vortices, and the convergence.

    1D states are lines. 3D states are column densities, and slices through the densest point. Each
    component of a mixture has its own row.

    A `Spectrum` is drawn as its levels, and for up to 12 modes δn = 2 Re(ψ̄u + ψv), at the moment
    when that is largest. In 3D each mode has the slice that shows it best. A mode that leaves the
    density alone has |u|² instead.

    Returns:
        A matplotlib figure: call its `savefig`, or `matplotlib.pyplot.show()`. Under MPI all ranks
            must call this, and all get the figure.
    """
    with ranks_holding(state).together():
        require_matplotlib()
        from matplotlib import pyplot

        return painter(state)(pyplot.figure(layout="constrained"))


def painter(result: GroundState | Spectrum) -> Callable[["Figure"], "Figure"]:
    """All ranks gather what is shown. Any one of them can then draw it."""
    from becalm._plot.drawing import draw
    from becalm._plot.modes import draw_modes

    if isinstance(result, Spectrum):
        return partial(draw_modes, spectrum=result, patterns=gather_patterns(result))
    return partial(draw, state=result, rows=gather_views(result))
