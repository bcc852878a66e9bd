"""The box and its points."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from becalm._backends import Array, Backend
from becalm._backends.registry import choose_backend
from becalm._errors import InputError, unknown_name
from becalm._model.checks import EXTREME_LENGTH, MOST_COUNTED, number, sequence, shown, whole_number

AXIS_NAMES = "xyz"
_BOUNDARIES = ("periodic", "dirichlet", "neumann")
_FAST_SIZES = sorted(m << n for m in (4, 5, 6, 7, 9) for n in range(60))


@dataclass(frozen=True, init=False)
class Grid:
    """A uniform grid in one to three dimensions, with its axes in `ij` order.

    Args:
        box: A (lo, hi) pair for each axis. In 1D, the pair alone will do.
        shape: The number of points on each axis: any sizes, though products of small primes are
            the fastest.
        boundary: "periodic", "dirichlet" or "neumann"; one word, or one for each axis. Periodic
            points are lo + jh. Between walls they are lo + (j + ½)h.
    """

    box: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    boundary: tuple[str, ...]

    def __init__(self, box: Any, shape: Any, boundary: Any = "periodic") -> None:
        intervals = _intervals(box)
        sizes = [shape] if isinstance(shape, Real) else sequence("shape", shape, "whole numbers")
        words = [boundary] * len(intervals) if isinstance(boundary, str) else boundary
        words = sequence("boundary", words, "a word, or one for each axis")
        for name, given, entries in (("shape", shape, sizes), ("boundary", boundary, words)):
            if len(entries) != len(intervals):
                raise InputError(
                    f"{name} must have one entry for each of the {len(intervals)} axes of box, "
                    f"got {shown(given)}"
                )
        for word in words:
            if word not in _BOUNDARIES:
                raise unknown_name("boundary", word, _BOUNDARIES)
        sizes = [n.item() if hasattr(n, "item") else n for n in sizes]
        object.__setattr__(self, "box", intervals)
        object.__setattr__(
            self, "shape", tuple(whole_number("shape", n, 2, MOST_COUNTED) for n in sizes)
        )
        object.__setattr__(self, "boundary", tuple(words))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """The length of the box along each axis."""
        return tuple(hi - lo for lo, hi in self.box)

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """The distance between points along each axis."""
        return tuple(length / n for length, n in zip(self.lengths, self.shape, strict=True))

    @property
    def cell_volume(self) -> float:
        """The weight of one point in an integral."""
        return math.prod(self.spacing)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The points of each axis, as NumPy arrays."""
        geometry = zip(self.box, self.spacing, self.shape, self.boundary, strict=True)
        return tuple(
            lo + h * (np.arange(n) + (0.0 if kind == "periodic" else 0.5))
            for (lo, _), h, n, kind in geometry
        )

    def coordinates(self, backend: str | Backend | None = None) -> tuple[Array, ...]:
        """The coordinates as arrays of the backend, shaped to broadcast against each other.

        Under MPI they cover this rank's slab.
        """
        chosen = choose_backend(backend, ())
        return tuple(chosen.asarray(x) for x in host_coordinates(self, chosen))


def fast_size(least: float) -> int:
    """The next size that transforms quickly."""
    return _FAST_SIZES[bisect_left(_FAST_SIZES, least)]


def axis_names(chosen: Array) -> str:
    """The axes that a vector of truth values picks, in words."""
    names = [AXIS_NAMES[axis] for axis in np.flatnonzero(chosen)]
    return "x, y and z" if len(names) == 3 else " and ".join(names)


def host_coordinates(grid: Grid, backend: Backend) -> tuple[Array, ...]:
    first, *others = grid.axes
    return np.ix_(first[backend.ranks.share(grid.shape[0])], *others)


def _intervals(box: Any) -> tuple[tuple[float, float], ...]:
    wanted = "a (lo, hi) pair for each of 1 to 3 axes"
    pairs = sequence("box", box, wanted)
    if pairs and (isinstance(pairs[0], Real) or getattr(pairs[0], "ndim", None) == 0):
        pairs = [pairs]
    pairs = [sequence("box", pair, wanted) for pair in pairs]
    if not 1 <= len(pairs) <= 3 or any(len(pair) != 2 for pair in pairs):
        raise InputError(f"box must be {wanted}, got {shown(box)}")
    intervals = tuple((number("box", lo), number("box", hi)) for lo, hi in pairs)
    for name, (lo, hi) in zip(AXIS_NAMES, intervals, strict=False):
        if lo >= hi:
            raise InputError(f"box must have lo < hi, got ({lo:g}, {hi:g}) along {name}")
        if not 1 / EXTREME_LENGTH <= hi - lo <= EXTREME_LENGTH:
            raise InputError(
                f"box must be from {1 / EXTREME_LENGTH:g} to {EXTREME_LENGTH:g} long, got "
                f"({lo:g}, {hi:g}) along {name}: rescale the problem"
            )
    return intervals
