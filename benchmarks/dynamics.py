"""Quenches on 256² points to an L² error of 10⁻⁶, beside PyGPE; and the cost of a Strang step.

It needs PyGPE: pip install --no-deps pygpe
"""

import math
from functools import partial
from statistics import geometric_mean

import numpy as np
import scipy.fft

import becalm
from benchmarks.cases import cube
from benchmarks.report import gain, import_pygpe, median_time, table, timed

GOAL, RUNS = 1e-6, 5
LOOSER = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, GOAL)
# The half-width of the box, β before and after, the trap after, and the last time.
QUENCHES = {
    "β from 100 to 200, to t = 1": (10, 100, 200, "(x * x + y * y) / 2", 1),
    "β from 500 to 1000, to t = 1": (16, 500, 1000, "(x * x + y * y) / 2", 1),
    "an oval trap and β from 200 to 300, to t = 2": (12, 200, 300, "(x * x + 1.5 * y * y) / 2", 2),
    "β from 500 to 250, to t = 4": (16, 500, 250, "(x * x + y * y) / 2", 4),
}


def pygpe_run(problem, trap, start, end, steps):
    gpe = import_pygpe("scalar")
    psi = gpe.ScalarWavefunction(gpe.Grid(problem.grid.shape, problem.grid.spacing))
    psi.set_wavefunction(start + 0j)
    psi.fft()
    settings = {"g": problem.beta, "trap": trap, "dt": end / steps}
    for _ in range(steps):
        gpe.step_wavefunction(psi, settings)
    return np.fft.ifft2(psi.fourier_component)


def quench(half, before, after, potential, end):
    grid = cube(half, 256, 256)
    start = becalm.solve(becalm.Problem(grid, "r^2 / 2", before), tol=1e-11).psi
    problem = becalm.Problem(grid, potential, after)
    exact = becalm.evolve(problem, start, end, tol=1e-9).psi
    # H of a constant is V times it.
    trap = becalm.hamiltonian(becalm.Problem(grid, potential), np.ones(grid.shape))

    def error(psi):
        return float(np.linalg.norm(psi - exact)) * grid.cell_volume**0.5

    trial = 250 * end
    steps = math.ceil(trial * (error(pygpe_run(problem, trap, start, end, trial)) / GOAL) ** 0.5)
    slow, theirs = timed(lambda: pygpe_run(problem, trap, start, end, steps))
    if not 0.9 * GOAL < error(theirs) < 1.1 * GOAL:
        raise SystemExit(f"PyGPE's {steps} steps leave an error of {error(theirs):.1e}")

    def ours(tol):
        return becalm.evolve(problem, start, end, tol=tol).psi

    row, gains = [steps, f"{slow:.3g}"], []
    for tol in (GOAL, next(tol for tol in LOOSER if error(ours(tol)) <= GOAL)):
        fast = median_time(lambda tol=tol: ours(tol), RUNS)
        gains.append(slow / fast)
        row += [f"{tol:.0e}", f"{error(ours(tol)):.0e}", f"{fast:.3g}", gain(gains[-1])]
    return gains, row


def step_cost(shape):
    """Of one step, less the set-up, over that of a bare transform and its inverse."""
    problem = becalm.Problem(cube(8, *shape), "r^2 / 2", 50)
    start, backend = becalm.solve(problem).psi + 0j, becalm.get_backend()
    steps, axes = max(2**24 // start.size, 64), tuple(range(len(shape)))

    def run(count):
        return timed(lambda: becalm.evolve(problem, start, count * 1e-4, dt=1e-4))[0]

    def pairs(forward, inverse):
        return timed(lambda: all(inverse(forward(start)) is not None for _ in range(steps)))[0]

    scipys = [partial(f, workers=backend.threads) for f in (scipy.fft.fftn, scipy.fft.ifftn)]
    own = [partial(f, axes=axes) for f in (backend.fft.fft, backend.fft.ifft)]
    # In turns, so that the machine's load falls on all three alike.
    turns = [(run(steps + 1) - run(1), pairs(*scipys), pairs(*own)) for _ in range(RUNS)]
    step, *bare = np.median(turns, axis=0) / steps
    return ["×".join(map(str, shape)), f"{1e3 * step:.3g}", *(f"{step / t:.2f}" for t in bare)]


def measure():
    header = ["Grid", "Step, ms", "Over SciPy's pair", "Over becalm's own pair"]
    rows = [step_cost(shape) for shape in [(128, 128), (256, 256), (512, 512), (64, 64, 64)]]
    yield "strang-step", table(header, rows, f"Times are medians of {RUNS} runs.")
    found = {name: quench(*case) for name, case in QUENCHES.items()}
    header = ["Quench", "PyGPE's steps", "PyGPE, s", *["`tol`", "Error", "s", "Gain"] * 2]
    note = f"Times are of one run for PyGPE, and medians of {RUNS} for becalm."
    yield "dynamics", table(header, [[name, *row] for name, (_, row) in found.items()], note)
    gains = [ratios[0] for ratios, _ in found.values()]
    yield (
        "headline",
        (
            "- In real time to an error of 10⁻⁶, beside PyGPE at the longest step that reaches it: "
            f"**{gain(geometric_mean(gains))}** the speed as the geometric mean of {len(gains)} "
            f"quenches, from {gain(min(gains))} to {gain(max(gains))}."
        ),
    )
