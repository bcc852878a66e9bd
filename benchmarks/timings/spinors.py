"""Spin 1 against PyGPE's imaginary-time steps.

It needs PyGPE: pip install --no-deps pygpe
"""

import time

import numpy as np

import becalm
from becalm import Grid, Problem, SpinExchange, Zeeman
from benchmarks.report import gain, import_pygpe, median_time, table

GOAL = 1e-8  # the relative error in the energy
PLANE = Grid([(-8, 8)] * 2, (128, 128))
# c₁, q, and the spinor that PyGPE starts from: that of the right phase.
SPINORS = {
    "Polar": (15, 0.1, (0, 1, 0)),
    "Ferromagnetic": (-15, 0.0, (1, 0, 0)),
    "Broken-axisymmetry": (-5, 0.1, (0.5, 0.5**0.5, 0.5)),
}
STEPS = (0.008, 0.005, 0.004, 0.003, 0.0025, 0.002, 0.0015, 0.001, 0.0005)
RUNS = 7
PATIENCE = 600  # seconds, for PyGPE at one step
_BURST = 25  # steps between looks at the energy


def pygpe_steps(problem, start, exact, dt):
    """The seconds so far and the error, after each burst. The clock stops for the error."""
    gpe = import_pygpe("spinone")
    (exchange, zeeman), grid = problem.terms, gpe.Grid(PLANE.shape, PLANE.spacing)
    trap = (grid.x_mesh**2 + grid.y_mesh**2) / 2
    psi = gpe.SpinOneWavefunction(grid)
    psi.set_wavefunction(*(component + 0j for component in start))
    psi.fft()
    settings = {"c0": problem.beta, "c2": exchange.c1, "p": 0, "q": zeeman.q, "trap": trap}
    seconds = 0.0
    while True:
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            for _ in range(_BURST):
                gpe.step_wavefunction(psi, settings | {"dt": -1j * dt})
        seconds += time.perf_counter() - began
        names = (f"fourier_{name}_component" for name in ("plus", "zero", "minus"))
        state = np.fft.ifft2([getattr(psi, name) for name in names])
        state /= np.sqrt((PLANE.weights * abs(state) ** 2).sum())
        yield seconds, abs(becalm.energy(problem, state) / exact - 1)


def holds_the_goal(ground, dt):
    """Whether the ground state itself stays within the goal for one unit of imaginary time.

    This finds the steps that are too long without following each from the start.
    """
    errors = pygpe_steps(ground.problem, ground.psi, ground.energy, dt)
    return all(next(errors)[1] <= GOAL for _ in range(round(1 / (_BURST * dt))))


def pygpe_time(ground, spinor):
    """The seconds to reach the goal at the longest step that does, and that step."""
    cloud = np.exp(-sum(x * x for x in PLANE.coordinates()) / 2) / np.sqrt(np.pi)
    start = [amplitude * cloud for amplitude in spinor]
    for dt in (dt for dt in STEPS if holds_the_goal(ground, dt)):
        last = np.inf
        for seconds, error in pygpe_steps(ground.problem, start, ground.energy, dt):
            if error <= GOAL:
                return seconds, dt
            if error > (1 - 0.1 * dt) * last or seconds > PATIENCE:
                break
            last = error
    raise SystemExit(f"PyGPE reached an error of {GOAL} at none of the steps {STEPS}")


def measure(cases=SPINORS):
    rows, gains = [], []
    for name in cases:
        c1, q, spinor = SPINORS[name]
        problem = Problem(PLANE, "r^2 / 2", 500, spin=1, terms=[SpinExchange(c1), Zeeman(q=q)])
        ground = becalm.solve(problem)
        if abs(becalm.solve(problem, tol=1e-4).energy / ground.energy - 1) > GOAL:
            raise SystemExit(f"tol=1e-4 is not enough for an error of {GOAL} in the {name} phase")
        theirs, dt = pygpe_time(ground, spinor)
        rows.append([name, dt, f"{theirs:.3g}"])
        for tol in (None, 1e-4):
            ours = median_time(lambda p=problem, tol=tol: becalm.solve(p, tol=tol), RUNS)
            rows[-1] += [f"{ours:.3g}", gain(theirs / ours)]
            if tol is None:
                gains.append(theirs / ours)
    header = ["Phase", "PyGPE's dt", "PyGPE, s", "becalm, s", "Gain", "At `tol=1e-4`, s", "Gain"]
    note = f"PyGPE's time is one run, and becalm's are medians of {RUNS}."
    yield "spinors", table(header, rows, note)
    yield (
        "headline",
        (
            f"- To that error, beside PyGPE on {len(gains)} phases of a spin-1 gas: "
            f"from **{gain(min(gains))}** to **{gain(max(gains))}** the speed."
        ),
    )
