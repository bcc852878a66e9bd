"""Varied physical starts, and moves from a known minimum. Each depends only on seed and index."""

import math
from functools import cached_property
from typing import Any

from becalm._backends import Array, abs2, host, is_complex
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.observables import extent
from becalm._solvers.cloud import trapped_cloud
from becalm._solvers.driver import Run, drive
from becalm._solvers.lbfgs import Descent
from becalm._solvers.vortices import imprint, locate
from becalm._solvers.wells import signs

_NUDGE = 1e-3
_FILLS_THE_BOX = 0.25  # rms width over length; that of a uniform gas is 0.29


class Starts:
    def __init__(self, hamiltonian: Hamiltonian, seed: int) -> None:
        self._hamiltonian, self._space, self._seed = hamiltonian, hamiltonian.space, seed
        self._character = character_of(hamiltonian.problem)
        self._omega: float = hamiltonian.problem.omega

    def fresh(self, index: int) -> Array:
        """Start 0 is the likeliest to be best."""
        random, psi = self._random(index), self._cloud
        if self._character.attractive:
            psi = self._clumped(psi, index, random)
        if self._character.immiscible:
            psi = self._parted(psi, index, random)
        if self._character.rotating:
            psi = self._with_lattice(psi, index, random)
        psi = self._hamiltonian.sphere.normalise(psi)
        # A cloud that is free to move is best left in the middle of its box.
        return psi if self._character.convex or all(self._free_axes) else self.nudged(psi, index)

    def nudged(self, psi: Array, index: int = 0) -> Array:
        """ψ with its symmetries broken, so that it cannot stay on a saddle."""
        random = self._random(index, 1)
        noise = self._waves(random, 2.0)
        if is_complex(psi):
            noise = self._space.backend.as_complex(noise) + 1j * self._waves(random, 2.0)
        return self._hamiltonian.sphere.normalise(psi + _NUDGE * noise * (abs(psi) + self._cloud))

    def moved(self, index: int, psi: Array) -> Array:
        """A minimum under rotation with one vortex added, removed or moved."""
        random, space = self._random(index), self._space
        row = random.integers(space.components)
        present = locate(space, psi[row : row + 1, :], self._shape[0][-1])
        move = random.choice(["add", "remove", "move"]) if len(present) else "add"
        changes = []
        if move != "remove":
            place = self._point_in_cloud(random, 0.9 * random.random() ** 0.7)
            changes.append((*place, math.copysign(1, self._omega)))
        if move != "add":
            x, y, charge = present[random.integers(len(present))]
            changes.append((x, y, -math.copysign(1, charge)))
        changed = imprint(space, psi, changes, self._core / 2)
        if not self._hamiltonian.sphere.pooled:
            chosen = space.column([float(n == row) for n in range(space.components)])
            changed = psi + chosen * (changed - psi)
        return self.nudged(self._hamiltonian.sphere.normalise(changed), index)

    def expected_vortices(self) -> float:
        """Feynman's density, |Ω|/π, over the area of the cloud."""
        return abs(self._omega) * math.prod(self._radii) if self._omega else 0.0

    def _random(self, index: int, stream: int = 0) -> Any:
        return host.random.default_rng([self._seed, index, stream])

    @cached_property
    def _cloud(self) -> Array:
        hamiltonian = self._hamiltonian
        psi = signs(hamiltonian) * trapped_cloud(hamiltonian)
        if not self._character.rotating or self._character.attractive:
            return psi
        # A gas in rigid rotation is shaped like one at rest in W.
        problem, backend = hamiltonian.problem.replace(omega=0.0), self._space.backend
        descent = Descent(Hamiltonian(problem, backend, hamiltonian.effective_trap()), psi)
        descent.aim_for(0.01 * descent.residual)
        drive(descent, Run(), 12)
        return descent.psi

    @cached_property
    def _shape(self) -> list[Array]:
        """The cloud's centre, and its rms widths."""
        return self._space.backend.fetch_each(extent(self._space, abs2(self._cloud)))

    @cached_property
    def _free_axes(self) -> list[bool]:
        return [w > _FILLS_THE_BOX * size for w, size in zip(self._shape[1], self._space.grid.lengths, strict=True)]

    @cached_property
    def _radii(self) -> list[float]:
        """Half the cloud's reach along x and y."""
        profiles = self._space.profiles(abs2(self._cloud), "max")
        reaches = [host.ptp(host.flatnonzero(p > 0.03 * p.max())) + 1 for p in profiles[:2]]
        return [n * h / 2 for n, h in zip(reaches, self._space.grid.spacing, strict=False)]

    @property
    def _core(self) -> float:
        return max(0.1 * min(self._radii), *self._space.grid.spacing[:2]) if not self._omega else min(0.4 / abs(self._omega) ** 0.5, 0.2 * min(self._radii))

    def _point_in_cloud(self, random: Any, fraction: float) -> Array:
        angle = random.uniform(0, 2 * math.pi)
        return self._shape[0][:2] + fraction * host.array([math.cos(angle), math.sin(angle)]) * self._radii

    def _scaled(self, axis: int) -> Array:
        """A coordinate from the cloud's centre, in units of its width."""
        centre, widths = self._shape
        width = max(widths[axis], self._space.grid.spacing[axis])
        return self._space.along(axis, (self._space.grid.axes[axis] - centre[axis]) / width)

    def _waves(self, random: Any, wavenumber: float) -> Array:
        """A smooth random field of size 1, which is the same on every backend and rank count."""
        space, waves = self._space, 6
        count, axes = space.components, range(space.grid.ndim)
        shape = (count, *[1] * space.grid.ndim)
        total = 0
        for _ in range(waves):
            phase = space.backend.asarray(random.uniform(0, 2 * math.pi, shape))
            for axis in axes:
                k = space.backend.asarray(random.normal(0, wavenumber, shape))
                phase = phase + k * self._scaled(axis)
            total = total + space.xp.cos(phase)
        return space.spread(total * (2 / waves) ** 0.5)

    def _weighted(self, psi: Array, exponent: Array) -> Array:
        return psi * self._space.xp.exp(20 * self._space.xp.tanh(exponent / 20))

    def _clumped(self, psi: Array, index: int, random: Any) -> Array:
        """One lump where the trap leaves the gas free; later, narrower ones, and several."""
        space = self._space
        tightness = 2.0 * 3.0 ** (index % 3)
        for axis in (a for a, free in enumerate(self._free_axes) if free):
            lump = space.xp.exp(-tightness * self._scaled(axis) ** 2)
            psi = space.flat(space.unflat(psi) * lump)
        if index < (3 if any(self._free_axes) else 1):
            return psi
        return self._weighted(psi, self._waves(random, random.uniform(0.3, 3.0)))

    def _parted(self, psi: Array, index: int, random: Any) -> Array:
        """Components side by side along an axis, or one inside another, or in random domains."""
        space, dimensions = self._space, self._space.grid.ndim
        order = random.permutation(space.components) if index else host.arange(space.components)
        rank = space.column(host.linspace(-1, 1, space.components)[order].tolist())
        radius = sum(self._scaled(axis) ** 2 for axis in range(dimensions)) / dimensions
        if index < dimensions:
            preference = rank * space.spread(self._scaled(host.argsort(-self._shape[1])[index]))
        elif index < dimensions + 2:
            rank = space.column(host.linspace(-1, 1, space.components).tolist())
            preference = (-1) ** index * rank * space.spread(radius - 1)
        else:
            preference = self._waves(random, random.uniform(0.3, 1.5))
        shares = self._weighted(1.0, 2 * preference)
        return psi * shares / space.total(shares * shares) ** 0.5

    def _with_lattice(self, psi: Array, index: int, random: Any) -> Array:
        space, (x, y) = self._space, self._shape[0][:2]
        rows = 1 if self._hamiltonian.sphere.pooled else space.components
        pieces = [psi] if rows == 1 else [psi[row : row + 1, :] for row in range(rows)]
        pieces = [imprint(space, piece, self._lattice(index, random), self._core) for piece in pieces]
        # A cloud off the axis travels with the frame.
        phase = self._omega * (float(x) * space.coordinate(1) - float(y) * space.coordinate(0))
        boost = space.xp.exp(1j * space.backend.as_complex(phase))
        return space.flat(space.unflat(space.xp.concat(pieces)) * boost)

    def _lattice(self, index: int, random: Any) -> Array:
        """A piece of a triangular lattice, centred on a site, a bond, a cell or nothing."""
        spacing = (2 * math.pi / (3**0.5 * abs(self._omega))) ** 0.5 * random.uniform(0.98, 1.1)
        skew, reach = complex(0.5, 3**0.5 / 2), int(1.5 * max(self._radii) / spacing) + 2
        offsets = [0, 0.5, (1 + skew) / 3, random.random() + random.random() * skew]
        steps = host.arange(-reach, reach + 1)
        sites = (steps[:, None] + skew * steps).ravel() - offsets[index % 4]
        sites = sites * spacing * host.exp(2j * math.pi * random.random())
        distance = host.hypot(sites.real / self._radii[0], sites.imag / self._radii[1])
        sites = sites[distance < (random.uniform(0.6, 1.0) if index else 0.85)]
        if index == 1 and self.expected_vortices() < 8:
            sites = sites[:0]
        x, y = self._shape[0][:2]
        charges = host.full(len(sites), math.copysign(1, self._omega))
        return host.column_stack([x + sites.real, y + sites.imag, charges])
