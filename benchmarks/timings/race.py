"""The error in the energy against time on harmonic-2d, for each method, the baseline and PyGPE.

It needs PyGPE: pip install --no-deps pygpe
"""

import time
from statistics import median

import numpy as np
from matplotlib.figure import Figure

from becalm import RLBFGS
from benchmarks.baseline import Baseline
from benchmarks.cases import CASES
from benchmarks.paper_tables import GAUSSIAN, algorithm, quietly
from benchmarks.report import gain, import_pygpe, table, timed

PROBLEM, EXACT, GOAL = CASES["harmonic-2d"], 6.637780708129, 1e-8
STEPS = (0.008, 0.005, 0.004, 0.003, 0.0025, 0.002, 0.001)
RUNS, THEIR_RUNS = 15, 3
JUDGE = Baseline(PROBLEM)


def error_of(psi):
    psi = abs(psi) / JUDGE.inner(psi, psi) ** 0.5
    return max(abs(JUDGE.judge(psi)[0] / EXACT - 1), 1e-13)


class Watch:
    """Errors against time, with the clock stopped while they are measured."""

    def __init__(self):
        self.curve, self._began = [], time.perf_counter()

    def __call__(self, state):
        now = time.perf_counter()
        self.curve.append((now - self._began, error_of(getattr(state, "psi", state))))
        self._began += time.perf_counter() - now


def pygpe_curve(dt):
    """Imaginary-time steps until the goal is met, or the splitting error stops the progress."""
    gpe = import_pygpe("scalar")
    watch, grid = Watch(), gpe.Grid(PROBLEM.grid.shape, PROBLEM.grid.spacing)
    trap = PROBLEM.potential(grid.x_mesh, grid.y_mesh)
    psi = gpe.ScalarWavefunction(grid)
    psi.set_wavefunction(np.exp(-trap) / np.sqrt(np.pi) + 0j)
    psi.fft()
    settings = {"g": PROBLEM.beta, "trap": trap, "dt": -1j * dt}
    while len(watch.curve) < 2 or GOAL < watch.curve[-1][1] < 0.999 * watch.curve[-2][1]:
        for _ in range(10):
            gpe.step_wavefunction(psi, settings)
        watch(np.fft.ifft2(psi.fourier_component))
    return watch.curve


def curves():
    methods = {f"Algorithm {n}": algorithm(n, 1 / 64, 1 / 1024) for n in (1, 2, 3, 4)}
    found = {}
    for name, method in (methods | {"RLBFGS": RLBFGS(), "default": None}).items():
        watch = Watch()
        quietly(PROBLEM, method, initial=GAUSSIAN if method else None, callback=watch)
        found[name] = watch.curve
    watch = Watch()
    Baseline(PROBLEM).solve(watch=watch)
    return found | {"baseline": watch.curve}


def picture(lines):
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    for name, curve in lines.items():
        axes.loglog(*np.transpose(curve), label=name, lw=3 if name == "default" else 1.3)
    axes.axhline(GOAL, color="0.7", ls=":")
    axes.set(xlabel="seconds", ylabel="relative error in the energy")
    figure.legend(loc="outside right center")
    return figure


def measure():
    # Once a step has met the goal, a shorter one only takes longer.
    dt = next(dt for dt in STEPS if pygpe_curve(dt)[-1][1] <= GOAL)
    theirs = [pygpe_curve(dt) for _ in range(THEIR_RUNS)]
    slow = median(curve[-1][0] for curve in theirs)
    rows, gains = [[f"PyGPE, dt = {dt}", f"{theirs[0][-1][1]:.0e}", f"{slow:.3g}", ""]], []
    quietly(PROBLEM, None)
    for name, tol in {"becalm": None, "becalm, `tol=1e-3`": 1e-3}.items():
        runs = [timed(lambda tol=tol: quietly(PROBLEM, None, tol=tol)) for _ in range(RUNS)]
        seconds, error = median(seconds for seconds, _ in runs), error_of(runs[0][1].psi)
        if error > GOAL:
            raise SystemExit(f"{name} has the error {error:.1e}, and the goal is {GOAL}")
        gains.append(gain(slow / seconds))
        rows.append([name, f"{error:.0e}", f"{seconds:.3g}", gains[-1]])
    note = f"Times are medians of {THEIR_RUNS} runs for PyGPE, and of {RUNS} for becalm."
    yield "race", table(["Solver", "Relative error in E", "Seconds", "Gain"], rows, note)
    yield (
        "headline",
        (
            "- To a relative error of 10⁻⁸ in the energy, beside PyGPE's imaginary time at its "
            f"best step: **{gains[0]}** the speed, in one harmonic trap in 2D."
        ),
    )
    yield "race", picture(curves() | {f"PyGPE, dt = {dt}": theirs[0]})
