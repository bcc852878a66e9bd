"""The parts of (i − γ)∂ₜψ = (H − μ)ψ. Each has its own share of μ."""

from functools import partial

from becalm._algorithms.sphere import Sphere
from becalm._backends import Array, abs2
from becalm._dynamics.driving import Driven, Timed
from becalm._dynamics.flows import (
    Flow,
    Parts,
    chosen,
    is_diagonal,
    is_nonlinear,
    own_flows,
    spatial_flows,
)
from becalm._dynamics.norms import restored


class Damping:
    """The sphere has the norms that are to be kept."""

    def __init__(self, gamma: float, sphere: Sphere) -> None:
        self._gamma, self._sphere = gamma, sphere
        self._slowed = (1 - 1j * gamma) / (1 + gamma * gamma)  # the motion is exp(−iτH·this)

    def split(self, driven: Driven) -> Parts:
        still = chosen(driven, lambda term: is_diagonal(term) and not is_nonlinear(term))
        pointwise: list[Flow] = [
            partial(_decay, driven.part(still)),
            *own_flows(driven, lambda term: term.coupling),
        ]
        nonlinear = partial(self._nonlinear, driven.part(chosen(driven, is_nonlinear)))
        return Parts(
            [nonlinear, *(partial(self._linear, flow) for flow in pointwise)],
            [partial(self._linear, flow) for flow in spatial_flows(driven)],
        )

    def _linear(self, flow: Flow, psi: Array, tau: complex, time: float) -> Array:
        """Its μ is a factor, which can wait for the nonlinear part that ends each step."""
        return flow(psi, tau * self._slowed, time)

    def _nonlinear(self, at: Timed, psi: Array, tau: complex, time: float) -> Array:
        """One classical Runge–Kutta step, as the density changes under damping."""
        hamiltonian, rate = at(time), -1j * tau * self._slowed
        basis, mean_field = hamiltonian.basis, hamiltonian.mean_field

        def formula(psi: Array, background: Array) -> Array:
            action = (background + mean_field.potential(abs2(psi))) * psi
            return action + mean_field.exchange(psi) if mean_field.exchanges else action

        def slope(psi: Array) -> Array:
            action = basis.field(formula, psi, hamiltonian.background(psi).values)
            return self._sphere.project(psi, action)

        # What restores the norms is exp(γ∫μ), and so tells the phase exp(i∫μ) too.
        psi = restored(self._sphere, psi, 1 + 1j / self._gamma)
        latest = slope(psi)
        total = basis.plus(psi, rate / 6, latest)
        for reach, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            latest = slope(basis.plus(psi, reach * rate, latest))
            total = basis.plus(total, weight * rate, latest)
        return restored(self._sphere, total)


def _decay(at: Timed, psi: Array, tau: complex, time: float) -> Array:
    """Under the potential and any diagonal coupling."""
    hamiltonian = at(time)
    basis, coupling = hamiltonian.basis, hamiltonian.coupling

    def formula(psi: Array, field: Array, mean: Array) -> Array:
        field = field - mean if coupling is None else field + (coupling.diagonal() - mean)
        size = basis.backend.namespace(field).exp(tau.imag * field)
        return basis.backend.turned(size * psi, field, -tau.real)

    # μ makes up for any constant, and without this one a deep potential would overflow.
    floor = -basis.largest(lambda field: -field, hamiltonian.potential)
    return basis.field(formula, psi, hamiltonian.potential, basis.backend.detach(floor))
