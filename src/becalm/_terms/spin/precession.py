"""exp(−iτ f·F), the exact turning of a spin of ½, 1 or 2 about a field f."""

from collections.abc import Callable

from becalm._backends import Array, tiny
from becalm._basis.basis import Basis


def precessed(
    basis: Basis, along: Callable[[Array], Array], squared: Array, psi: Array, tau: complex
) -> Array:
    """A pointwise formula. `along` applies f·F, and `squared` is |f|².

    It is the polynomial in N = f·F/|f| of Curtright, Fairlie and Zachos (2014).
    """
    xp, size = basis.backend.namespace(psi), (squared + tiny(squared)) ** 0.5
    half = 0.5 * tau * size
    sine, cosine = xp.sin(half), xp.cos(half)
    once = along(psi) / size
    if basis.components == 2:
        return cosine * psi - (2j * sine) * once
    twice = along(once) / size
    turned = psi - (2j * sine * cosine) * once - (2 * sine * sine) * twice
    if basis.components == 3:
        return turned
    outer = (2 / 3 * sine * sine * sine) * (2j * cosine * once + sine * twice)
    return turned + along(along(outer) / size) / size - outer
