"""The problems that are timed, and the lowest known states under rotation."""

from typing import NamedTuple

import numpy as np

from becalm import Dipolar, Grid, Problem


def cube(half, *shape):
    return Grid([(-half, half)] * len(shape), shape)


def round_trap(*axes):
    return 0.5 * sum(x * x for x in axes)


def lattice(depth):
    return lambda *axes: sum(0.5 * x * x + depth * np.sin(0.25 * np.pi * x) ** 2 for x in axes)


def stirred(x, y, z):
    distance = (x - 1) ** 2 + (y - 0.5) ** 2 + (z - 0.3) ** 2
    return round_trap(x, y, 2 * z) + 4 * np.exp(-distance)


def lopsided(x, y, z):
    return (
        round_trap(x - 0.4, 1.2 * y, 1.5 * z)
        + 0.3 * x * y
        + 6 * np.sin(0.9 * x + 0.5 * y - 0.7 * z) ** 2
    )


def steep(x, y):
    return 100 * (1 + np.tanh(4 * (np.hypot(x - 0.3, 1.2 * y) - 5)))


CASES = {
    "lattice-1d": Problem(cube(16, 4096), lattice(25), 250),
    "harmonic-2d": Problem(cube(8, 128, 128), round_trap, 300),
    "lattice-2d": Problem(cube(16, 512, 512), lattice(25), 1000),
    "lattice-3d": Problem(cube(8, 128, 128, 128), lattice(50), 800),
    "stirred-3d": Problem(cube(8, 128, 128, 128), stirred, 200),
    "rotating-2d": Problem(cube(10, 256, 256), round_trap, 500, 0.6),
    "lopsided-3d": Problem(cube(8, 120, 110, 90), lopsided, 400),
    "steep-2d": Problem(cube(8, 400, 400), steep, 200),
}
# The baseline cannot solve these.
FURTHER = {
    "dipolar-3d": Problem(cube(8, 48, 48, 48), round_trap, 100, terms=[Dipolar(80)]),
    "mixture-2d": Problem(
        cube(10, 512, 512), round_trap, [[200, 120], [120, 150]], populations=(0.3, 0.7)
    ),
}
SPECTRA = {
    "modes-256²": Problem(cube(12, 256, 256), round_trap, 500),
    "modes-64³": Problem(cube(8, 64, 64, 64), round_trap, 200),
    "modes-256², no mirror": Problem(cube(12, 256, 256), "r^2 / 2 + x * y / 4", 500),
    "modes-64³, no mirror": Problem(cube(8, 64, 64, 64), "r^2 / 2 + (x + z) * y / 4", 200),
}


class Rotating(NamedTuple):
    problem: Problem
    # The lowest known. The first six are from 15 to 60 starts of an independent Fourier solver, and
    # the others from many starts of becalm's own.
    energy: float
    vortices: int | None


def _rotating(beta, omega, half, points, energy, vortices, trap="r^2 / 2"):
    return Rotating(Problem(cube(half, points, points), trap, beta, omega), energy, vortices)


_OVAL, _QUARTIC = "(1.05^2 * x^2 + 0.95^2 * y^2) / 2", "-0.1 * r^2 + 0.075 * r^4"
ROTATING = [
    _rotating(100, 0.8, 8, 128, 3.19037110, 7),
    _rotating(200, 0.9, 10, 160, 3.36420381, 19),
    _rotating(500, 0.5, 8, 192, 8.01967081, 5),
    _rotating(500, 0.6, 9, 192, 7.58445422, 8),
    _rotating(500, 0.7, 9, 192, 6.97263100, 12),
    _rotating(500, 0.9, 11, 192, 4.77773873, 37),
    _rotating(1000, 0.5, 12, 128, 11.066309, 9, _OVAL),
    _rotating(1000, 0.9, 12, 128, 5.98770, None, _OVAL),
    _rotating(1000, 0.8, 12, 192, 8.26099557, None),
    _rotating(300, 0.3, 12, 128, 1.17937926, 1, "2 * (r - 6)^2"),
    _rotating(1000, 2, 10, 192, -2.34321996, 38, _QUARTIC),
]
TRAP_NAMES = {"r^2 / 2": "round", _OVAL: "Example 3", _QUARTIC: "quartic", "2 * (r - 6)^2": "ring"}


# The slowest under rotation, each with the highest energy that counts as its ground state.
HARD = {
    "Quartic, β = 1000, Ω = 3.5": (Problem(cube(10, 256, 256), _QUARTIC, 1000, 3.5), -115.2430),
    "Round in 3D, β = 400, Ω = 0.8": (
        Problem(cube(8, 64, 64, 64), "r^2 / 2", 400, 0.8),
        3.86718493,
    ),
}


def _disordered(half, shape, beta, strength, grain=None, trap=1.0):
    """Laser speckle with grains of this size, or white noise, in a harmonic trap."""
    grid, random = cube(half, *shape), np.random.default_rng(0)
    if grain is None:
        noise = random.uniform(0, 1, shape)
    else:
        k = np.ix_(*(2 * np.pi * np.fft.fftfreq(n, 2 * half / n) for n in shape))
        field = random.normal(size=shape) + 1j * random.normal(size=shape)
        noise = abs(np.fft.ifftn(field * (2 * round_trap(*k) < grain**-2))) ** 2
        noise /= noise.mean()
    return Problem(grid, strength * noise + trap * round_trap(*grid.coordinates()), beta)


CASES |= {
    "speckle-1d": _disordered(32, (2048,), 50, 10, 0.25, trap=0.1),
    "speckle-2d": _disordered(12, (256, 256), 300, 10, 0.3),
    "speckle-3d": _disordered(8, (64, 64, 64), 300, 10, 0.5),
    "noise-1d": _disordered(16, (1024,), 100, 50),
    "noise-2d": _disordered(8, (256, 256), 300, 50),
    "noise-3d": _disordered(8, (64, 64, 64), 300, 20),
}
