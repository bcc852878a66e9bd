"""Putting back the norms that a motion keeps."""

from becalm._algorithms.section import Section
from becalm._algorithms.sphere import Sphere
from becalm._backends import Array, tiny

_NEWTON_STEPS = 4  # for the multiplier of the magnetisation, from an error of one step's size


def restored(sphere: Sphere, psi: Array, power: complex = 1) -> Array:
    """Each component times this power of the factor that brings the state back to the sphere."""
    basis = sphere.space
    logarithm = basis.backend.as_complex(_logarithm(sphere, basis.dot(psi, psi)))
    return basis.field(lambda psi, factor: factor * psi, psi, basis.xp.exp(power * logarithm))


def _logarithm(sphere: Sphere, squares: Array) -> Array:
    """Of those factors. With a magnetisation it is linear in m, as μ is."""
    xp, total, slope = sphere.space.xp, sphere.space.total, 0.0
    if not sphere.pooled:
        return -0.5 * xp.log(sphere.per_norm(squares + tiny(squares)))
    if isinstance(sphere, Section):
        for _ in range(_NEWTON_STEPS):
            moments = sphere.offsets * squares
            spread = total(sphere.offsets * moments) + sphere.space.backend.eps
            change = -0.5 * sphere.offsets * total(moments) / spread
            slope, squares = slope + change, squares * xp.exp(2 * change)
    return slope - 0.5 * xp.log(total(squares))
