"""The default tolerances, which go by the problem's own energy scale."""

from becalm._algorithms.descent import Goal
from becalm._algorithms.objective import Point
from becalm._backends import Array, abs2, host, tiny
from becalm._basis.basis import Basis
from becalm._errors import RangeError
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.scales import energy_scale

# Of the energy scale: the residual; and SLP's ‖Δψ‖∞/τ, over the peak of |ψ|. They are about 1e-8
# and 1e-7 for a weakly interacting gas in oscillator units.
_RESIDUAL, _STEP = 4e-9, 3e-7
# Programs in oscillator units rely on those two figures as upper bounds. So they hold for every
# energy scale that such units give in a small box, and for any scale in a larger one.
_PROMISED_RESIDUAL, _PROMISED_STEP = 1e-8, 1e-7
_OSCILLATOR_SCALES, _OSCILLATOR_SIDE = 2000, 8


def residual_goal(basis: Basis, point: Point, scale: Array, tolerance: Array) -> Goal:
    """From each item's energy scale, and the user's tolerance or else 0."""
    _require_range(basis, point.x)
    if basis.backend.precision == "float64":
        wanted = _as_promised(basis, _RESIDUAL * scale, _PROMISED_RESIDUAL, scale)
        goal = Goal(wanted, wanted, _RESIDUAL * scale)
    else:
        # A safe multiple of the residual that rounding ψ leaves. That hides errors in long waves,
        # so the aim is to go as far as can be.
        mu = abs(basis.backend.fetch(point.multipliers)).max(axis=0)
        wanted = 4 * basis.backend.eps * (basis.highest_kinetic + 10 * mu)
        goal = Goal(0 * wanted, wanted, wanted)
    if tolerance.any():
        return Goal(*(host.where(tolerance > 0, tolerance, entry) for entry in goal))
    return goal


def step_tolerance(hamiltonian: Hamiltonian, point: Point) -> Array:
    """SLP's default."""
    basis, scale = hamiltonian.basis, energy_scale(hamiltonian, point)
    _require_range(basis, point.x)
    peak = basis.read(basis.largest(abs2, point.x)) ** 0.5
    return _as_promised(basis, _STEP * scale * peak, _PROMISED_STEP, scale)


def _as_promised(basis: Basis, relative: Array, promised: float, scale: Array) -> Array:
    wide = max(hi - lo for lo, hi in basis.grid.box) >= _OSCILLATOR_SIDE
    return host.where(
        wide | (scale < _OSCILLATOR_SCALES), host.minimum(relative, promised), relative
    )


def _require_range(basis: Basis, psi: Array) -> None:
    """Squares of the gradient that underflow would read as a residual of 0."""
    if (basis.backend.eps * basis.highest_kinetic) ** 2 / basis.volume < tiny(psi):
        raise RangeError(
            f"the problem's energies and densities are too small for {basis.backend.precision}: "
            "rescale it so that its lengths are nearer 1, or use float64"
        )
