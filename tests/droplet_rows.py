"""The energies of rows of three and four dipolar droplets, found without becalm.

`python tests/droplet_rows.py` prints the two numbers that test_search.py expects.
"""

import numpy as np
from scipy import fft, optimize

HALF_LENGTHS, SHAPE = (7.5, 2.8, 6.0), (72, 28, 36)
BETA, DIPOLAR, LEE_HUANG_YANG = 1000, 1450, 900
# The interaction is cut off beyond the cloud's size, in a box that keeps its images out of reach.
REACH, PADDED = 13.5, (144, 96, 80)

spacing = 2 * np.array(HALF_LENGTHS) / SHAPE
cell = spacing.prod()
x, y, z = np.ix_(
    *(h * np.arange(n) - a for a, n, h in zip(HALF_LENGTHS, SHAPE, spacing, strict=True))
)
trap = (x * x + 9 * y * y + 9 * z * z) / 2


def squared_waves(shape):
    """k², and its part along z."""
    frequencies = zip((fft.fftfreq, fft.fftfreq, fft.rfftfreq), shape, spacing, strict=True)
    squares = np.ix_(*((2 * np.pi * f(n, h)) ** 2 for f, n, h in frequencies))
    return sum(squares), squares[2]


def multiply(symbol, field, shape=SHAPE):
    return fft.irfftn(symbol * fft.rfftn(field, shape), shape)[tuple(map(slice, SHAPE))]


squared, along = squared_waves(PADDED)
squared[0, 0, 0] = 1
q = REACH * squared**0.5
kernel = DIPOLAR * (3 * along / squared - 1) * (1 + 3 * np.cos(q) / q**2 - 3 * np.sin(q) / q**3)
kernel[0, 0, 0] = 0
kinetic = squared_waves(SHAPE)[0] / 2
smooth, damp = (20 + kinetic) ** -0.5, (1 + trap / 40) ** -0.5  # a change of variables, for speed


def energy_and_gradient(variables):
    psi = damp * multiply(smooth, variables.reshape(SHAPE))
    norm = np.sqrt(cell * (psi * psi).sum())
    psi = psi / norm
    linear = multiply(kinetic, psi) + trap * psi
    pairs = BETA * psi**2 + multiply(kernel, psi**2, PADDED)
    fluctuations = LEE_HUANG_YANG * abs(psi) ** 3
    energy = cell * (psi * (linear + (pairs / 2 + 0.4 * fluctuations) * psi)).sum()
    action = linear + (pairs + fluctuations) * psi
    gradient = 2 * cell / norm * (action - cell * (psi * action).sum() * psi)
    return energy, multiply(smooth, damp * gradient).ravel()


if __name__ == "__main__":
    for count in (3, 4):
        centres = 2.2 * (np.arange(count) - (count - 1) / 2)
        row = sum(np.exp(-2 * (x - c) ** 2 - 2 * y * y - z * z / 5) for c in centres)
        options = {"ftol": 1e-14, "gtol": 0, "maxiter": 1000}
        best = optimize.minimize(
            energy_and_gradient, row.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        line = (damp * multiply(smooth, best.x.reshape(SHAPE)))[
            :, SHAPE[1] // 2, SHAPE[2] // 2
        ] ** 2
        peaks = (line > np.roll(line, 1)) & (line > np.roll(line, -1)) & (line > 0.05 * line.max())
        print(f"{peaks.sum()} droplets: E = {best.fun:.7f}")
