"""From laboratory numbers to a problem in oscillator units."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from becalm._errors import InputError, NoGroundStateError
from becalm._lab.sizing import fitting_grid, thomas_fermi_mu
from becalm._lab.species import mass_of
from becalm._model.checks import moderate_number, positive_number, sequence, shown
from becalm._model.grid import AXIS_NAMES, Grid
from becalm._problem import LabProblem, Problem, Units

# CODATA 2022, in SI units.
_PLANCK, _BOLTZMANN = 6.62607015e-34, 1.380649e-23
_DALTON, _BOHR = 1.66053906892e-27, 5.29177210544e-11
# Of atoms, Bohr radii, Hz and seconds: far beyond any laboratory, yet products of them stay finite.
_EXTREME = 1e30


@dataclass(frozen=True)
class Experiment:
    """A condensate in a harmonic trap, as a laboratory states it.

    Args:
        species: An isotope such as "Rb87", "87Rb" or "rb-87"; or a mass, in daltons or kilograms.
        atoms: The number of atoms.
        scattering_length_bohr: The s-wave scattering length, in Bohr radii.
        trap_hz: The trap frequencies along x, y and z, or one for all. In Hz, never rad/s.
        rotation_hz: The frequency of rotation about z, in Hz.
    """

    species: Any
    atoms: float
    scattering_length_bohr: float
    trap_hz: Any
    rotation_hz: float = 0

    def __post_init__(self) -> None:
        given = [self.trap_hz] * 3 if isinstance(self.trap_hz, Real) else self.trap_hz
        wanted = "the frequencies along x, y and z, or one for all"
        frequencies = [positive_number("trap_hz", f) for f in sequence("trap_hz", given, wanted)]
        if len(frequencies) != 3:
            raise InputError(f"trap_hz must be {wanted}, got {shown(self.trap_hz)}")
        if not all(1 / _EXTREME <= f <= _EXTREME for f in frequencies):
            raise InputError(
                f"trap_hz must be from {1 / _EXTREME:g} to {_EXTREME:g}, got {shown(self.trap_hz)}"
            )
        object.__setattr__(self, "trap_hz", tuple(frequencies))
        positive_number("atoms", self.atoms)
        for name in ("atoms", "scattering_length_bohr", "rotation_hz"):
            object.__setattr__(self, name, moderate_number(name, getattr(self, name), _EXTREME))
        self._mass()

    def _mass(self) -> float:
        if isinstance(self.species, str):
            return mass_of(self.species) * _DALTON
        mass = positive_number("species", self.species)
        # No value could be a particle's mass in both units.
        daltons = mass / _DALTON if mass < 1e-20 else mass
        if not 1e-7 < daltons < 1e5:
            raise InputError(f"species must be a name, or a mass in daltons or kg, got {mass:g}")
        return daltons * _DALTON

    @property
    def length_um(self) -> float:
        """The unit of length, √(ħ/mωx), in µm."""
        return 1e6 * math.sqrt(_PLANCK / (self._mass() * self.trap_hz[0])) / (2 * math.pi)

    @property
    def energy_hz(self) -> float:
        """The unit of energy, ħωx, over Planck's constant."""
        return float(self.trap_hz[0])

    def problem(self, dimensions: int = 3, grid: Grid | None = None) -> Problem:
        """The problem in oscillator units of the x axis.

        Args:
            dimensions: 3; or 2 with z frozen in its ground state; or 1 with y frozen too. A
                reduction warns where the gas has the energy to excite a frozen axis, and its
                energies leave out the zero-point energy of those axes.
            grid: By default, one that holds and resolves the cloud.
        """
        if isinstance(dimensions, bool) or dimensions not in (1, 2, 3):
            raise InputError(f"dimensions must be 1, 2 or 3, got {shown(dimensions)}")
        ratios = [f / self.trap_hz[0] for f in self.trap_hz]
        kept, frozen = ratios[: int(dimensions)], ratios[int(dimensions) :]
        length = self.scattering_length_bohr * _BOHR * 1e6 / self.length_um
        beta = (
            4
            * math.pi
            * self.atoms
            * length
            * math.prod((r / (2 * math.pi)) ** 0.5 for r in frozen)
        )
        omega = self.rotation_hz / self.trap_hz[0]
        if omega and dimensions == 1:
            raise InputError(f"rotation_hz must be 0 in 1D, got {self.rotation_hz:g}")
        if abs(omega) >= min(kept[:2]):
            raise NoGroundStateError(
                f"the rotation is too fast for the trap: rotation_hz={self.rotation_hz:g} must be "
                f"below the weaker frequency in the plane, {min(self.trap_hz[:2]):g} Hz"
            )
        if frozen:
            self._check_reduction(kept, min(frozen), beta, omega)
        grid = fitting_grid(kept, beta, omega) if grid is None else grid
        if isinstance(grid, Grid) and grid.ndim != dimensions:
            raise InputError(f"grid has {grid.ndim} axes, so pass dimensions={grid.ndim}")
        squares = " + ".join(f"{r * r!r} * {x}^2" for r, x in zip(kept, AXIS_NAMES, strict=False))
        nanokelvin = 1e9 * _PLANCK * self.energy_hz / _BOLTZMANN
        units = Units(self.length_um, self.energy_hz, nanokelvin, self.atoms)
        return LabProblem(grid, f"({squares}) / 2", beta, omega, units=units)

    def _check_reduction(self, kept: list[float], gap: float, beta: float, omega: float) -> None:
        soliton = beta**2 / 8 if beta < 0 and len(kept) == 1 else 0.0
        energy = max(thomas_fermi_mu(kept, beta, omega), soliton, float(np.max(kept)))
        if energy >= gap:
            warnings.warn(
                f"the quasi-{len(kept)}D reduction is not justified: the gas has energies of about "
                f"{energy * self.energy_hz:.3g} Hz, which must be well below the "
                f"{gap * self.energy_hz:.3g} Hz of the frozen axis. Use dimensions=3.",
                stacklevel=3,
            )
