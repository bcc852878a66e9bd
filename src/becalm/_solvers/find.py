"""The vortices of a result."""

from becalm._backends import Array, host
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import shown, whole_number
from becalm._solvers.result import GroundState, flat_psi
from becalm._solvers.vortices import locate


def find_vortices(state: GroundState, *, component: int | None = None) -> Array:
    """A NumPy array with a row (x, y, charge) for each vortex in the cloud.

    Positions are finer than the grid. In 3D they are those in the plane z = 0, or in the middle of
    a box that does not contain that plane. The cloud is where the density, smoothed over the
    cores, exceeds a few percent of its peak.

    Args:
        state: A result of `solve` or `load`.
        component: One component of a mixture. By default, the vortices of all.
    """
    if not isinstance(state, GroundState):
        raise InputTypeError(f"state must be a GroundState, got {shown(state)}")
    basis, rows = state._origin.basis, range(state._origin.basis.components)
    if component is not None and whole_number("component", component, 0) not in rows:
        raise InputError(f"component must be less than {len(rows)}, got {component}")
    lo, hi = basis.grid.box[-1]
    height, psi = 0.0 if lo <= 0 <= hi else (lo + hi) / 2, flat_psi(state)
    with basis.backend.running():
        chosen = rows if component is None else [component]
        return host.concatenate([locate(basis, psi[n : n + 1, :], height) for n in chosen])
