"""Tables 1 to 5 of Guo, Cai and Wang (arXiv:2507.21564): what they print, and what becalm gives."""

import warnings
from functools import cache

import numpy as np

import becalm
from becalm import SLP, AdaptiveSLP, Grid, Problem

# By order, then by 1/τ: the errors in φ, E and μ.
IN_TAU = {
    1: {
        20: (5.20e-3, 6.17e-4, 6.30e-3),
        40: (2.56e-3, 1.54e-4, 3.01e-3),
        80: (1.26e-3, 3.79e-5, 1.47e-3),
        160: (6.21e-4, 9.38e-6, 7.24e-4),
        320: (3.09e-4, 2.33e-6, 3.60e-4),
    },
    2: {
        20: (6.72e-4, 1.14e-5, 4.60e-4),
        40: (2.05e-4, 1.10e-6, 1.27e-4),
        80: (5.83e-5, 9.17e-8, 3.36e-5),
        160: (1.58e-5, 6.82e-9, 8.63e-6),
        320: (4.13e-6, 4.71e-10, 2.18e-6),
    },
}
# By order, then by 1/h.
IN_SPACE = {
    1: {
        1: (7.93e-3, 4.44e-4, 9.77e-2),
        2: (1.20e-3, 1.95e-4, 4.11e-3),
        4: (2.20e-6, 4.98e-8, 5.03e-7),
        8: (2.11e-8, 7.11e-15, 5.83e-8),
    },
    2: {
        1: (7.93e-3, 4.44e-4, 9.77e-2),
        2: (1.20e-3, 1.95e-4, 4.11e-3),
        4: (2.20e-6, 4.98e-8, 5.76e-7),
        8: (2.47e-8, 7.11e-15, 1.56e-8),
    },
}
# By algorithm, then by 1/τ: the error in φ, and E − Eτ.
_FIRST_ORDER = {
    64: (2.87e-4, 7.24e-4),
    128: (1.43e-4, 3.60e-4),
    256: (7.13e-5, 1.80e-4),
    512: (3.56e-5, 8.98e-5),
    1024: (1.78e-5, 4.49e-5),
}
_SECOND_ORDER = {64: (6.82e-6, 6.05e-6), 128: (1.81e-6, 1.54e-6)}
IN_2D = {
    1: _FIRST_ORDER,
    2: _SECOND_ORDER | {256: (4.95e-7, 3.90e-7), 512: (1.55e-7, 9.79e-8), 1024: (6.91e-8, 2.46e-8)},
    3: _FIRST_ORDER,
    4: _SECOND_ORDER | {256: (4.94e-7, 3.90e-7), 512: (1.52e-7, 9.79e-8), 1024: (6.27e-8, 2.46e-8)},
}
GAUSSIAN = "exp(-r^2 / 2)"


def example1(points=4096):
    return Problem(Grid((-16, 16), points), "x^2 / 2 + 25 * sin(pi * x / 4)^2", beta=250)


def example2():
    return Problem(Grid([(-8, 8)] * 2, (128, 128)), "r^2 / 2", beta=300)


def example3(omega):
    """The problem, and the start: the paper's, with its misprint corrected."""
    trap = "(1.05^2 * x^2 + 0.95^2 * y^2) / 2"
    start = f"({1 - omega} + {omega} * (1.05 * x + 0.95 * i * y)) * exp(-{trap})"
    return Problem(Grid([(-12, 12)] * 2, (128, 128)), trap, beta=1000, omega=omega), start


def algorithm(number, first, last, ratio=2, kappa="adaptive"):
    """Algorithms 1 and 2 run at the last τ; 3 and 4 start from the first."""
    order = 2 - number % 2
    return SLP(last, order, kappa) if number < 3 else AdaptiveSLP(first, last, ratio, order, kappa)


def quietly(problem, method, **options):
    """The paper's runs use coarse grids and tolerances below round-off on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return becalm.solve(problem, method, progress=False, **options)


@cache
def _reference(example):
    return becalm.solve(example(), tol=5e-11)


def _errors(state):
    exact = _reference(example1)
    shared = exact.psi[:: exact.psi.size // state.psi.size]
    return (
        np.abs(state.psi - shared).max(),
        abs(state.energy - exact.energy),
        abs(state.mu - exact.mu),
    )


def errors_in_tau(order, inverse_tau):
    return _errors(quietly(example1(), SLP(1 / inverse_tau, order), initial=GAUSSIAN, tol=1e-12))


def errors_in_space(order, inverse_h, cap=80_000):
    problem, method = example1(32 * inverse_h), AdaptiveSLP(0.1, 1e-6, 10, order)
    return _errors(quietly(problem, method, initial=GAUSSIAN, tol=1e-12, max_iterations=cap))


def errors_in_2d(number, inverse_tau):
    """The two errors, and the steps taken."""
    problem, method = example2(), algorithm(number, 1 / 64, 1 / inverse_tau)
    state = quietly(problem, method, initial=GAUSSIAN, tol=1e-7)
    relaxed = becalm.relaxed_energy(problem, state.psi, 1 / inverse_tau, method.order)
    error = np.abs(state.psi - _reference(example2).psi).max()
    return error, state.energy - relaxed, state.iterations
