"""Whether a cloud is cut off by its periodic box, or fills it by right."""

import math

from becalm._backends import Array, host
from becalm._basis.tails import Tail
from becalm._errors import BoxWarning
from becalm._model.grid import axis_names
from becalm._operators.hamiltonian import Hamiltonian

_EDGE_DENSITY = 1e-5  # of the peak


def box_warning(hamiltonian: Hamiltonian, density: Array, mu: float, tail: Tail) -> Warning | None:
    basis, grid = hamiltonian.basis, hamiltonian.basis.grid
    # Free-space terms and rotation are not periodic, so no gas may cross the edge under them.
    open_space = [
        bool(hamiltonian.interactions.pairs) or (hamiltonian.rotating and axis < 2)
        for axis in range(grid.ndim)
    ]
    worst = host.zeros(grid.ndim)
    for row in range(basis.components):
        peaks = basis.profiles(density[row : row + 1, :], "max")
        if peaks[0].max() * basis.cell * basis.points < 1e-12:  # a component that Rabi left empty
            continue
        edges = host.array([max(p[0], p[-1]) / p.max() for p in peaks])
        # An unresolved state ripples out to any edge.
        high = (edges > max(_EDGE_DENSITY, min(tail.norm.sum(), 0.05))) & [
            kind == "periodic" for kind in grid.boundary
        ]
        if high.any():
            own = min(row, hamiltonian.potential.shape[0] - 1)
            floors = basis.profiles(hamiltonian.potential[own : own + 1, :], "min")
            for axis in host.flatnonzero(high):
                cut = open_space[axis] or _meant_to_contain(floors[axis], mu, edges[axis])
                worst[axis] = max(worst[axis], cut * edges[axis])
    if not worst.any():
        return None
    growth = [1.5 if edge else 1.0 for edge in worst]
    box = [
        (
            float(f"{(lo + hi - g * (hi - lo)) / 2:.6g}"),
            float(f"{(lo + hi + g * (hi - lo)) / 2:.6g}"),
        )
        for (lo, hi), g in zip(grid.box, growth, strict=True)
    ]
    shape = tuple(math.ceil(n * g) for n, g in zip(grid.shape, growth, strict=True))
    return BoxWarning(
        f"the cloud does not fit its box along {axis_names(worst > 0)}: the density at the edge is "
        f"{worst.max():.1e} of the peak, where {_EDGE_DENSITY:.0e} is safe, so the answer depends "
        f"on the box. Try box={box} with shape={shape}."
    )


def _meant_to_contain(floor: Array, mu: float, edge: float) -> bool:
    """Whether an axis is a window on open space, not a period. `floor` is V's least along it."""
    relief, n = host.ptp(floor), len(floor)
    rim = host.concatenate([floor[-max(n // 16, 2) :], floor[: max(n // 16, 2)]])
    if host.ptp(rim) <= 0.01 * relief and _single(floor):
        # Level ground, which a gas fills by right. Only the tail of a bound cloud is cut off.
        return bool(edge < 0.5 and mu < rim.min())
    if n < 8 or not _single(floor):
        return False
    # A trap has a kink where the box closes on itself. High differences show it under a lattice.
    order = 6 if n >= 24 else 2
    bends = abs(host.diff(host.concatenate([floor[-2 * order :], floor[: 2 * order]]), order))
    beside = max(bends[:order].max(), bends[-order:].max())
    return bool(bends[order:-order].max() > 2 * beside + 1e-4 * relief * min(1, 1e3 / n))


def _single(floor: Array) -> bool:
    """False for a lattice, whose every third has the same valleys and the same hills."""
    thirds = host.array(
        [(part.min(), part.max()) for part in host.array_split(floor, 3) if len(part)]
    )
    return bool(host.ptp(floor) == 0 or host.ptp(thirds, axis=0).max() > 0.1 * host.ptp(floor))
