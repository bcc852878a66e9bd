"""Quenches on 256² points to an L² error of 10⁻⁶, beside PyGPE; and the cost of a Strang step.

It needs PyGPE: pip install --no-deps pygpe
"""

import math
from statistics import geometric_mean

import numpy as np
import scipy.fft

import becalm
from benchmarks.cases import cube
from benchmarks.report import gain, import_pygpe, median_time, table, timed

GOAL, RUNS = 1e-6, 5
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
    ours = error(becalm.evolve(problem, start, end, tol=GOAL).psi)
    fast = median_time(lambda: becalm.evolve(problem, start, end, tol=GOAL), RUNS)
    return slow / fast, [steps, f"{slow:.3g}", f"{fast:.3g}", f"{ours:.0e}", gain(slow / fast)]


def step_cost(shape):
    """Of one step, less the set-up, over that of a bare transform and its inverse."""
    problem = becalm.Problem(cube(8, *shape), "r^2 / 2", 50)
    start, backend = becalm.solve(problem).psi + 0j, becalm.get_backend()
    steps, axes = max(2**25 // start.size, 64), tuple(range(len(shape)))

    def run(count):
        return median_time(lambda: becalm.evolve(problem, start, count * 1e-4, dt=1e-4), RUNS)

    def pair(forward, inverse):
        def repeat():
            for _ in range(steps):
                inverse(forward(start))

        return median_time(repeat, RUNS) / steps

    step, workers = (run(steps + 1) - run(1)) / steps, {"workers": backend.threads}
    scipys = pair(lambda x: scipy.fft.fftn(x, **workers), lambda x: scipy.fft.ifftn(x, **workers))
    ours = pair(lambda x: backend.fft.fft(x, axes), lambda x: backend.fft.ifft(x, axes))
    return [
        "×".join(map(str, shape)),
        f"{1e3 * step:.3g}",
        f"{step / scipys:.2f}",
        f"{step / ours:.2f}",
    ]


def measure():
    header = ["Grid", "Step, ms", "Over SciPy's pair", "Over becalm's own pair"]
    rows = [step_cost(shape) for shape in [(128, 128), (256, 256), (512, 512), (64, 64, 64)]]
    yield "strang-step", table(header, rows, f"Times are medians of {RUNS} runs.")
    found = {name: quench(*case) for name, case in QUENCHES.items()}
    header = ["Quench", "PyGPE's steps", "PyGPE, s", "becalm, s", "becalm's error", "Gain"]
    note = f"Times are of one run for PyGPE, and medians of {RUNS} for becalm."
    yield "dynamics", table(header, [[name, *row] for name, (_, row) in found.items()], note)
    gains = [ratio for ratio, _ in found.values()]
    yield (
        "headline",
        (
            "- In real time to an error of 10⁻⁶, beside PyGPE at the longest step that reaches it: "
            f"**{gain(geometric_mean(gains))}** the speed as the geometric mean of {len(gains)} "
            f"quenches, from {gain(min(gains))} to {gain(max(gains))}."
        ),
    )
