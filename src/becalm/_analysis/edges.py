"""Whether a cloud is cut off by its periodic box, or fills it by right."""

import math
from collections.abc import Sequence

from becalm._analysis.aliasing import Sampler
from becalm._backends import Array, host
from becalm._backends.batch import take
from becalm._basis.basis import Basis
from becalm._errors import BoxWarning
from becalm._model.grid import Grid, RadialGrid, axis_names
from becalm._operators.bands import above_the_bands
from becalm._operators.hamiltonian import Hamiltonian

# Of the peak. Cutting a tail off at this density changes the energy by about that fraction.
EDGE_DENSITY = 1e-5
_IMAGES = 1e-5  # of the kinetic and contact energy, like the tail of an unresolved state
RIPPLE = 0.05  # of the peak; no more than this at the edge is put down to a coarse grid
EMPTY = 1e-12  # the population of a component that a coupling has left empty
_GROWTH = 1.5  # of the box, in the advice
_LOOK = 17  # points along an axis, with which to look just outside the box


def box_warnings(
    hamiltonian: Hamiltonian,
    density: Array,
    mu: Array,
    tail_norm: Array,
    samplers: Sequence[Sampler | None],
) -> dict[int, Warning]:
    """`mu` has shape (batch, norms) and `tail_norm` an entry for each item, both on the host."""
    edges = edge_densities(hamiltonian, density)
    # An unresolved state ripples out to any edge.
    edges[edges <= tail_norm.clip(EDGE_DENSITY, RIPPLE)[:, None, None]] = 0
    if not len(items := host.flatnonzero(edges.any(axis=(1, 2)))):
        return {}
    density, mu, edges = take((density, mu, edges), items)
    worst = (edges * open_axes(hamiltonian.take(items), density, mu, edges)).max(axis=1)
    basis = hamiltonian.basis
    found: dict[int, Warning] = {}
    for n, item in enumerate(items.tolist()):
        if worst[n].any():
            found[item] = _warning(basis.grid, worst[n])
        elif (sampler := samplers[item]) and (lost := _lost_walls(basis, sampler, mu[n], edges[n])):
            found[item] = BoxWarning(
                f"the potential has walls at or just beyond the edge of the box along {lost}, "
                "which the grid misses, so the gas passes through them. Use a larger box, or "
                'boundary="dirichlet".'
            )
    return found


def image_energies(hamiltonian: Hamiltonian, density: Array) -> Array | None:
    """By item and axis: the error from terms that reach beyond the box. None if there are none."""
    each = (term.image_energies(density) for term in hamiltonian.terms)
    found = [energies for energies in each if energies is not None]
    return host.sum(found, axis=0) if found else None


def image_warnings(hamiltonian: Hamiltonian, density: Array, scale: Array) -> dict[int, Warning]:
    if (energies := image_energies(hamiltonian, density)) is None:
        return {}
    grid = hamiltonian.basis.grid
    return {
        item: BoxWarning(
            f"a pair interaction reaches too far beyond the box along "
            f"{axis_names(grid, shares > _IMAGES)}: the cloud's periodic images add "
            f"{shares.max():.1e} of the state's energy, where {_IMAGES:.0e} is safe. Use a larger "
            "box, or cut U off beyond the length of the box."
        )
        for item, shares in enumerate(energies / scale[:, None])
        if shares.max() > _IMAGES
    }


def _lost_walls(basis: Basis, sampler: Sampler, mu: Array, edges: Array) -> str:
    """The axes along which the gas reaches an edge, and V forbids it one spacing further out."""
    if basis.radial:
        return ""
    size = max(_LOOK, basis.backend.ranks.size)
    ends = [
        (lo - h, hi + h) for (lo, hi), h in zip(basis.grid.box, basis.grid.spacing, strict=True)
    ]
    box = [(lo, hi + (hi - lo) / (size - 1)) for lo, hi in ends]
    probe = Basis(Grid(box, [size] * len(box)), basis.backend, basis.components)
    if (values := sampler.at(probe, probe.column([0.0] * basis.components))) is None:
        return ""
    faces = host.stack(
        [p[0][:, [0, -1]].max(axis=1) for p in probe.profiles(values, "min")], axis=1
    )
    lost = ((faces > mu[:, None] + basis.highest_kinetic) & (edges > 0)).any(axis=0)
    return axis_names(basis.grid, lost) if lost.any() else ""


def edge_densities(hamiltonian: Hamiltonian, density: Array) -> Array:
    """At the periodic edges, as fractions of the peak. The shape is (batch, components, axes)."""
    basis = hamiltonian.basis
    if hamiltonian.is_one_gas:
        density = basis.total(density) + 0 * density
    profiles = basis.profiles(density, "max")
    peaks = profiles[0].max(axis=2)
    peaks[peaks * basis.volume < EMPTY] = math.inf
    edges = [host.maximum(profile[..., 0], profile[..., -1]) / peaks for profile in profiles]
    kinds = enumerate(basis.grid.boundary)
    return host.stack(edges, axis=2) * [
        k == "periodic" and a not in hamiltonian.repeats for a, k in kinds
    ]


def open_axes(hamiltonian: Hamiltonian, density: Array, mu: Array, edges: Array) -> Array:
    """For each entry of `edges`: whether that axis is a window on open space, and not a period."""
    basis, count = hamiltonian.basis, hamiltonian.basis.components
    trap, found = hamiltonian.with_walls(hamiltonian.potential), host.zeros(edges.shape, bool)
    floors, mu = basis.profiles(trap, "min"), above_the_bands(hamiltonian, density, mu)
    for row in range(count):
        own = min(row, trap.shape[1] - 1)
        grounds = [floor[:, own] for floor in floors]
        if count > 1 and not hamiltonian.is_one_gas:  # the others change its ground
            others = density * basis.column([float(n != row) for n in range(count)])
            field = (trap + hamiltonian.mean_field.potential(others) + 0 * others)[
                :, row : row + 1, :
            ]
            grounds = [ground[:, 0] for ground in basis.profiles(field, "min")]
        for item, axis in host.ndindex(len(edges), basis.grid.ndim):
            floor = floors[axis][item, own]
            # Above a well, the cloud may be far wider than the box, and so hardly decay in it.
            drawn_in = edges[item, row, axis] < 0.5 or _has_well(floor)
            bound = drawn_in and mu[item, row] < _rim(grounds[axis][item]).min()
            found[item, row, axis] = _meant_to_contain(floor, bound)
    found[..., hamiltonian.repeats] = False
    found[..., hamiltonian.seams] = True
    return found


def _warning(grid: Grid, worst: Array) -> Warning:
    growth = [_GROWTH if edge else 1.0 for edge in worst]
    box = [
        tuple(float(f"{(lo + hi + side * g * (hi - lo)) / 2:.6g}") for side in (-1, 1))
        for (lo, hi), g in zip(grid.box, growth, strict=True)
    ]
    shape = tuple(math.ceil(n * g) for n, g in zip(grid.shape, growth, strict=True))
    advice = f"box={box} with shape={shape}"
    advice = repr(grid._resized(box, shape)) if isinstance(grid, RadialGrid) else advice
    return BoxWarning(
        f"the cloud does not fit its box along {axis_names(grid, worst > 0)}: the density at the "
        f"edge is {worst.max():.1e} of the peak, where {EDGE_DENSITY:.0e} is safe, so the answer "
        f"depends on the box. Try {advice}."
    )


def _rim(profile: Array) -> Array:
    """The sixteenth of the box on each side of its edge."""
    width = max(len(profile) // 16, 2)
    return host.concatenate([profile[-width:], profile[:width]])


def _has_well(floor: Array) -> bool:
    return bool(_rim(floor).min() - floor.min() > 0.01 * host.ptp(floor))


def _meant_to_contain(floor: Array, bound: bool) -> bool:
    """`floor` is V's least value across an axis. `bound`: the gas decays towards the edge.

    The fractions here were set by the clouds, lattices and uniform gases in the tests.
    """
    relief, n = host.ptp(floor), len(floor)
    if host.ptp(_rim(floor)) <= 0.01 * relief and is_single_well(floor):
        return bound  # level ground, which a gas fills by right unless something binds it
    if n < 8 or not is_single_well(floor):
        return False
    # A trap has a kink where the box closes on itself. High differences show it under a lattice.
    order = 6 if n >= 24 else 2
    bends = abs(host.diff(host.concatenate([floor[-2 * order :], floor[: 2 * order]]), order))
    beside = max(bends[:order].max(), bends[-order:].max())
    return bool(bends[order:-order].max() > 2 * beside + 1e-4 * relief * min(1, 1e3 / n))


def is_single_well(floor: Array) -> bool:
    """False for a lattice, whose every third has the same valleys and the same hills."""
    thirds = host.array(
        [(part.min(), part.max()) for part in host.array_split(floor, 3) if len(part)]
    )
    return bool(host.ptp(floor) == 0 or host.ptp(thirds, axis=0).max() > 0.1 * host.ptp(floor))
