"""Arrangements of vortices to start from: pieces of lattice, and changes to a known minimum."""

import cmath
import math
from typing import Any

from becalm._analysis.vortices import imprint, locate
from becalm._backends import Array, abs2, host
from becalm._ground.cloud import Cloud
from becalm._ground.run import Snapshot
from becalm._operators.hamiltonian import Hamiltonian

_RIM = 1.15  # that stays free of vortices, in units of 1/√|Ω|; fitted to states with 5 to 37
# Which vortex to remove, by its rank from the centre, and at what part of the radius to add one.
_MOVES: list[tuple[str | None, float | None]] = [
    (None, 0.12),
    ("outermost", None),
    (None, 0.7),
    ("innermost", None),
    ("outermost", 0.12),
    ("innermost", 0.7),
    ("any", 0.45),
]


class Patterns:
    """Positions here are complex numbers, from the centre of the cloud."""

    def __init__(self, hamiltonian: Hamiltonian, cloud: Cloud) -> None:
        self._hamiltonian, self._basis, self._cloud = hamiltonian, hamiltonian.basis, cloud
        self._omega = float(hamiltonian.frame.angular_velocity[0])
        self._sense, self._centre = math.copysign(1, self._omega), complex(*cloud.centre[:2])
        profiles = [p[0] for p in self._basis.profiles(abs2(cloud.psi), "max")[:2]]
        if not hamiltonian.sphere.pooled:  # a dense component must not hide a wide one
            profiles = [p / p.max(axis=1, keepdims=True) for p in profiles]
        profiles = [p.max(axis=0) for p in profiles]
        reaches = [host.ptp(host.flatnonzero(p > 0.1 * p.max())) + 1 for p in profiles]
        self._radii = [n * h / 2 for n, h in zip(reaches, self._basis.grid.spacing, strict=False)]
        # Cores start a little wider than they end, and never a large part of the cloud.
        self._core = min(0.4 / abs(self._omega) ** 0.5, 0.2 * min(self._radii))
        # Feynman's density is |Ω|/π.
        inner = [max(radius * abs(self._omega) ** 0.5 - _RIM, 0.0) for radius in self._radii]
        self.expected_vortices = max(math.prod(inner), self._ring_winding())

    def _ring_winding(self) -> float:
        """A ring has no rim to keep free: its best winding is |Ω|/⟨1/r²⟩. Of any component."""
        basis, density = self._basis, abs2(self._cloud.psi)
        x, y = basis.coordinate(0) - self._centre.real, basis.coordinate(1) - self._centre.imag
        weight = basis.spread(1 / (x * x + y * y + min(basis.grid.spacing[:2]) ** 2))
        moments = (basis.dot(density, w) for w in (1 + 0 * weight, weight))
        norms, weighted = basis.backend.fetch(*moments).reshape(2, -1)
        best = abs(self._omega) * max(n / w for n, w in zip(norms, weighted, strict=True) if w > 0)
        return float(best) if best >= 1 else 0.0

    def with_lattice(self, psi: Array, index: int, random: Any) -> Array:
        return self._with([self._lattice(index, random) for _ in self._free_rows()], psi)

    def moved(self, psi: Array, move: int, random: Any) -> Array:
        """An antivortex cancels the winding of a vortex, and the descent then fills its core."""
        rows = self._free_rows()
        row = rows[random.integers(len(rows))]
        present = self._vortices(psi, row)
        present = present[host.argsort(abs(self._round(present)))]
        removed, added = _MOVES[move % len(_MOVES)]
        changes = []
        if removed and len(present):
            rank = {"innermost": 0, "outermost": -1, "any": random.integers(len(present))}[removed]
            changes.append((present[rank], -self._sense))
        if added or not changes:
            place = cmath.rect(added or random.random(), random.uniform(0, 2 * math.pi))
            changes.append((self._oval(place), self._sense))
        placed = [(self._centre + place, charge) for place, charge in changes]
        changed = imprint(self._basis, psi, placed, self._core / 2)
        if len(rows) == 1:
            return changed
        return psi + self._basis.column([float(n == row) for n in rows]) * (changed - psi)

    def turned(self, psi: Array) -> list[Array]:
        """The same pattern at other angles, which are other minima unless the trap is round."""
        patterns = [self._round(self._vortices(psi, row)) for row in self._free_rows()]
        if sum(map(len, patterns)) < 2 or self._cloud.is_round(self._cloud.centre):
            return []
        turns = [cmath.rect(1, math.pi / parts) for parts in (2, 4, 6)]
        starts = [
            self._with([self._oval(p * turn) for p in patterns], self._cloud.psi) for turn in turns
        ]
        return [self._hamiltonian.sphere.normalise(start) for start in starts]

    def _free_rows(self) -> range:
        """The components that have phases of their own."""
        return range(1 if self._hamiltonian.sphere.pooled else self._basis.components)

    def _vortices(self, psi: Array, row: int) -> Array:
        own = Snapshot(self._basis, psi[:, row : row + 1, :]).plain()
        found = locate(*own, self._cloud.centre[-1])
        found = host.repeat(found, host.maximum(found[:, 2] * self._sense, 0).astype(int), axis=0)
        return found[:, 0] + 1j * found[:, 1] - self._centre

    def _round(self, places: Array) -> Array:
        """In coordinates that make the cloud a unit disc."""
        return places.real / self._radii[0] + 1j * places.imag / self._radii[1]

    def _oval(self, places: Array) -> Array:
        return places.real * self._radii[0] + 1j * places.imag * self._radii[1]

    def _with(self, patterns: list[Array], psi: Array) -> Array:
        basis = self._basis
        pieces = [psi] if len(patterns) == 1 else [psi[:, n : n + 1, :] for n in self._free_rows()]
        pieces = [
            imprint(basis, piece, [(self._centre + z, self._sense) for z in places], self._core)
            for piece, places in zip(pieces, patterns, strict=True)
        ]
        # A cloud off the axis travels with the frame.
        lever = self._centre.real * basis.coordinate(1) - self._centre.imag * basis.coordinate(0)
        boost = basis.xp.exp(1j * self._omega * basis.backend.as_complex(lever))
        return basis.flat(basis.unflat(basis.xp.concat(pieces, axis=1)) * boost)

    def _lattice(self, index: int, random: Any) -> Array:
        """A piece of a triangular lattice, centred on a site, a bond, a cell or nothing."""
        expected = self.expected_vortices
        count = round(expected + (random.normal(0, 0.5 + 0.3 * expected**0.5) if index else 0))
        if count <= 0 or (index == 1 and expected < 3):
            return host.zeros(0, complex)
        spacing = (2 * math.pi / (3**0.5 * abs(self._omega))) ** 0.5 * random.uniform(0.98, 1.1)
        skew, reach = complex(0.5, 3**0.5 / 2), int(1.5 * max(self._radii) / spacing) + 2
        offsets = [0, 0.5, (1 + skew) / 3, random.random() + random.random() * skew]
        steps = host.arange(-reach, reach + 1)
        sites = (steps[:, None] + skew * steps).ravel() - offsets[index % 4]
        sites = sites + 0.05 * (random.normal(size=(len(sites), 2)) @ [1, 1j])
        sites = sites * cmath.rect(spacing, random.uniform(0, 2 * math.pi))
        return sites[host.argsort(abs(self._round(sites)))[:count]]
