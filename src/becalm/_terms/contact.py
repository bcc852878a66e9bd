"""The contact interaction, ½Σβᵢⱼ∫ρᵢρⱼ."""

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import mul
from typing import Any

from becalm._backends import Array, host, is_complex, positive
from becalm._backends.batch import which
from becalm._backends.derivatives import mix
from becalm._backends.kernels.pointwise import Dot
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis
from becalm._errors import InputError
from becalm._model.checks import leaves, parameter, sequence, shown
from becalm._terms.bound import BoundTerm, Local, Traits, coefficient, stacked

# The β below which a 2D gas collapses: half the norm of the Townes soliton (Weinstein, 1983).
TOWNES = -5.850448262


def checked_beta(beta: Any) -> Any:
    wanted = "a number, or a symmetric n×n matrix for n components"
    if not isinstance(beta, list | tuple) and not getattr(beta, "ndim", 0):
        return parameter("beta", beta)
    if is_device_array(beta):
        if beta.ndim != 2 or beta.shape[0] != beta.shape[1] or is_complex(beta):
            raise InputError(f"beta must be {wanted}, got {shown(beta)}")
        return beta
    rows = [sequence("beta", row, wanted) for row in sequence("beta", beta, wanted)]
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError(f"beta must be {wanted}, got {shown(beta)}")
    matrix = tuple(tuple(parameter("beta", entry) for entry in row) for row in rows)
    if not any(map(is_device_array, leaves(matrix))):
        values = host.array(matrix)
        if not host.allclose(values, values.T, rtol=1e-12, atol=0):
            raise InputError(f"beta must be a symmetric matrix, got {values.tolist()}")
    return matrix


class Contact(BoundTerm):
    name = "interaction"

    def __init__(self, basis: Basis, betas: Sequence[Any]) -> None:
        super().__init__(basis)
        self.traits = Traits(degree=basis.grid.ndim)
        shape = (len(betas), basis.components, basis.components)
        self.beta = basis.backend.reshape(stacked(basis, betas), shape)

    @cached_property
    def local(self) -> Local:
        basis = self.basis
        if basis.components == 1:
            beta = coefficient(basis, self.beta)
            upper = positive(beta) if isinstance(beta, float) else basis.field(positive, beta)
            return _Quartic(beta, upper, mul)

        def bounded(beta: Array, transposed: Array, diagonal: Array) -> tuple[Array, Array]:
            beta = 0.5 * (beta + transposed)  # so that its gradient is symmetric too
            # Gershgorin's bound: the diagonal counts with its sign, and the rest by size.
            return beta, abs(beta) - diagonal * positive(-beta)

        given, eye = map(basis.backend.asarray, (self.beta, host.eye(basis.components)))
        beta, upper = basis.backend.derive(bounded, given, given.mT, eye)
        return _Quartic(beta, upper, mix)

    def least_curvature(self) -> Array:
        return self.beta

    def refusals(self, terms: Sequence[BoundTerm], norms: Array) -> dict[int, str]:
        if self.basis.grid.ndim != 2 or any(term.traits.self_binding for term in terms):
            return {}
        least = (self.beta.diagonal(axis1=1, axis2=2) * norms).min(axis=1)
        what = "beta" if self.basis.components == 1 else "a component's beta times its population"
        return {
            item: f"the condensate collapses: in 2D, whatever the trap, collapse sets in where "
            f"{what} falls below {TOWNES:.4f}, and it is {least[item]:g}. Weaken the "
            "attraction, or add a repulsive term such as PowerLaw."
            for item in which(least < TOWNES)
        }


class _Quartic(Local):
    """`times` applies β, or a bound on it, to the densities."""

    def __init__(self, beta: Any, upper: Any, times: Callable[[Any, Array], Array]) -> None:
        self._beta, self._upper, self._times = beta, upper, times

    def energy_density(self, density: Array) -> Array:
        return 0.5 * density * self.potential(density)

    def potential(self, density: Array) -> Array:
        return self._times(self._beta, density)

    def response(self, density: Array, change: Array) -> Array:
        return self._times(self._beta, change)

    def stiffness(self, density: Array) -> Array:
        return self._times(self._upper, density)

    def double_counting(self, density: Array, potential: Array) -> Dot:
        return density, potential

    def curvature_bound(self, density: Array) -> Array:
        return self._times(self._greatest, density)

    @cached_property
    def _greatest(self) -> Any:
        return self._beta + 2 * self._upper


class TruncatedQuartic(_Quartic):
    """The paper's F̃, for one component: beyond |ψ| = M, the Taylor polynomial of degree 2.

    With x = |ψ| − M, |ψ|⁴ loses x³(4M + x). The bounds on the curvature stay those of the whole.
    """

    def __init__(self, beta: Any, bound: Any) -> None:
        super().__init__(beta, beta, mul)
        self._bound = bound

    def energy_density(self, density: Array) -> Array:
        x = positive(density**0.5 - self._bound)
        return 0.5 * self._beta * (density * density - x * x * x * (4 * self._bound + x))

    def potential(self, density: Array) -> Array:
        x = positive(density**0.5 - self._bound)
        return self._beta * (density - x * x * (x + 3 * self._bound) / (self._bound + x))

    def double_counting(self, density: Array, potential: Array) -> Dot:
        return 2 * (density * potential - self.energy_density(density)), None
