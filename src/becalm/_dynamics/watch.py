"""What a moving cloud is watched for: the edge of its box, the limit of its grid, and collapse."""

import math
from collections.abc import Callable
from typing import NamedTuple

from becalm._analysis.collapse import focuses
from becalm._analysis.diagnostics import TAIL_ENERGY, finer_grid
from becalm._analysis.edges import EDGE_DENSITY, EMPTY, RIPPLE
from becalm._backends import Array, host
from becalm._basis.tails import PowerSpectrum
from becalm._dynamics.driving import Driven
from becalm._errors import BoxWarning, NoGroundStateError, ResolutionWarning
from becalm._model.grid import axis_names
from becalm._operators.hamiltonian import Hamiltonian

_OCCUPIED = 1e-3  # of the peak; a gas with more at an edge when it starts is there by right
_RISE = 10  # by which a tail that is at the edge already must grow
_BISECTIONS = 5  # of a step, for the time in a warning


class Look(NamedTuple):
    """At one state. The arrays are on the host, with an entry for each axis."""

    edges: Array  # the density there, over what is allowed
    tails: Array  # the share of the energy in the shortest waves, over what is allowed
    crossing: float  # the time in which the cloud moves by its own width
    scale: float  # its kinetic and contact energy
    growth: float  # about the greatest rate at which the mean field could make a ripple grow


def _growth(hamiltonian: Hamiltonian, density: Array) -> Array:
    mean_field, basis = hamiltonian.mean_field, hamiltonian.basis

    def formula(density: Array) -> Array:
        exchanges = (part.curvature_bound(density) / 3 for part in mean_field.exchanges)
        return sum(exchanges, abs(mean_field.response(density, density)) + pairs * density)

    pairs = float(sum(abs(t.least_curvature()).max() for t in hamiltonian.terms if t.convolution))
    return basis.largest(formula, density)


class Watch:
    def __init__(self, driven: Driven, start: Array) -> None:
        self._driven, basis = driven, driven.basis
        hamiltonian, grid = driven.whole(0.0), basis.grid
        self._masses = hamiltonian.masses.min()
        self._as_one = any(
            not t.traits.keeps_populations or t.traits.spinor for t in hamiltonian.terms
        )
        # A wall is meant as one, but for that of a radial grid, which has no choice.
        self._open = host.array(
            [
                axis not in hamiltonian.repeats
                and (kind == "periodic" or (basis.radial and not axis))
                for axis, kind in enumerate(grid.boundary)
            ]
        )
        edges = self._edge_densities(basis.density(start))
        self._allowed = host.where(edges > _OCCUPIED, math.inf, (_RISE * edges).clip(EDGE_DENSITY))
        self._allowed[:, hamiltonian.seams] = self._allowed[:, hamiltonian.seams].clip(
            max=_OCCUPIED
        )
        self.warnings: list[Warning] = []

    def look(self, psi: Array, time: float) -> Look:
        basis, hamiltonian = self._driven.basis, self._driven.whole(time)
        spectrum, density = hamiltonian.spectrum(psi), basis.density(psi)
        contact = next(term for term in hamiltonian.terms if term.name == "interaction")
        interaction, growth, *widths = basis.backend.fetch(
            basis.backend.reshape(contact.energy(psi, density), (1, 1)),
            basis.backend.reshape(_growth(hamiltonian, density), (1, 1)),
            basis.extent(density)[1],
        )[:, 0]
        scale = float(spectrum.kinetic[0] + abs(interaction) + basis.lowest_kinetic)
        tail = spectrum.tail()
        # An unresolved state ripples out to any edge.
        allowed = self._allowed.clip(min=min(tail.norm.sum(), RIPPLE))
        return Look(
            (self._edge_densities(density) / allowed).max(axis=0),
            tail.kinetic[0].sum(axis=0) / scale / TAIL_ENERGY,
            self._crossing(spectrum, host.array(widths)),
            scale,
            float(growth),
        )

    def _edge_densities(self, density: Array) -> Array:
        """Over the peak, by component and axis."""
        basis = self._driven.basis
        profiles = [
            p[0] for p in basis.profiles(basis.total(density) if self._as_one else density, "max")
        ]
        peaks = profiles[0].max(axis=1)
        peaks[peaks * basis.volume < EMPTY] = math.inf
        edges = [profile[:, [0, -1]].max(axis=1) for profile in profiles]
        if basis.radial:  # where any state vanishes at the wall itself
            edges[0] = profiles[0][:, -max(profiles[0].shape[1] // 16, 2) :].max(axis=1)
        return host.stack(edges, axis=1) / peaks[:, None] * self._open

    def _crossing(self, spectrum: PowerSpectrum, widths: Array) -> float:
        """Looked at more rarely, a cloud could pass through an edge unseen."""
        watched = self._open & (self._allowed < math.inf).any(axis=0)
        if not watched.any() or self._has(BoxWarning):
            return math.inf
        kinetic = host.array([energies.sum() for energies in spectrum.kinetic_by_mode(0)])
        speeds = (2 * (kinetic + self._driven.basis.lowest_kinetic) / self._masses) ** 0.5
        return float(
            (host.maximum(widths, self._driven.basis.grid.spacing) / speeds)[watched].min()
        )

    def _has(self, kind: type[Warning]) -> bool:
        return any(isinstance(warning, kind) for warning in self.warnings)

    def judge(self, seen: Look, before: float, time: float, at: Callable[[float], Array]) -> None:
        """Warn of what was seen at this time. `at` gives the state at any time since `before`."""
        grid = self._driven.basis.grid

        def onset(measure: Callable[[Look], Array]) -> float:
            early, late = before, time
            for _ in range(_BISECTIONS if time > before else 0):
                middle = (early + late) / 2
                has_begun = measure(self.look(at(middle), middle)).max() > 1
                early, late = (early, middle) if has_begun else (middle, late)
            return late

        if seen.edges.max() > 1 and not self._has(BoxWarning):
            self.warnings.append(
                BoxWarning(
                    "the cloud reaches the edge of its box along "
                    f"{axis_names(grid, seen.edges > 1)} at t = "
                    f"{onset(lambda look: look.edges):.4g}, so from then on the answer depends on "
                    "the box. Use a larger one, or name the axis in repeats if it is periodic."
                )
            )
        if seen.tails.max() > 1 and not self._has(ResolutionWarning):
            self.warnings.append(
                ResolutionWarning(
                    f"the cloud outruns its grid along {axis_names(grid, seen.tails > 1)} at t = "
                    f"{onset(lambda look: look.tails):.4g}: from then on its shortest waves hold "
                    f"more than {TAIL_ENERGY:.0e} of its energy, so the answer depends on the "
                    f"grid. Try {finer_grid(grid, seen.tails > 1)}."
                )
            )

    def collapse(self, seen: Look, psi: Array, time: float) -> NoGroundStateError | None:
        if seen.tails.max() <= 1 or not focuses(self._driven.whole(time), psi, self._as_one):
            return None
        return NoGroundStateError(
            f"the condensate collapses at t = {time:.4g}: attraction has shrunk it to a spike that "
            "only the grid holds up. Weaken the attraction, or add a repulsive term such as "
            "LeeHuangYang; if it should bounce back, use a finer grid. The times before that are "
            "in this error's `trajectory`."
        )
