"""The relaxed energies of Guo, Cai and Wang, in which a bounded operator T stands in for −Δ/2.

With D(t) = 1 − S(t), T is D(τ)/2τ at first order, and (2D + D²)(τ/2)/2τ at second.
"""

from collections.abc import Callable
from typing import Any

from becalm._backends import Array, abs2, host, positive
from becalm._basis.basis import Basis
from becalm._basis.spectral import Multiplier, Spectrum
from becalm._operators.hamiltonian import Action, Background, Hamiltonian, MeanField
from becalm._operators.interactions import Dots
from becalm._operators.semigroup import diffuse, semigroup_factors


class RelaxedEnergy:
    """With a `bound` M, the contact energy grows only quadratically where |ψ| exceeds it."""

    def __init__(
        self, hamiltonian: Hamiltonian, tau: Any, order: int, bound: float | None = None
    ) -> None:
        self._hamiltonian = hamiltonian
        self._trap = hamiltonian.effective_trap()
        self._mean_field = _truncated(hamiltonian.interactions.beta, bound) if bound else None
        make = _rotating_kinetic if hamiltonian.rotating else _resting_kinetic
        self._kinetic = make(hamiltonian, tau, order)
        self.ceiling = (2 * order - 1) / (2 * tau)  # the bound on T

    def background(self, psi: Array) -> Background:
        return self._hamiltonian.background(psi, self._trap)

    def __call__(self, psi: Array, background: Background, shift: Any = None) -> Action:
        linear = self._hamiltonian.with_coupling(self._kinetic(psi), psi)
        return self._hamiltonian.act(psi, linear, background, self._mean_field, shift)


def _resting_kinetic(hamiltonian: Hamiltonian, tau: Any, order: int) -> Callable[[Array], Array]:
    def symbol(spectrum: Spectrum) -> Array:
        lost = -hamiltonian.basis.xp.expm1(-tau / order * spectrum.squared())
        return (lost if order == 1 else lost * (2 + lost)) / (2 * tau)

    return Multiplier(hamiltonian.basis, symbol)


def _rotating_kinetic(hamiltonian: Hamiltonian, tau: Any, order: int) -> Callable[[Array], Array]:
    basis, rate = hamiltonian.basis, 1 / (2 * tau)
    if isinstance(tau, float) and basis.backend.eps * rate < 1e-13:
        factors = semigroup_factors(basis, hamiltonian.omega, tau / order, basis.xp.exp)

        def by_subtraction(psi: Array) -> Array:
            once = diffuse(factors, psi)
            if order == 1:
                return basis.field(lambda psi, once: rate * (psi - once), psi, once)
            twice = diffuse(factors, once)
            return basis.field(lambda a, b, c: rate * (3 * a - 4 * b + c), psi, once, twice)

        return by_subtraction

    # Subtraction would lose too many digits here, so add up what each factor takes away.
    changes = semigroup_factors(basis, hamiltonian.omega, tau / order, basis.xp.expm1)

    def lost(psi: Array) -> Array:
        change = changes[0](psi)
        for factor in changes[1:]:
            change = change + factor(psi + change)
        return -change

    def by_losses(psi: Array) -> Array:
        once = lost(psi)
        return rate * (once if order == 1 else 2 * once + lost(once))

    return by_losses


def _truncated(beta: float, bound: float) -> MeanField:
    """Beyond M, |ψ|⁴ is replaced by its Taylor polynomial of degree 2, so it loses x³(4M + x)."""

    def mean_field(density: Array) -> tuple[Array, Dots]:
        x = positive(density**0.5 - bound)
        field = beta * (density - x * x * (x + 3 * bound) / (bound + x))
        doubled_energy = beta * (density * density - x * x * x * (4 * bound + x))
        return field, [(2 * density * field - doubled_energy, None)]

    return mean_field


def modulus_bound(hamiltonian: Hamiltonian) -> float:
    """The paper's M for β > 0: βM² = 2E of the box's lowest mode, with V raised to at least 0."""
    basis = hamiltonian.basis
    trial = hamiltonian.admit(hamiltonian.sphere.normalise(_lowest_mode(basis)))
    depth = basis.largest(lambda trap: -trap, hamiltonian.effective_trap())
    energy, lift = basis.backend.fetch(hamiltonian(trial).energy, positive(depth))
    return float((2 * (energy + lift) / hamiltonian.interactions.beta) ** 0.5)


def _lowest_mode(basis: Basis) -> Array:
    mode, grid = basis.along(0, host.ones(basis.grid.shape[0])), basis.grid
    for axis, (x, (lo, hi)) in enumerate(zip(grid.axes, grid.box, strict=True)):
        if grid.boundary[axis] == "dirichlet":
            mode = mode * basis.along(axis, host.sin(host.pi * (x - lo) / (hi - lo)))
    return basis.spread(mode)


def stabiliser(hamiltonian: Hamiltonian, psi: Array, background: Background, full: bool) -> Array:
    """κ at ψ. In `full` it bounds the Hessian of all but T; otherwise, only the potential in H."""
    interactions, xp = hamiltonian.interactions, hamiltonian.basis.xp

    def formula(psi: Array, trap: Array) -> Array:
        return trap + (interactions.curvature_bound if full else interactions.potential)(abs2(psi))

    kappa = hamiltonian.basis.largest(formula, psi, background.values)
    for coupling in hamiltonian.couplings:
        kappa = kappa + xp.max(xp.sum(abs(coupling), axis=1))
    return kappa
