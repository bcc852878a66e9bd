"""Varied physical starts. Each depends only on the seed and its index."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

from becalm._backends import Array, host, is_complex
from becalm._backends.batch import groups, merge, take
from becalm._ground.cloud import Cloud, cloud_of
from becalm._ground.search.patterns import Patterns, patterns_of, with_lattices
from becalm._operators.hamiltonian import Hamiltonian

_DISTURBANCE = 1e-3  # large enough to leave a saddle, and too small to leave a minimum's basin
_LUMPS = 3  # widths to try where the trap leaves an attractive gas free
_ROWS = 6  # of droplets, at three spacings
_SHARED = 12  # fresh starts that a batch keeps, which covers a round of the search
_FILLS_THE_BOX = 0.25  # rms width over length; that of a uniform gas is 0.29


def starts_of(hamiltonian: Hamiltonian, seed: int) -> list["Starts"]:
    """For each item. On a GPU they share the work of a fresh start, as each will want it."""
    cloud, items = _cloud(hamiltonian), host.arange(hamiltonian.size)[:, None]
    if hamiltonian.size == 1 or not hamiltonian.basis.backend.fuses:
        return [Starts(*take((hamiltonian, cloud), item), seed) for item in items]
    fresh = lru_cache(_SHARED)(_together(hamiltonian, cloud, seed))
    return [_OneOfMany(*take((hamiltonian, cloud), item), seed, fresh, item[0]) for item in items]


def first_starts(hamiltonian: Hamiltonian, seed: int) -> Array:
    """The start of each item that is likeliest to be best."""
    if hamiltonian.convexity.convex:
        return cloud_of(hamiltonian)
    return _together(hamiltonian, _cloud(hamiltonian), seed)(0)


def _together(hamiltonian: Hamiltonian, cloud: Cloud, seed: int) -> Callable[[int], Array]:
    """`fresh` for a batch. Its items are grouped by all that a start decides from their clouds."""
    free, orders = _free_axes(hamiltonian, cloud), cloud.orders_of_axes
    orders = orders * (hamiltonian.convexity.immiscible or hamiltonian.long_range)
    kinds = zip(map(tuple, free), map(tuple, orders), hamiltonian.is_level, strict=True)
    parts = [(n, Starts(*take((hamiltonian, cloud), n), seed)) for n in groups(kinds).values()]
    return lambda index: merge([(items, starts.fresh(index)) for items, starts in parts])


def disturbed(hamiltonian: Hamiltonian, psi: Array, seed: int) -> Array:
    """Each state with its symmetries broken."""
    return Starts(hamiltonian, _cloud(hamiltonian), seed).disturbed(psi)


def _cloud(hamiltonian: Hamiltonian) -> Cloud:
    return Cloud(hamiltonian.basis, cloud_of(hamiltonian))


def _free_axes(hamiltonian: Hamiltonian, cloud: Cloud) -> Array:
    """For each item and axis: whether the trap leaves the gas free along it."""
    return cloud.sizes > _FILLS_THE_BOX * host.array(hamiltonian.basis.grid.lengths)


class Starts:
    """Those of one item. The shapes and counts were tuned on the examples and the benchmarks.

    Items whose clouds are alike in kind can share one for `fresh`, and any for `disturbed`.
    """

    def __init__(self, hamiltonian: Hamiltonian, cloud: Cloud, seed: int) -> None:
        self._hamiltonian, self._basis, self._seed = hamiltonian, hamiltonian.basis, seed
        self.convexity, self.cloud = hamiltonian.convexity, cloud

    @cached_property
    def patterns(self) -> Patterns:
        return self._patterns[0]

    @cached_property
    def _patterns(self) -> list[Patterns]:
        return patterns_of(self._hamiltonian, self.cloud)

    def default_effort(self) -> int:
        """Vortices have many arrangements, and a start costs most in 3D."""
        if self._hamiltonian.is_level[0] and not self.convexity.immiscible:
            return _LUMPS
        if self.convexity.circulating and self.patterns.expected_vortices > 0.1:
            return 20 if self._basis.grid.ndim == 3 else 48
        return 16 if self.convexity.attractive and self._hamiltonian.long_range else 8

    def fresh(self, index: int) -> Array:
        """Start 0 is the likeliest to be best."""
        random, psi = self._random(index), self.cloud.psi
        if self.convexity.attractive:
            psi = self._clumped(psi, index, random)
        if self.convexity.immiscible:
            psi = self._parted(psi, index, random)
        if self.convexity.circulating:
            psi = with_lattices(self._patterns, psi, index, random)
        psi = self._hamiltonian.sphere.normalise(psi)
        # A cloud that is free to move is best left in the middle of its box.
        return psi if self._hamiltonian.is_level[0] else self.disturbed(psi, index)

    def moved(self, index: int, move: int, psi: Array) -> Array:
        """A minimum under rotation, with a vortex added, removed or displaced."""
        changed = self.patterns.moved(psi, move, self._random(index, 2))
        return self.disturbed(self._hamiltonian.sphere.normalise(changed), index)

    def disturbed(self, psi: Array, index: int = 0) -> Array:
        """ψ with its symmetries broken, so that it cannot stay on a saddle."""
        random = self._random(index, 1)
        noise = self._waves(random, 2.0)
        if is_complex(psi):
            noise = noise + 1j * self._waves(random, 2.0)
        reach = abs(psi) if self.convexity.attractive else abs(psi) + abs(self.cloud.psi)
        return self._hamiltonian.sphere.normalise(psi + _DISTURBANCE * noise * reach)

    def _random(self, index: int, stream: int = 0) -> Any:
        return host.random.default_rng([self._seed, index, stream])

    def _waves(self, random: Any, wavenumber: float) -> Array:
        """A smooth random field of size 1, which is the same on every backend and rank count."""
        basis, waves, total = self._basis, 6, 0
        shape = (1, basis.components, *[1] * basis.grid.ndim)
        for _ in range(waves):
            phase = basis.backend.asarray(random.uniform(0, 2 * host.pi, shape))
            for axis in range(basis.grid.ndim):
                k = basis.backend.asarray(random.normal(0, wavenumber, shape))
                phase = phase + k * self.cloud.scaled(axis)
            total = total + basis.xp.cos(phase)
        return basis.spread(total * (2 / waves) ** 0.5)

    def _weights(self, exponent: Array) -> Array:
        return self._basis.xp.exp(15 * self._basis.xp.tanh(exponent / 15))

    def _clumped(self, psi: Array, index: int, random: Any) -> Array:
        """One lump where the trap leaves the gas free; later, narrower ones, and several."""
        basis, cloud = self._basis, self.cloud
        free = host.flatnonzero(_free_axes(self._hamiltonian, cloud)[0])
        tightness = 2.0 * 3.0 ** (index % _LUMPS)
        for axis in map(int, free):
            psi = basis.flat(basis.unflat(psi) * basis.xp.exp(-tightness * cloud.scaled(axis) ** 2))
        if index < (_LUMPS if len(free) else 1):
            return psi
        if self._hamiltonian.long_range and index <= _ROWS:
            # Rows of droplets along the longest axis, with a droplet or a gap in the middle.
            along = cloud.scaled(int(cloud.axes_by_width[0]))
            ripple = (-1) ** index * basis.xp.cos((2 + index // 2 * 1.5) * along)
            return psi * self._weights(basis.spread(ripple))
        return psi * self._weights(self._waves(random, random.uniform(0.3, 3.0)))

    def _parted(self, psi: Array, index: int, random: Any) -> Array:
        """Components side by side along an axis, or one inside another, or in random domains."""
        basis, cloud, dimensions = self._basis, self.cloud, self._basis.grid.ndim
        rank = basis.column(host.linspace(-1, 1, basis.components).tolist())
        if index < dimensions:
            preference = rank * basis.spread(cloud.scaled(cloud.axes_by_width[index]))
        elif index < dimensions + 2:
            radius = sum(cloud.scaled(axis) ** 2 for axis in range(dimensions)) / dimensions
            preference = (-1) ** index * rank * basis.spread(radius - 1)
        else:
            preference = self._waves(random, random.uniform(0.3, 1.5))
        shares = self._weights(2 * preference)
        return psi * shares / basis.total(shares * shares) ** 0.5


class _OneOfMany(Starts):
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        cloud: Cloud,
        seed: int,
        fresh: Callable[[int], Array],
        item: int,
    ) -> None:
        super().__init__(hamiltonian, cloud, seed)
        self._of_all, self._item = fresh, item

    def fresh(self, index: int) -> Array:
        return self._of_all(index)[self._item : self._item + 1, ...]
