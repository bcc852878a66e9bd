"""Problems whose exact energy is known, each with grids from far too poor to ample."""

import math
from typing import NamedTuple

from becalm import Dipolar, Grid, LeeHuangYang, PowerLaw, Problem, Rabi
from becalm._backends.registry import choose_backend


class Known(NamedTuple):
    """`grids` holds (half the box, points on each axis); between stated walls, the points alone."""

    problem: Problem  # on an ample grid, unless it has a hard edge
    grids: list
    energy: float | None = None  # exact; if None, that on the problem's own grid will do

    def on(self, choice):
        grid = self.problem.grid
        half, count = choice if isinstance(choice, tuple) else (None, choice)
        box = [
            (-half, half) if half and kind == "periodic" else interval
            for interval, kind in zip(grid.box, grid.boundary, strict=True)
        ]
        return self.problem.replace(grid=Grid(box, [count] * grid.ndim, grid.boundary))


def energy_scale(state):
    def plain(value):
        return choose_backend(None, [value]).to_host(value).astype(float)

    mu = (plain(state.populations) * plain(state.mu)).sum()
    scale = plain(state.energies["kinetic"]) + abs(mu - plain(state.energies["potential"]))
    return float(max(scale, (math.pi / max(state.problem.grid.lengths)) ** 2 / 2))


def cube(half, count, dimensions=1, boundary="periodic"):
    return Grid([(-half, half)] * dimensions, [count] * dimensions, boundary)


TRAP = "r^2 / 2"
LINE, PLANE, SPACE = cube(20, 1024), cube(10, 128, 2), cube(7, 56, 3)
ON_A_LINE = [(1.5, 16), (3, 64), (4.5, 48), (12, 12), (10, 24), (8, 36), (10, 128)]
ON_A_PLANE = [(2, 16), (4, 32), (12, 12), (7, 20), (6, 28), (8, 64)]
IN_SPACE = [(2, 12), (3.5, 20), (8, 10), (5, 16), (6, 32)]
MISCIBLE = [[50, 30], [30, 40]]
J01 = 2.404825557695773  # the first zero of the Bessel function J₀
AIRY = 1.018792971647471  # less the first zero of Ai'
SQUARE_WELL = 0.9178704776441  # k²/2, where k tan k = √(40 − k²)
UNCERTAINTY = 2e-12  # of the known energies, as a share of the energy scale
# Where the error falls only as a power of the spacing.
SLOW = {"kink", "square-well", "hard-walls", "disc", "tilted-neumann"}

KNOWN = {
    "ideal": Known(Problem(LINE, TRAP), ON_A_LINE, 0.5),
    "dense": Known(
        Problem(LINE, TRAP, 313.71), [(4, 32), (8, 64), (9, 96), (16, 24), (12, 48), (16, 256)]
    ),
    "off-centre": Known(
        Problem(LINE, "(x - 5)^2 / 2", 3), [(2, 32), (5, 48), (7, 64), (9, 96), (12, 32), (12, 128)]
    ),
    "quartic": Known(
        Problem(cube(6, 256), "x^4 - 4 * x^2 + 0.1 * x", 2),
        [(1, 16), (2, 32), (2.5, 48), (5, 16), (4, 24), (4, 96)],
    ),
    "example-1": Known(
        Problem(cube(16, 1024), "x^2 / 2 + 25 * sin(pi * x / 4)^2", 250),
        [(6, 64), (10, 128), (16, 16), (16, 48), (16, 96), (16, 256)],
    ),
    "aliased-lattice": Known(
        Problem(cube(10, 2560), "x^2 / 2 + 200 * sin(4 * pi * x)^2", 10),
        [(8, 32), (8, 64), (8, 128), (8, 200), (8, 384), (4, 512), (8, 1024)],
    ),
    "narrow-well": Known(
        Problem(cube(8, 4096), "x^2 / 2 - 400 * exp(-((x - 2.125) / 0.03)^2)"),
        [(8, 64), (8, 100), (8, 256), (8, 700), (4, 1024), (1.5, 64)],
    ),
    "far-well": Known(
        Problem(cube(10, 4096), "x^2 / 2 - 900 * exp(-((x + 6.1) / 0.02)^2)", 5),
        [(8, 64), (8, 160), (5, 64), (8, 1024)],
    ),
    "narrow-barrier": Known(
        Problem(cube(8, 4096), "x^2 / 2 + 30 * exp(-((x - 0.37) / 0.02)^2)", 20),
        [(8, 64), (8, 128), (8, 512), (6, 1024)],
    ),
    # Pöschl and Teller's well, of depth λ(λ + 1)/2, binds at −λ²/2.
    "weakly-bound": Known(
        Problem(cube(100, 1024), "-0.12 * sech(x)^2"),
        [(3, 32), (8, 64), (20, 128), (40, 64), (80, 512)],
        -0.02,
    ),
    "soliton": Known(
        Problem(LINE, 0, -4), [(2, 32), (4, 64), (20, 24), (10, 48), (10, 96), (12, 256)], -2 / 3
    ),
    "attractive": Known(Problem(LINE, TRAP, -3), ON_A_LINE),
    "droplet-1d": Known(
        Problem(cube(30, 512), 0, -10, terms=[PowerLaw(20, 4)]),
        [(4, 32), (7, 64), (20, 24), (12, 48), (16, 160)],
    ),
    "mixture": Known(
        Problem(LINE, [TRAP, "(x - 1)^2"], MISCIBLE, populations=(0.3, 0.7)), ON_A_LINE
    ),
    "immiscible": Known(
        Problem(cube(16, 512), TRAP, [[100, 150], [150, 100]]),
        [(5, 64), (7, 64), (12, 24), (10, 64), (10, 192)],
    ),
    "second-cloud": Known(
        Problem(cube(30, 512), [TRAP, "-0.6 * exp(-x^2)"], [[5, 0], [0, 0]]),
        [(3, 64), (6, 128), (12, 32), (12, 96), (20, 192)],
    ),
    "rabi": Known(Problem(LINE, TRAP, MISCIBLE, terms=[Rabi(2, 0.5)]), ON_A_LINE),
    "lattice-ring": Known(Problem(cube(2, 256), "20 * sin(pi * x)^2", 8), [4, 8, 14, 20, 30, 64]),
    "box-1d": Known(Problem(cube(1, 1024, 1, "dirichlet"), 0, 200), [4, 8, 16, 32, 96]),
    "tilted-neumann": Known(Problem(cube(1, 8192, 1, "neumann"), "5 * x", 4), [4, 16, 64, 256]),
    "kink": Known(
        Problem(LINE, "abs(x - 0.1)"),
        [(3, 32), (8, 24), (8, 64), (8, 250), (8, 1024)],
        AIRY / 2 ** (1 / 3),
    ),
    "square-well": Known(
        Problem(LINE, "20 * (abs(x) > 1)"),
        [(4, 24), (4, 64), (4, 90), (4, 250), (3, 1000)],
        SQUARE_WELL,
    ),
    "hard-walls": Known(
        Problem(LINE, "1e6 * (abs(x - 0.03) > 1)"),
        [(2, 16), (2, 50), (1.5, 128)],
        math.pi**2 / 8 / (1 + 2e6**-0.5) ** 2,
    ),
    "ideal-2d": Known(Problem(PLANE, "(x^2 + 9 * y^2) / 2"), ON_A_PLANE, 2.0),
    # The energy is becGPP's published benchmark.
    "dense-2d": Known(Problem(PLANE, TRAP, 200), ON_A_PLANE, 5.462457921846),
    "attractive-2d": Known(
        Problem(cube(6, 128, 2), TRAP, -4), [(2, 32), (3, 48), (6, 32), (5, 48), (5, 96)]
    ),
    "stirred-2d": Known(
        Problem(cube(8, 192, 2), TRAP + " + 8 * exp(-((x - 1)^2 + y^2) / 0.2)", 50), ON_A_PLANE
    ),
    "pinhole-2d": Known(
        Problem(
            Grid([(0.5, 1.8), (-1.3, 0.1)], (96, 96)),
            TRAP + " - 900 * exp(-((x - 1.13)^2 + (y + 0.62)^2) / 0.07^2)",
        ),
        [(6, 24), (6, 48), (4, 64)],
    ),
    "mixture-2d": Known(
        Problem(PLANE, TRAP, [[200, 120], [120, 150]], populations=(0.3, 0.7)), ON_A_PLANE
    ),
    "droplet-2d": Known(
        Problem(cube(16, 128, 2), 0, -40, terms=[LeeHuangYang(120)]),
        [(6, 32), (12, 20), (9, 40), (14, 72)],
    ),
    "rotating-ideal": Known(Problem(PLANE, TRAP, 0, 0.7), ON_A_PLANE, 1.0),
    "one-vortex": Known(
        Problem(cube(8, 96, 2), TRAP, 50, 0.55), [(3.5, 24), (4.5, 32), (8, 20), (6, 28), (7, 56)]
    ),
    "vortices": Known(
        Problem(cube(9, 112, 2), TRAP, 100, 0.8), [(4.5, 32), (8, 24), (6, 36), (8, 64)]
    ),
    "walls-2d": Known(Problem(cube(8, 64, 2, "dirichlet"), 0.5, 0.5), [2, 4, 8, 24]),
    "channel": Known(
        Problem(Grid([(-9, 9), (0, 3)], (96, 96), ["periodic", "dirichlet"]), "x^2 / 2", 30),
        [(3, 16), (4.5, 32), (8, 12), (6, 24), (8, 64)],
    ),
    # A wall of height V lets the state in by 1/√(2V).
    "disc": Known(
        Problem(PLANE, "1e6 * (r > 1)"),
        [(1.5, 12), (1.2, 21), (1.5, 32), (1.25, 48)],
        J01**2 / 2 / (1 + 2e6**-0.5) ** 2,
    ),
    "ideal-3d": Known(Problem(SPACE, "(x^2 + 2.25 * y^2 + 4 * z^2) / 2"), IN_SPACE, 2.25),
    # The energy is becGPP's published benchmark.
    "dense-3d": Known(Problem(SPACE, TRAP, 200), IN_SPACE, 3.562388156892),
    "attractive-3d": Known(Problem(cube(5.5, 56, 3), TRAP, -4), [(2.5, 16), (4, 20), (5, 28)]),
    "dipolar": Known(
        Problem(cube(6.5, 48, 3), TRAP, 100, terms=[Dipolar(80)]),
        [(3, 12), (7, 12), (5, 16), (6, 24)],
    ),
    "droplet-3d": Known(
        Problem(cube(19, 80, 3), 0, -300, terms=[LeeHuangYang(2500)]), [(7, 20), (12, 16), (10, 28)]
    ),
}
