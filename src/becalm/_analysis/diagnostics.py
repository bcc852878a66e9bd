"""The judgement of a batch of answers: whether each exists, fits its box, and is resolved."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from becalm._algorithms.driver import Stop
from becalm._analysis.aliasing import Sampled, Sampler, aliasing_warnings
from becalm._analysis.collapse import collapses, disperses, unbound_droplets
from becalm._analysis.edges import box_warnings, image_warnings
from becalm._analysis.observables import Observables
from becalm._analysis.townes import beyond_townes
from becalm._analysis.wall import wall_warnings
from becalm._backends import Array
from becalm._backends.batch import which
from becalm._basis.tails import PowerSpectrum, Tail
from becalm._errors import CollapseError, ModelWarning, NoGroundStateError, ResolutionWarning
from becalm._model.grid import Grid, RadialGrid, axis_names
from becalm._operators.hamiltonian import Hamiltonian

# Of the kinetic and contact energy. For a smooth state the tail's energy is about the error.
TAIL_ENERGY = 1e-5


# From one item's state and energy: a warning about what its fields do between the points.
FieldCheck = Callable[[Array, float], Warning | None]


class Verdict(NamedTuple):
    no_ground_state: NoGroundStateError | None
    warnings: list[Warning]


def refusals(hamiltonian: Hamiltonian) -> dict[int, str]:
    """The items that are known before any solve to have no ground state, each with why."""
    terms = hamiltonian.terms
    if hamiltonian.sphere.support is not None:
        terms = hamiltonian.in_trap(hamiltonian.with_walls(hamiltonian.potential)).terms
    found = (term.refusals(terms, hamiltonian.populations) for term in terms)
    known = {item: why for refused in found for item, why in refused.items()}
    return beyond_townes(hamiltonian) | known


def judge(
    hamiltonian: Hamiltonian,
    seen: Observables,
    stops: Array,
    samplers: Sequence[Sampler | None],
    field_checks: Sequence[FieldCheck | None],
    minima: bool = True,
) -> list[Verdict]:
    """An item has a sampler if its potential is known between the points.

    States that are not meant to be `minima` exist whether or not there is a ground state.
    """
    basis, psi = hamiltonian.basis, seen.psi
    spectrum = hamiltonian.spectrum(psi)
    lost = _lost(hamiltonian, psi, spectrum, stops) if minima else {}
    table = basis.backend.fetch(
        seen.energy, seen.energies["interaction"], seen.populations, seen.mu
    )
    energy, interaction = table[:2]
    populations, mu = table[2 : 2 + basis.components].T, table[2 + basis.components :].T
    tail, scale = spectrum.tail(), spectrum.kinetic + abs(interaction) + basis.lowest_kinetic
    checks = [
        unbound_droplets(hamiltonian, psi, energy) if minima else {},
        image_warnings(hamiltonian, seen.density, scale)
        | wall_warnings(hamiltonian, psi, mu, tail, scale)
        | box_warnings(hamiltonian, seen.density, mu, tail.norm.sum(axis=(1, 2)), samplers),
        _resolution_warnings(hamiltonian, tail, populations, scale),
    ]
    unsure = {n: s for n, s in enumerate(samplers) if s and n not in lost and n not in checks[-1]}
    batch = Sampled(hamiltonian.potential, psi, seen.mu, scale)
    checks[-1] |= aliasing_warnings(basis, batch, unsure)
    for n, check in enumerate(field_checks):
        if check and n not in lost and n not in checks[-1]:
            warning = check(psi[n : n + 1, ...], float(scale[n]))
            checks[-1] |= {n: warning} if warning else {}
    found = ([check[n] for check in checks if n in check] for n in range(hamiltonian.size))
    return [Verdict(lost.get(n), _explained(hamiltonian, each)) for n, each in enumerate(found)]


def _lost(
    hamiltonian: Hamiltonian, psi: Array, spectrum: PowerSpectrum, stops: Array
) -> dict[int, NoGroundStateError]:
    """A run that was cut short may yet bind, and one that was interrupted is owed its state."""
    spread, fallen = disperses(hamiltonian, psi), collapses(hamiltonian, psi, spectrum)
    lost = {n: NoGroundStateError(why) for n, why in spread.items() if stops[n] < Stop.CAP}
    return lost | {n: CollapseError(why) for n, why in fallen.items() if stops[n] != Stop.OBSERVER}


def _resolution_warnings(
    hamiltonian: Hamiltonian, tail: Tail, populations: Array, scale: Array
) -> dict[int, Warning]:
    if hamiltonian.sphere.pooled:
        energies = tail.kinetic.sum(axis=1)
    else:  # a few atoms of one kind are owed as good a grid as the many of another
        energies = (tail.kinetic / populations[..., None]).max(axis=1)
    shares, grid = energies / scale[:, None], hamiltonian.basis.grid
    found: dict[int, Warning] = {}
    for item in which(shares.max(axis=1) > TAIL_ENERGY):
        coarse = shares[item] > TAIL_ENERGY
        found[item] = ResolutionWarning(
            f"the grid is too coarse along {axis_names(grid, coarse)}: its shortest waves hold "
            f"{shares[item].max():.1e} of the state's energy, where {TAIL_ENERGY:.0e} is safe. "
            "The state's `error` says how far off the energy may be. Try "
            f"{finer_grid(grid, coarse)}."
        )
    return found


def finer_grid(grid: Grid, coarse: Array) -> str:
    """As advice: one with twice the points along the axes that are too coarse."""
    finer = tuple(2 * n if bad else n for n, bad in zip(grid.shape, coarse, strict=True))
    return str(grid._resized(grid.box, finer)) if isinstance(grid, RadialGrid) else f"shape={finer}"


def _explained(hamiltonian: Hamiltonian, warnings: list[Warning]) -> list[Warning]:
    """If a term does not suit the box, that is the cause, and other advice would mislead."""
    caveats = (term.caveat(bool(warnings)) for term in hamiltonian.terms)
    return [ModelWarning(caveat) for caveat in caveats if caveat] or warnings
