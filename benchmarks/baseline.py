"""The speed baseline: textbook preconditioned conjugate gradients on the unit sphere.

One grid, one thread, real FFTs for real states, and an exact line search, after Antoine, Levitt
and Tang (2017). It uses none of becalm's numerics, so the tests also use it as a second opinion.
"""

import numpy as np
from scipy import fft


class Baseline:
    """For a periodic problem with one component, whose potential is a function or an array."""

    def __init__(self, problem):
        grid, potential = problem.grid, problem.potential
        self.beta, self.omega, self.cell = problem.beta, problem.omega, grid.cell_volume
        self.x = np.ix_(*grid.axes)
        self.k = np.ix_(
            *(2 * np.pi * fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing, strict=True))
        )
        self.trap = np.zeros(grid.shape) + (
            potential(*self.x) if callable(potential) else potential
        )
        self.energies = 0.5 * sum(k * k for k in self.k)
        if self.omega:
            speeds = (self.omega * self.x[1], -self.omega * self.x[0], 0)
            self.symbols = [k * (0.5 * k + v) for k, v in zip(self.k, speeds, strict=False)]
        else:
            self.energies = np.ascontiguousarray(self.energies[..., : grid.shape[-1] // 2 + 1])

    def inner(self, a, b):
        return np.vdot(a, b).real * self.cell

    def spectral(self, symbol, psi):
        if self.omega:
            return fft.ifftn(symbol * fft.fftn(psi))
        return fft.irfftn(symbol * fft.rfftn(psi), psi.shape)

    def linear(self, psi):
        result = self.trap * psi
        if not self.omega:
            return result + self.spectral(self.energies, psi)
        for axis, symbol in enumerate(self.symbols):
            result += fft.ifft(symbol * fft.fft(psi, axis=axis), axis=axis)
        return result

    def judge(self, psi):
        """The energy and the residual of a normalised state."""
        repulsion = self.beta * np.abs(psi) ** 2 * psi
        action = self.linear(psi) + repulsion
        mu = self.inner(psi, action)
        gradient = action - mu * psi
        return mu - 0.5 * self.inner(psi, repulsion), self.inner(gradient, gradient) ** 0.5

    def starts(self):
        """A Gaussian. Under rotation, seven usual mixes of it with a vortex."""
        gaussian = np.exp(-0.5 * sum(x * x for x in self.x))
        if not self.omega:
            return [gaussian]
        z = self.x[0] + 1j * self.x[1]
        factors = [z, 1 + z, 1 - self.omega + self.omega * z]
        return [gaussian * factor for factor in (1 + 0j, *factors, *map(np.conj, factors))]

    def solve(self, tol=1e-8, watch=None):
        """The lowest of the states that its starts lead to."""
        states = [self.descend(start, tol, watch) for start in self.starts()]
        return states[0] if len(states) == 1 else min(states, key=lambda psi: self.judge(psi)[0])

    def descend(self, psi, tol, watch):
        height = self.trap - self.trap.min()
        search = old_gradient = old_product = None
        for step in range(20_000):
            if step % 50 == 0:  # clears the drift of the recurrence
                psi = psi / self.inner(psi, psi) ** 0.5
                linear = self.linear(psi)
            density = (psi * psi.conj()).real
            field = self.beta * density
            action = linear + field * psi
            mu = self.inner(psi, action)
            gradient = action - mu * psi
            if watch:
                watch(psi)
            if self.inner(gradient, gradient) < tol * tol:
                break
            alpha = abs(mu) + 1e-3
            weight = 1 / np.sqrt(height + alpha + (field if self.beta > 0 else 0))
            smoothed = weight * self.spectral(1 / (self.energies + alpha), weight * gradient)
            product = self.inner(gradient, smoothed)
            if search is not None:  # Polak and Ribière
                momentum = (product - self.inner(old_gradient, smoothed)) / old_product
                search = max(momentum, 0) * search - smoothed
            if search is None or self.inner(search, gradient) >= 0:
                search = -smoothed
            old_gradient, old_product = gradient, product
            search -= self.inner(psi, search) * psi
            size = self.inner(search, search) ** 0.5
            unit = search / size
            bent = self.linear(unit)
            t = self._best_step(psi, linear, unit, bent, density, gradient)
            cosine = (1 + t * t) ** -0.5
            sine = t * cosine
            search = (size * cosine) * unit - (size * sine) * psi
            psi, linear = cosine * psi + sine * unit, cosine * linear + sine * bent
        return psi / self.inner(psi, psi) ** 0.5

    def _best_step(self, psi, linear, unit, bent, density, gradient):
        """The first zero in t of the slope of E[(ψ + t·unit)/√(1 + t²)], whose top is a quartic."""
        inner, beta = self.inner, self.beta
        mixed, square = (psi * unit.conj()).real, (unit * unit.conj()).real
        gap, coupling = inner(unit, bent) - inner(psi, linear), inner(unit, linear)
        p, q, r = inner(density, density), inner(density, mixed), inner(square, square)
        s, u = 2 * inner(mixed, mixed) + inner(density, square), inner(mixed, square)
        slope = [
            -coupling - beta * u,
            gap + beta * (r - s),
            3 * beta * (u - q),
            gap + beta * (s - p),
            inner(unit, gradient),
        ]
        if 0 < (newton := -slope[4] / slope[3]) < 1e-5:
            return newton
        roots = np.roots(slope)
        ahead = roots.real[(abs(roots.imag) < 1e-12) & (roots.real > 0)]
        return ahead.min() if ahead.size else 1.0
