"""Rotation about the z axis, −Ω∫ψ̄Lzψ.

With Π = p − A and A = Ω(−y, x), p²/2 − ΩLz = Π²/2 − Ω²(x² + y²)/2: a charge in the magnetic field
B = 2Ω, less the centrifugal potential. With a mass m, Π = (p − mA)/√m and that potential has m.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from becalm._backends import Array, host
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes, momentum
from becalm._errors import InputError
from becalm._model.checks import EXTREME_LENGTH, moderate_number, number
from becalm._model.grid import AXIS_NAMES, Grid, RadialGrid
from becalm._model.timing import is_schedule, schedule_or_parameter
from becalm._terms.bound import BoundTerm, Symbol, Traits, added
from becalm._terms.coefficient import Coefficient, coefficient, stacked
from becalm._terms.coupling import Coupling
from becalm._terms.kinetic import InFrame


def checked_omega(omega: Any, grid: Grid, repeats: str) -> Any:
    omega = schedule_or_parameter("omega", omega)
    if set(repeats) & set("xy") and grid.ndim > 1 and is_rotating(omega):
        raise InputError(
            f"omega must be 0 with repeats={repeats!r}: rotation about z is not periodic along x "
            "or y"
        )
    about_its_axis = isinstance(grid, RadialGrid) and not grid.is_sphere
    if about_its_axis or (grid.ndim > 1 and grid.boundary[:2] == ("periodic", "periodic")):
        if is_device_array(omega) or is_schedule(omega):  # which is checked when it is read
            return omega
        return moderate_number("omega", omega, EXTREME_LENGTH**2)  # an energy goes as length⁻²
    if not is_schedule(omega) and number("omega", omega) == 0:
        return 0.0
    if isinstance(grid, RadialGrid):
        raise InputError(f"omega must be 0 in a sphere, got {omega}: use Grid.cylindrical")
    if grid.ndim == 1:
        raise InputError(f"omega must be 0 in 1D, got {omega}: rotation needs a 2D or 3D grid")
    raise InputError(
        f"omega must be 0 with a wall along x or y, got {omega} and boundary {grid.boundary}: "
        "rotation turns a sine series into a cosine series, which breaks the boundary condition. "
        "Use periodic x and y, and put a steep wall into the potential."
    )


def is_rotating(omega: Any) -> bool:
    """An array counts whatever its value: reading it would wait for the device."""
    return is_device_array(omega) or omega != 0


def apply_lz(basis: Basis, psi: Array, centre: Sequence[float] = (0.0, 0.0)) -> Array:
    if isinstance(basis.grid, RadialGrid):
        return basis.grid.winding * psi
    px, py = (basis.unflat(momentum(basis, psi, axis)) for axis in (0, 1))
    x, y = (basis.coordinate(axis) - float(centre[axis]) for axis in (0, 1))
    return basis.flat(x * py - y * px)


def rotated(basis: Basis, psi: Array, angle: float) -> Array:
    """A complex state turned about z by a small angle: exactly, as three shears (Paeth, 1986)."""

    def shear(axis: int, slope: float, psi: Array) -> Array:
        modes = Modes(basis, False, [axis])
        shift = basis.backend.as_complex(slope * modes.position(1 - axis) * modes.along(axis))
        spectrum = modes.transform.forward(basis.unflat(psi)) * basis.xp.exp(-1j * shift)
        return basis.flat(modes.transform.inverse(spectrum))

    outer = -math.tan(angle / 2)
    return shear(0, outer, shear(1, math.sin(angle), shear(0, outer, psi)))


class RotationAtFixedWinding(BoundTerm):
    """On a radial grid, where Lz is a number."""

    name = "rotation"

    def __init__(self, basis: Basis, omegas: Sequence[Any]) -> None:
        super().__init__(basis)
        self.coefficients = (Coefficient(basis, omegas),)

    @cached_property
    def coupling(self) -> Coupling:
        minus_lz = -apply_lz(self.basis, host.eye(self.basis.components))
        return Coupling(self.basis, [(self.coefficients[0], minus_lz)])


class Rotation(InFrame):
    name = "rotation"
    traits = Traits(
        real=False, circulating=True, uniform=False, keeps_mirrors=False, open_axes=(0, 1)
    )

    def __init__(self, basis: Basis, omegas: Sequence[Any], masses: Array = None) -> None:
        super().__init__(basis, masses)
        self.angular_velocity = stacked(basis, omegas)

    @cached_property
    def _omega(self) -> Any:
        """An array even if the items agree, so that one alone is rounded as it is in a batch."""
        omega = coefficient(self.basis, self.angular_velocity)
        return self.basis.over_axes(self.basis.backend.asarray(omega))

    def _drift(self, modes: Modes, axis: int) -> Array:
        """−A along an axis, which is what multiplies that momentum in −ΩLz."""
        if axis == 2:
            return 0.0
        return self._omega * (modes.position(1) if axis == 0 else -modes.position(0))

    @property
    def dispersion(self) -> Callable[[Modes, int], Array]:
        return lambda modes, axis: modes.along(axis) * self._drift(modes, axis)

    @cached_property
    def centrifugal(self) -> Array:
        x, y = self.basis.coordinate(0), self.basis.coordinate(1)
        return self.basis.spread(0.5 * self._mass * self._omega**2 * (x * x + y * y))

    def momentum(self, modes: Modes, axis: int) -> Array:
        if self.masses is None:
            return modes.along(axis) + self._drift(modes, axis)
        return super().momentum(modes, axis) + self._mass**0.5 * self._drift(modes, axis)

    def heat_exponents(self, t: Any) -> list[tuple[Sequence[int] | None, Symbol]]:
        """exp(−aΠx²) exp(−bΠy²) exp(−aΠx²), with a = tanh(Bt)/2B and b = sinh(2Bt)/2B.

        This is exact (Aichinger, Chin and Krotscheck, 2005).
        """

        def factor(axis: int, time: Any) -> tuple[Sequence[int], Symbol]:
            return [axis], lambda modes: -time * self.momentum(modes, axis) ** 2

        xp = self.basis.xp
        angle = xp.abs(self.basis.backend.asarray(2 * self._omega * t)) + 1e-12  # averts 0/0
        capped = xp.minimum(angle, xp.full_like(angle, 20.0))  # where sinh would overflow, S is 0
        outer = factor(0, t * xp.tanh(angle) / (2 * angle))
        inner = factor(1, t * xp.sinh(2 * capped) / (2 * angle))
        return [outer, inner, outer, *([factor(2, t)] if self.basis.grid.ndim == 3 else [])]

    def caveat(self, troubled: bool) -> str | None:
        """Other codes rotate about the middle of the box, so (0, L)² is a likely slip."""
        grid = self.basis.grid
        margins = host.array([min(-lo, hi) for lo, hi in grid.box[:2]])
        on_edge, outside = abs(margins) <= grid.spacing[:2], margins < -host.array(grid.spacing[:2])
        if outside.any():
            place = "outside the box"
        elif on_edge.any():
            place = "at the box's corner" if on_edge.all() else "on the box's edge"
        else:
            return None
        box = [(-length / 2, length / 2) for length in grid.lengths[:2]] + list(grid.box[2:])
        return (
            f"the axis of rotation, x = y = 0, is {place}, so the whole cloud circles it and is "
            f"flung outwards{', beyond what this box and grid can hold' * troubled}. To turn the "
            f"cloud about its own centre, put the trap at the origin, with box={box}."
        )

    def refusals(self, terms: Sequence[BoundTerm], norms: Array) -> dict[int, str]:
        """W = V − Ω²(x² + y²)/2 must rise towards the edges, in each component."""
        basis = self.basis
        found: dict[int, str] = {}
        trap = added([term.potential for term in terms if term.potential is not None])
        mass = "" if self.masses is None else "m"
        floors = basis.profiles(trap - self.centrifugal, "min")
        for name, floor, x in zip(AXIS_NAMES[:2], floors, basis.grid.axes, strict=False):
            n, size = len(x), self.angular_velocity[:, None] ** 2 * (x * x).max()
            size = size if self.masses is None else size * self.masses
            slack = 100 * basis.backend.eps * (size + abs(floor).max(axis=2))
            first, middle, last = floor[..., 0], floor[..., n // 2], floor[..., -1]
            edge, inner = host.minimum(first, last), floor[..., n // 4 : n - n // 4].min(axis=2)
            concave = first + (last - first) * (n // 2) / (n - 1) <= middle + slack
            for item, row in host.argwhere(concave & (edge <= inner + slack)):
                found.setdefault(
                    item,
                    "the rotation is too fast for the trap: at "
                    f"omega={self.angular_velocity[item]:g}, V − {mass}Ω²(x² + y²)/2 does not "
                    f"rise along "
                    f"{name} ({inner[item, row]:.4g} inside, {edge[item, row]:.4g} at the edge), "
                    "so the centrifugal force drives the cloud out. Keep |omega| below the weakest "
                    "trap frequency in the plane, or add a quartic term and use a box in which it "
                    "takes over.",
                )
        return found
