"""exp(−iτL) as a Chebyshev series in L, to round-off (Tal-Ezer and Kosloff, 1984)."""

import cmath
import math
from functools import lru_cache

from becalm._backends import Array, host
from becalm._basis.spectral import Modes
from becalm._dynamics.driving import Timed
from becalm._operators.hamiltonian import Hamiltonian
from becalm._terms.bound import added

_MARGIN = 1.001  # on the half-width of the spectrum, beyond which the series grows fast
_LONGEST = 200.0  # the greatest phase of one series, whose round-off grows with its length


class Chebyshev:
    def __init__(self, at: Timed) -> None:
        self._at, self._range = at, lru_cache(maxsize=1)(_spectral_range)

    def __call__(self, psi: Array, tau: complex, time: float) -> Array:
        hamiltonian = self._at(time)
        middle, radius = self._range(hamiltonian)
        count = math.ceil(abs(tau) * radius / _LONGEST)
        for _ in range(count):
            psi = _series(hamiltonian, psi, tau / count, middle, radius)
        return psi


def _series(
    hamiltonian: Hamiltonian, psi: Array, tau: complex, middle: float, radius: float
) -> Array:
    basis = hamiltonian.basis
    factor = cmath.exp(-1j * tau * middle - tau.imag * radius)
    first, *others = (factor * c for c in _coefficients(tau * radius, basis.backend.eps))
    before, current, total, scale = 0 * psi, psi, first * psi, 1 / radius
    for coefficient in others:
        after = basis.field(
            lambda linear, now, before, scale=scale: scale * (linear - middle * now) - before,
            hamiltonian.linear(current),
            current,
            before,
        )
        before, current, scale = current, after, 2 / radius
        total = basis.plus(total, coefficient, current)
    return total


@lru_cache(maxsize=64)
def _coefficients(z: complex, eps: float) -> list[complex]:
    """Those of exp(−izx + Im z) on [−1, 1], where it is at most 1 in size."""
    count = 2 * math.ceil(abs(z) + 12 * abs(z) ** (1 / 3) + 8)
    x = host.cos(math.tau * host.arange(count) / count)
    found = host.fft.fft(host.exp(-1j * z * x + z.imag))[: count // 2] * (2 / count)
    found[0] /= 2
    # Past |z| they fall as this bound on the Bessel functions does, until round-off hides them.
    orders = host.arange(1, count // 2)
    bounds = host.cumsum(host.log(abs(z) / 2 / orders))
    last = 1 + int((bounds > math.log(eps / 10)).sum())
    kept: list[complex] = found[: max(last, 2)].tolist()
    return kept


def _spectral_range(hamiltonian: Hamiltonian) -> tuple[float, float]:
    """The middle and the half-width of an interval that holds the spectrum of L."""
    basis, low, high, wavenumbers = hamiltonian.basis, 0.0, 0.0, []
    symbols = [term.dispersion for term in hamiltonian.terms if term.dispersion]
    for axis in range(basis.grid.ndim):
        modes = Modes(basis, False, [axis])
        energies = basis.backend.reshape(added([each(modes, axis) for each in symbols]), (1, 1, -1))
        extremes = (
            basis.backend.ranks.max(basis.backend.greatest(e)) for e in (-energies, energies)
        )
        depth, height = basis.backend.fetch(*extremes)[:, 0].tolist()
        low, high = low - max(depth, 0.0), high + height
        wavenumbers.append(float(abs(modes.wavenumbers(axis)).max()))
    for drift in hamiltonian.drifts:
        below, above = drift.bounds(wavenumbers)
        low, high = low - below, high + above
    return (high + low) / 2, _MARGIN * (high - low) / 2
