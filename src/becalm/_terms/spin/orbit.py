"""Spin–orbit coupling: Raman, Rashba, Dresselhaus or Weyl."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from becalm._backends import Array, Pass, abs2, host, positive
from becalm._backends.derivatives import mix
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes, Multiplier
from becalm._errors import InputError, InputTypeError, unknown_name
from becalm._model.checks import shown
from becalm._model.grid import AXIS_NAMES, Grid
from becalm._model.timing import schedule_or_parameter
from becalm._terms.bound import BoundTerm, Drift, Flow, Traits, added
from becalm._terms.coefficient import Coefficient
from becalm._terms.kinetic import require_periodic
from becalm._terms.spin.matrices import projections, require_two_or_spin, spin_matrices
from becalm._terms.spin.precession import precessed
from becalm._terms.term import System, Term, coefficients

_SPIN_AXES = [sign + axis for sign in ("", "-") for axis in AXIS_NAMES]


def _spin_axis(name: str, value: Any) -> str | None:
    if not isinstance(value, str | None):
        raise InputTypeError(f'{name} must be a spin axis such as "z", or None, got {shown(value)}')
    if value is None or value.strip().lower() in ("", "none"):  # problem files have no None
        return None
    axis = value.strip().lower().replace("\N{MINUS SIGN}", "-").removeprefix("+")
    if axis not in _SPIN_AXES:
        raise unknown_name(f"spin axis for {name}", value, _SPIN_AXES)
    return axis


@dataclass(frozen=True)
class SpinOrbit(Term):
    """Adds strength·p_a·S_b to H, for each axis a of the grid that names an axis b of spin.

    S is σ for two components, and F for a spinor. With `Rabi` the default is Raman coupling, and
    Rashba's is `x="y", y="-x"`. A part that is not along S_z frees the populations.

    Args:
        strength: A velocity, which may depend on t.
        x: The axis of spin that goes with p_x, with or without a sign; or None.
        y: The same for p_y.
        z: The same for p_z.
    """

    strength: Any
    x: str | None = "z"
    y: str | None = None
    z: str | None = None
    _traits = Traits(real=False, keeps_mirrors=False, degree=1)
    _may_be_timed = ("strength",)

    def __post_init__(self) -> None:
        self._validate(strength=schedule_or_parameter, x=_spin_axis, y=_spin_axis, z=_spin_axis)
        if not self._pairs():
            raise InputError("SpinOrbit needs an axis of spin for at least one of x, y and z")

    def _pairs(self) -> tuple[tuple[int, str], ...]:
        return tuple((a, b) for a, b in enumerate((self.x, self.y, self.z)) if b)

    @property
    def _keeps_populations(self) -> bool:
        return all(spin.endswith("z") for _, spin in self._pairs())

    def _check(self, grid: Grid, components: int, system: System) -> None:
        require_two_or_spin("SpinOrbit", components, system)
        require_periodic("SpinOrbit", grid, [axis for axis, _ in self._pairs()])

    def _structure(self) -> Hashable:
        return type(self), self._pairs()

    @classmethod
    def _bind(cls, basis: Basis, terms: Sequence[Self], system: System) -> BoundTerm:
        return _BoundSpinOrbit(basis, terms, system)


class _BoundSpinOrbit(BoundTerm):
    def __init__(self, basis: Basis, terms: Sequence[SpinOrbit], system: System) -> None:
        super().__init__(basis)
        self.name, self.coefficients = terms[0].name, coefficients(basis, terms, ["strength"])
        self.traits = SpinOrbit._traits._replace(keeps_populations=terms[0]._keeps_populations)
        self._pairs, self._masses = terms[0]._pairs(), system.masses

    @cached_property
    def drift(self) -> "_Velocities":
        spin = spin_matrices(self.basis.components)
        size = 2 if self.basis.components == 2 else 1
        matrices = {a: (-size if "-" in b else size) * spin[b[-1]] for a, b in self._pairs}
        return _Velocities(self.basis, self.coefficients[0], matrices, self._masses)

    @property
    def flow(self) -> Flow:
        return self.drift.moved

    def textured(self) -> bool:
        return True


class _Velocities(Drift):
    """Each matrix is real, or i times a real one."""

    def __init__(
        self, basis: Basis, strength: Coefficient, matrices: dict[int, Array], masses: Array
    ) -> None:
        self._basis, self._strength, self._matrices = basis, strength, matrices
        self._masses = host.ones((1, basis.components)) if masses is None else masses
        self._momenta = [Multiplier(basis, lambda modes: modes.k[0], [axis]) for axis in matrices]
        self._factors = [
            (1j if m.imag.any() else 1.0, basis.backend.asarray((m.real + m.imag)[None]))
            for m in matrices.values()
        ]

    def __call__(self, psi: Array) -> Array:
        def formula(*momenta: Array) -> Array:
            pairs = zip(self._factors, momenta, strict=True)
            return self._strength() * added([unit * mix(m, p) for (unit, m), p in pairs])

        return self._basis.field(formula, *(momentum(psi) for momentum in self._momenta))

    def moved(self, psi: Array, tau: complex) -> Array:
        """Each wave's spin turns about a field that is linear in k."""
        basis, matrices = self._basis, list(self._matrices.values())
        modes, m = Modes(basis, False, list(self._matrices)), projections(basis.components)
        spectrum = modes.transform.forward(basis.unflat(psi))
        zeros = basis.backend.zeros((1, 1, *spectrum.shape[2:]))
        overlaps = [[float((a @ b).trace().real / (m @ m)) for b in matrices] for a in matrices]

        def formula(spectrum: Array, *ks: Array) -> Array:
            ks = tuple(self._strength() * k for k in ks)

            def along(field: Array) -> Array:
                pairs = zip(self._factors, ks, strict=True)
                return added([(unit * k) * mix(matrix, field) for (unit, matrix), k in pairs])

            squares = [
                c * ks[a] * ks[b] for a, row in enumerate(overlaps) for b, c in enumerate(row)
            ]
            return precessed(basis, along, positive(added(squares)), spectrum, tau)

        turned = basis.field(
            formula, *(basis.flat(f) for f in (spectrum, *(k + zeros for k in modes.k)))
        )
        return basis.flat(modes.transform.inverse(basis.backend.reshape(turned, spectrum.shape)))

    def bounds(self, wavenumbers: Sequence[float]) -> tuple[float, float]:
        spins = (host.linalg.norm(m, 2) * wavenumbers[axis] for axis, m in self._matrices.items())
        reach = self._strength.size * float(sum(spins))
        return reach, reach

    def deficit(self, psi: Array) -> Array:
        """Σₐ‖√m vₐψ‖²/2."""
        basis = self._basis

        def formula(psi: Array) -> Pass:
            return Pass(dots=[(added([abs2(mix(m, psi)) for _, m in self._factors]), None)])

        halves = basis.numbers(0.5 * self._masses * self._strength.values[:, None] ** 2)
        return basis.total(halves * basis.map(formula, psi).sums[0])

    @property
    def coupled_axes(self) -> Sequence[int]:
        return list(self._matrices)

    @property
    def velocities(self) -> Array:
        basis, strength = self._basis, self._strength.values
        found = host.zeros((len(strength), basis.grid.ndim, *[basis.components] * 2), complex)
        for axis, matrix in self._matrices.items():
            found[:, axis] = strength[:, None, None] * matrix
        return found
