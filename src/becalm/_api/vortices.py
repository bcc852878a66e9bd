"""The vortices of a result."""

from becalm._analysis.vortices import vortices_of
from becalm._backends import Array, host
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import shown, whole_number
from becalm._result import GroundState, flat_psi
from becalm._trajectory import Trajectory


def find_vortices(state: GroundState | Trajectory, *, component: int | None = None) -> Array:
    """A NumPy array with a row (x, y, charge) for each vortex in the cloud.

    Positions are finer than the grid. In 3D they are those in the plane z = 0, or in the middle of
    a box that does not contain that plane. The cloud is where the density, smoothed over the
    cores, exceeds a few percent of its peak. A hole that the cloud encloses is one vortex, at the
    hole's centre, with the whole charge.

    Args:
        state: A result of `solve` or `load`; or one of `evolve`, for its last state.
        component: One component of a mixture. By default, the vortices of all.
    """
    if not isinstance(state, GroundState | Trajectory):
        raise InputTypeError(f"state must be a GroundState or a Trajectory, got {shown(state)}")
    basis, rows = state._origin.basis, range(state._origin.basis.components)
    with basis.backend.ranks.together():
        if component is not None and whole_number("component", component, 0) not in rows:
            raise InputError(f"component must be less than {len(rows)}, got {component}")
        chosen = rows if component is None else [component]
        return host.concatenate([vortices_of(basis, flat_psi(state), n) for n in chosen])
