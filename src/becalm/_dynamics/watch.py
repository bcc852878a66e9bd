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
    crossing: float  # the time in which its fastest atoms move by its own width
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
        edges = self._edge_densities(self._profiles(basis.density(start)))
        self._allowed = host.where(edges > _OCCUPIED, math.inf, (_RISE * edges).clip(EDGE_DENSITY))
        self._allowed[:, hamiltonian.seams] = self._allowed[:, hamiltonian.seams].clip(
            max=_OCCUPIED
        )
        self.warnings: list[Warning] = []

    def look(self, psi: Array, time: float) -> Look:
        basis, hamiltonian = self._driven.basis, self._driven.whole(time)
        spectrum, density = hamiltonian.spectrum(psi), basis.density(psi)
        numbers = hamiltonian.contact.energy(psi, density), _growth(hamiltonian, density)
        interaction, growth = basis.backend.fetch(*numbers)[:, 0].tolist()
        scale = float(spectrum.kinetic[0]) + abs(interaction) + basis.lowest_kinetic
        tail, profiles = spectrum.tail(), self._profiles(density)
        # An unresolved state ripples out to any edge.
        allowed = self._allowed.clip(min=min(tail.norm.sum(), RIPPLE))
        return Look(
            (self._edge_densities(profiles) / allowed).max(axis=0),
            tail.kinetic[0].sum(axis=0) / scale / TAIL_ENERGY,
            self._crossing(hamiltonian, spectrum, profiles),
            scale,
            growth,
        )

    def _profiles(self, density: Array) -> list[Array]:
        """For each axis, the greatest density across it over the peak, by component."""
        basis = self._driven.basis
        profiles = basis.profiles(basis.total(density) if self._as_one else density, "max")
        peaks = profiles[0][0].max(axis=1, keepdims=True)
        peaks[peaks * basis.volume < EMPTY] = math.inf
        return [profile[0] / peaks for profile in profiles]

    def _edge_densities(self, profiles: list[Array]) -> Array:
        """By component and axis."""
        edges = [profile[:, [0, -1]].max(axis=1) for profile in profiles]
        if self._driven.basis.radial:  # where any state vanishes at the wall itself
            edges[0] = profiles[0][:, -max(profiles[0].shape[1] // 16, 2) :].max(axis=1)
        return host.stack(edges, axis=1) * self._open

    def _crossing(
        self, hamiltonian: Hamiltonian, spectrum: PowerSpectrum, profiles: list[Array]
    ) -> float:
        """Looked at more rarely, a part of the cloud could pass through an edge unseen."""
        grid, found = self._driven.basis.grid, math.inf
        watched = self._open & (self._allowed < math.inf).any(axis=0) & (not self._has(BoxWarning))
        for axis in host.flatnonzero(watched).tolist():
            rows = profiles[axis][profiles[axis].any(axis=1)]
            extents = grid.spacing[axis] * rows.sum(axis=1) ** 2 / (rows * rows).sum(axis=1)
            speed = spectrum.fastest(axis, EDGE_DENSITY) / self._masses
            unit = host.eye(grid.ndim)[axis]
            speed += sum(d.bounds(unit)[1] - d.bounds(0 * unit)[1] for d in hamiltonian.drifts)
            found = min(found, float(extents.min(initial=math.inf) / speed))
        return found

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
