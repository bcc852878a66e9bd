"""Exact motions, and a Runge–Kutta integration that shares nothing with the splitting."""

from itertools import pairwise

import numpy as np
from helpers import host
from scipy.integrate import solve_ivp

import becalm


def distance(grid, a, b):
    return np.sqrt((abs(host(a) - host(b)) ** 2 * grid.weights).sum())


def moving_state(problem):
    """Normalised, with unequal components, and flowing if the grid allows."""
    grid = problem.grid
    axes, radial = np.ix_(*grid.axes), hasattr(grid, "winding")
    count = (
        2 * problem.spin + 1 if problem.spin else len(np.atleast_1d(np.array(problem.beta, object)))
    )
    rows = []
    for n in range(count):
        psi = (1 + 0.3 * n) * np.exp(0.7j * n * n) * (axes[0] ** grid.winding if radial else 1)
        for axis, x in enumerate(axes):
            if radial and not axis:
                psi = psi * np.exp(-(0.45 + 0.1j * n) * x * x)
            elif grid.boundary[axis] != "periodic" or "xyz"[axis] in problem.repeats:
                wave = np.pi * (x - grid.box[axis][0]) / grid.lengths[axis]
                psi = psi * (
                    np.sin(wave) if grid.boundary[axis] == "dirichlet" else 2 + np.cos(2 * wave)
                )
            else:
                psi = psi * np.exp(-0.55 * (x - 0.1 * n) ** 2 + 0.2j * (1 + axis - n) * x)
        rows.append(psi)
    psi = np.stack(rows) if count > 1 else rows[0]
    return psi / distance(grid, psi, 0)


def integrated(problem_at, psi, end, damping=0, normals=lambda psi: [psi]):
    """`normals` are the directions along which μ acts, so that damping keeps their norms."""
    weights = problem_at(0.0).grid.weights

    def slope(t, flat):
        state = flat.reshape(psi.shape)
        action = becalm.hamiltonian(problem_at(t), state)
        if damping:
            rows = np.array([row.ravel() for row in normals(state)])
            bras = (rows.conj().reshape(-1, *psi.shape) * weights).reshape(rows.shape)
            mu = np.linalg.solve((bras @ rows.T).real, (bras @ action.ravel()).real)
            action = action - (mu @ rows).reshape(psi.shape)
        return action.ravel() / (1j - damping)

    done = solve_ivp(slope, (0, end), psi.ravel() + 0j, "DOP853", [end], rtol=1e-10, atol=1e-11)
    return done.y.reshape(psi.shape)


def driven_cloud(state, force, end, breaks=()):
    """Kohn's theorem: in V = x²/2 − f(t)x, a ground state follows the classical path rigidly."""
    values, edges = np.zeros(3), [0, *breaks, end]
    for start, stop in pairwise(edges):

        def slope(t, y, start=start, stop=stop):
            push = force(np.clip(t, start + 1e-13, stop - 1e-13))
            return [y[1], push - y[0], (y[1] ** 2 - y[0] ** 2) / 2 + push * y[0]]

        values = solve_ivp(slope, (start, stop), values, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return carried(state, *values, end)


def carried(state, position, velocity, action, time):
    grid = state.problem.grid
    x, k = grid.axes[0], 2 * np.pi * np.fft.fftfreq(grid.shape[0], grid.spacing[0])
    moved = np.fft.ifft(np.fft.fft(host(state.psi)) * np.exp(-1j * k * position))
    return moved * np.exp(1j * (velocity * (x - position) + action - float(state.mu) * time))
