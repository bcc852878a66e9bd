"""The error in the energy against time on harmonic-2d, for each method, the baseline and PyGPE.

PyGPE is optional: pip install --no-deps pygpe
"""

import argparse
import sys
import time
from importlib.util import find_spec
from statistics import median

import numpy as np
from matplotlib.figure import Figure

from becalm import RLBFGS
from benchmarks.baseline import Baseline
from benchmarks.cases import CASES
from benchmarks.paper_tables import GAUSSIAN, algorithm, quietly
from benchmarks.report import add_write_option, publish_picture, publish_timings, table, timed

PROBLEM, EXACT, GOAL = CASES["harmonic-2d"], 6.637780708129, 1e-8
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
    sys.modules.setdefault("cupy", None)  # or PyGPE would take it, even with no GPU
    import pygpe.scalar as gpe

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_write_option(parser)
    options = parser.parse_args()
    quietly(PROBLEM, None)
    lines, rows = curves(), []
    for tol in (1e-8, 1e-3):
        runs = [timed(lambda tol=tol: quietly(PROBLEM, None, tol=tol)) for _ in range(15)]
        ours = median(seconds for seconds, _ in runs)
        rows.append([f"becalm, `tol={tol:g}`", f"{error_of(runs[0][1].psi):.0e}", ours])
    if find_spec("pygpe"):
        tried = {dt: pygpe_curve(dt) for dt in (0.008, 0.005, 0.004, 0.003, 0.0025, 0.002, 0.001)}
        best = min(
            (dt for dt in tried if tried[dt][-1][1] <= GOAL), key=lambda dt: tried[dt][-1][0]
        )
        lines[f"PyGPE, dt = {best}"] = tried[best]
        rows.append(
            [
                f"PyGPE at its best step, dt = {best}",
                f"{tried[best][-1][1]:.0e}",
                tried[best][-1][0],
            ]
        )
    rows = [[*row[:2], f"{row[2]:.3g}", f"{rows[-1][2] / row[2]:.0f}×"] for row in rows]
    publish_timings(
        "race", table(["", "Relative error in E", "Seconds", "Speed"], rows), options.write
    )
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    for name, curve in lines.items():
        axes.loglog(*np.transpose(curve), label=name, lw=3 if name == "default" else 1.3)
    axes.axhline(GOAL, color="0.7", ls=":")
    axes.set(xlabel="seconds", ylabel="relative error in the energy")
    figure.legend(loc="outside right center")
    publish_picture("race", figure, options.write)


if __name__ == "__main__":
    main()
