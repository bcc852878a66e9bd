"""Sequential linear programming: ψ ← normalise((c/2τ + κ)ψ − Hψ), with the relaxed H.

This is the paper's step with Kψ/2 written as (c/2τ − T)ψ. Less κ∫|ψ|², which is constant on the
sphere, the relaxed energy is concave, so the minimum of its linearisation can only be lower.
"""

import math
from typing import Any

from becalm._backends import Array, Pass, abs2
from becalm._errors import InputError
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.landscape import evaluate
from becalm._operators.relaxed import RelaxedEnergy, modulus_bound, stabiliser
from becalm._solvers.driver import Stop
from becalm._solvers.history import Record

_PATIENCE_AT_ROUND_OFF = 100


def fixed_kappa(hamiltonian: Hamiltonian, rule: str | float) -> tuple[float | None, float | None]:
    """κ if the rule fixes it, and the bound M if the rule truncates the nonlinearity."""
    if rule != "bound":
        return None if isinstance(rule, str) else rule, None
    basis, beta = hamiltonian.basis, hamiltonian.interactions.beta
    if hamiltonian.terms or basis.components > 1 or beta < 0:
        raise InputError(
            "kappa='bound' needs one component with beta ≥ 0 and no further terms, since only "
            "then is there a bound M on the state: use kappa='adaptive'"
        )
    (highest,) = basis.backend.fetch(basis.largest(abs, hamiltonian.potential))
    bound = modulus_bound(hamiltonian) if beta else None
    return highest + 3 * beta * (bound or 0.0) ** 2, bound


class Relaxation:
    """A stepper at one τ."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        psi: Array,
        tau: float,
        order: int,
        rule: str | float,
        tolerance: float,
    ) -> None:
        self.hamiltonian, self.basis, self.psi = hamiltonian, hamiltonian.basis, psi
        self.tau, self._tolerance, self._full_kappa = tau, tolerance, rule == "adaptive"
        self._kappa, bound = fixed_kappa(hamiltonian, rule)
        self._energy = RelaxedEnergy(hamiltonian, tau, order, bound)
        self._steps, self._idle = 0, 0
        self._change = self._least_change = math.inf
        self._rounding = 0.0
        self.record = Record(tau=tau, points=self.basis.points)
        self._linearise()

    def verdict(self) -> Stop | None:
        if self._change <= self._tolerance * self.tau:
            return Stop.CONVERGED
        stuck = self._change < 100 * self._rounding and self._idle > _PATIENCE_AT_ROUND_OFF
        return Stop.ROUND_OFF if stuck or self._change <= 2 * self._rounding else None

    def advance(self) -> None:
        basis, factor = self.basis, self.hamiltonian.sphere.per_norm(self._norms) ** -0.5

        def formula(target: Array, psi: Array) -> Pass:
            moved = factor * target
            return Pass([moved], maxima=[abs2(moved - psi)])

        (self.psi,), _, (squared_change,) = basis.map(formula, self._target, self.psi)
        del self._target
        relaxed = self._linearise()
        self._steps += 1
        sampled = self._samples() if self._steps & (self._steps - 1) == 0 else []
        relaxed, change, *samples = basis.backend.fetch(relaxed, squared_change, *sampled)
        if not math.isfinite(relaxed + change):
            raise OverflowError(
                f"SLP's step is not finite at tau={self.tau:g}: change tau or kappa"
            )
        self._change = math.sqrt(change)
        self._idle = 0 if self._change < self._least_change else self._idle + 1
        self._least_change = min(self._change, self._least_change)
        step = self._change / self.tau
        self.record = Record(math.nan, relaxed, self.tau, step, math.nan, basis.points)
        if samples:
            self._take(samples)

    def finish(self) -> Record:
        """The last record, with the true energy."""
        if math.isnan(self.record.energy):
            self._take(self.basis.backend.fetch(*self._samples()))
        return self.record

    def relaxed_residual(self) -> float:
        """How far ψ is from a stationary point of the relaxed energy."""
        gradient = self.hamiltonian.sphere.project(self.psi, self._target)
        return math.sqrt(self.basis.inner(gradient, gradient))

    def damping(self) -> float:
        """The factor by which a step falls short of τ times the gradient. Below 0 it overshoots."""
        return self.tau * self.basis.inner(self.psi, self._target)

    def _linearise(self) -> Array:
        """Prepare the next step, which also yields the relaxed energy of ψ."""
        background = self._energy.background(self.psi)
        kappa: Any = self._kappa
        if kappa is None:
            kappa = stabiliser(self.hamiltonian, self.psi, background, self._full_kappa)
        action = self._energy(self.psi, background, shift=self._energy.ceiling + kappa)
        self._target, self._norms = action.values, action.norms
        return action.energy

    def _samples(self) -> list[Array]:
        """What costs a further transform, and so is measured only now and then."""
        point = evaluate(self.hamiltonian, self.psi)
        return [point.energy, point.squared_residual, self.basis.largest(abs2, self.psi)]

    def _take(self, samples: list[float]) -> None:
        energy, squared_residual, peak = samples
        self._rounding = self.basis.backend.eps * math.sqrt(peak)
        self.record = self.record._replace(energy=energy, residual=math.sqrt(squared_residual))
