"""S(t) = exp(t∇²), with the magnetic gradient under rotation.

With B = 2Ω, Πx = px + Ωy and Πy = py − Ωx, it factors exactly (Aichinger, Chin and Krotscheck,
2005) as exp(−aΠx²) exp(−bΠy²) exp(−aΠx²), where a = tanh(Bt)/2B and b = sinh(2Bt)/2B.
"""

from collections.abc import Callable
from typing import Any

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.spectral import Multiplier, Spectrum
from becalm._operators.kinetic import drift, is_rotating


def semigroup_factors(
    basis: Basis, omega: Any, t: Any, function: Callable[[Array], Array]
) -> list[Multiplier]:
    """The factors of S(t) in order, with `function` of each exponent in place of its exp."""
    if not is_rotating(omega):
        return [Multiplier(basis, lambda spectrum: function(-t * spectrum.squared()))]

    def factor(axis: int, time: Any) -> Multiplier:
        def symbol(spectrum: Spectrum) -> Array:
            (k,) = spectrum.k
            momentum = k + omega * drift(spectrum, axis) if axis < 2 else k
            return function(-time * momentum * momentum)

        return Multiplier(basis, symbol, [axis])

    xp = basis.xp
    angle = xp.abs(basis.backend.asarray(2 * omega * t)) + 1e-12  # so that Ω = 0 is not 0/0
    capped = xp.minimum(angle, xp.full_like(angle, 20.0))  # where sinh would overflow, S is 0
    outer = factor(0, t * xp.tanh(angle) / (2 * angle))
    inner = factor(1, t * xp.sinh(2 * capped) / (2 * angle))
    return [outer, inner, outer, *([factor(2, t)] if basis.grid.ndim == 3 else [])]


def diffuse(factors: list[Multiplier], psi: Array) -> Array:
    for factor in factors:
        psi = factor(psi)
    return psi
