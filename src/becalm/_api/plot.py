"""Figures of a result. matplotlib is imported only when one is drawn."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from becalm._errors import InputTypeError
from becalm._model.checks import shown
from becalm._plot.views import gather_views
from becalm._result import GroundState

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib: pip install matplotlib, or becalm's 'plot' extra")


def plot(state: GroundState) -> "Figure":
    """Draw the density, the phase where there is any, the vortices, and the convergence.

    1D states are lines. 3D states are column densities, and slices through the densest point. Each
    component of a mixture has its own row.

    Returns:
        A matplotlib figure: call its `savefig`, or `matplotlib.pyplot.show()`. Under MPI all ranks
            must call this, and all get the figure.
    """
    if not isinstance(state, GroundState):
        raise InputTypeError(f"state must be a GroundState, got {shown(state)}")
    with state._origin.basis.backend.ranks.together():
        require_matplotlib()
        from matplotlib import pyplot

        from becalm._plot.drawing import draw

        return draw(pyplot.figure(layout="constrained"), state, gather_views(state))
