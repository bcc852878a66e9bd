"""The judgement of an answer: whether it converged, fits its box, and is resolved by its grid."""

import math

from becalm._backends import Array, host
from becalm._errors import BoxWarning, ConvergenceWarning, NoGroundStateError, ResolutionWarning
from becalm._model.grid import AXIS_NAMES
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.observables import Observables
from becalm._operators.tails import Spectra, Tail
from becalm._solvers.driver import Outcome, Stop
from becalm._solvers.fate import collapse, is_untrapped, lost

_EDGE_DENSITY = 1e-5  # of the peak
_TAIL_ENERGY = 1e-5  # of the energy that shapes the state

_REMEDIES = {
    Stop.CAP: "it reached max_iterations. Raise that, or pass this result as initial to go on.",
    Stop.OBSERVER: "it was asked to stop. Pass this result as initial to go on.",
    Stop.ROUND_OFF: "it reached the round-off floor of {precision}. Raise tol to above that.",
    Stop.STALLED: "it stalled. Look for structure that the grid cannot resolve, or raise tol.",
}


def judge(
    hamiltonian: Hamiltonian, outcome: Outcome, seen: Observables, iterations: int
) -> tuple[float, list[Warning]]:
    """The energy, and the warnings that the state deserves. Raises if it is no ground state at all."""
    space, psi = hamiltonian.space, outcome.point.psi
    found: list[Warning] = [ConvergenceWarning(outcome.doubt)] if outcome.doubt else []
    if outcome.stop is not Stop.CONVERGED:
        reason = _REMEDIES[outcome.stop].format(precision=space.backend.precision)
        message = f"not converged after {iterations} iterations ({outcome.measure}): {reason}"
        found.append(ConvergenceWarning(message))
    spectra = Spectra(space, psi)
    # A run that was cut short may yet bind, and one that was interrupted is owed its state.
    test = {Stop.OBSERVER: None, Stop.CAP: collapse}.get(outcome.stop, lost)
    if test and (why := test(hamiltonian, psi, spectra)):
        raise NoGroundStateError(f"{why} Or else {outcome.doubt}" if outcome.doubt else why)
    scalars = [seen.energy, seen.energies["interaction"], outcome.point.mu[0, 0]]
    energy, interaction, mu = space.backend.fetch(space.xp.stack(scalars))
    if is_untrapped(hamiltonian) and (excess := energy - hamiltonian.potential_range[0]) > 0:
        found.append(BoxWarning(
            f"nothing binds this state for good: its energy is {excess:.3g} above that of "
            "a gas that has spread out, so it is at best a metastable droplet, or held by the box."
        ))
    tail = spectra.tail()
    scale = spectra.kinetic + abs(interaction) + max(space.grid.lengths) ** -2
    for check in (_box(hamiltonian, seen.density, mu, tail), _resolution(hamiltonian, tail, scale)):
        found += [check] if check else []
    return energy, found


def _resolution(hamiltonian: Hamiltonian, tail: Tail, scale: float) -> Warning | None:
    space, shares = hamiltonian.space, tail.kinetic / scale
    coarse = shares > _TAIL_ENERGY
    if not coarse.any():
        return None
    shape = space.grid.shape
    finer = tuple(2 * n if bad else n for n, bad in zip(shape, coarse, strict=True))
    return ResolutionWarning(
        f"the grid is too coarse along {_names(coarse)}: its shortest waves hold "
        f"{shares.max():.1e} of the state's energy, where {_TAIL_ENERGY:.0e} is safe, so the energy "
        f"may be off by {tail.kinetic.sum():.1e} or more. Try shape={finer}."
    )


def _box(hamiltonian: Hamiltonian, density: Array, mu: float, tail: Tail) -> Warning | None:
    space, grid = hamiltonian.space, hamiltonian.space.grid
    # Free-space terms and rotation are not periodic, so no gas may cross the edge under them.
    open_space = [
        bool(hamiltonian.interactions.pairs) or (hamiltonian.rotating and axis < 2)
        for axis in range(grid.ndim)
    ]
    worst = host.zeros(grid.ndim)
    for row in range(space.components):
        peaks = space.profiles(density[row : row + 1, :], "max")
        if peaks[0].max() * space.cell * space.points < 1e-12:  # a component that Rabi left empty
            continue
        edges = host.array([max(p[0], p[-1]) / p.max() for p in peaks])
        # An unresolved state ripples out to any edge.
        high = (edges > max(_EDGE_DENSITY, min(tail.norm.sum(), 0.05))) & [kind == "periodic" for kind in grid.boundary]
        if high.any():
            own = min(row, hamiltonian.potential.shape[0] - 1)
            floors = space.profiles(hamiltonian.potential[own : own + 1, :], "min")
            for axis in host.flatnonzero(high):
                cut = open_space[axis] or _meant_to_contain(floors[axis], mu, edges[axis])
                worst[axis] = max(worst[axis], cut * edges[axis])
    if not worst.any():
        return None
    growth = [1.5 if edge else 1.0 for edge in worst]
    box = [
        (float(f"{(lo + hi - g * (hi - lo)) / 2:.6g}"), float(f"{(lo + hi + g * (hi - lo)) / 2:.6g}"))
        for (lo, hi), g in zip(grid.box, growth, strict=True)
    ]
    shape = tuple(math.ceil(n * g) for n, g in zip(grid.shape, growth, strict=True))
    return BoxWarning(
        f"the cloud does not fit its box along {_names(worst > 0)}: the density at the edge is "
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
    bends = abs(host.diff(host.concatenate([floor[-4:], floor[:4]]), 2))
    kinked = bends[2:4].max() > 2 * max(*bends[:2], *bends[4:]) + 1e-4 * relief
    # A trap under a lattice, on a grid too coarse to show the kink: the valleys keep steepening.
    valleys = host.array([part.min() for part in host.array_split(floor, 8)])
    return bool(kinked or (host.diff(valleys, 2) > 0).all())


def _single(floor: Array) -> bool:
    """False for a lattice, whose every third has the same valleys and the same hills."""
    thirds = host.array([(part.min(), part.max()) for part in host.array_split(floor, 3) if len(part)])
    return bool(host.ptp(floor) == 0 or host.ptp(thirds, axis=0).max() > 0.1 * host.ptp(floor))


def _names(axes: Array) -> str:
    return " and ".join(AXIS_NAMES[axis] for axis in host.flatnonzero(axes))
