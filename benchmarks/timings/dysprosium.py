"""Time arrays of dysprosium droplets from laboratory numbers to a picture, with every default."""

import io

import numpy as np
from scipy.signal import find_peaks

import becalm
from benchmarks.report import table, timed

# Each with the highest energy that counts as its ground state.
CASES = {
    "supersolid": (  # after UltraCold's example 4
        becalm.Experiment(
            164,
            4e4,
            92,
            (110, 90, 30),
            dipolar_length_bohr=132,
            dipole_axis=(1, 0, 0),
            fluctuations=True,
        ),
        6.02890153,
    ),
    "isolated": (
        becalm.Experiment(
            "Dy164", 2e4, 84, (50, 130, 160), dipolar_length_bohr="species", fluctuations=True
        ),
        14.8278,
    ),
}
_DROPLET = 0.25  # of the greatest density; lower peaks are the halo's


def droplets(state, axis):
    """How many lie along an axis, and the least density between them, over the greatest."""
    ridge = np.moveaxis(state.density, axis, 0).max(axis=(1, 2)) / state.density.max()
    peaks, _ = find_peaks(ridge, height=_DROPLET)
    return len(peaks), ridge[peaks[0] : peaks[-1] + 1].min()


def row(name):
    experiment, highest = CASES[name]
    choosing, problem = timed(experiment.problem)
    solving, state = timed(lambda: becalm.solve(problem))
    drawing, _ = timed(lambda: becalm.plot(state).savefig(io.BytesIO(), format="png"))
    if state.warnings or state.energy > highest:
        raise SystemExit(
            f"{name} ended at {state.energy} with the warnings {state.warnings}, where {highest} "
            "and none are allowed"
        )
    count, between = droplets(state, np.argmin(experiment.trap_hz))
    return [
        name,
        f"{experiment.atoms:.0f}",
        f"{experiment.scattering_length_bohr:g}",
        "×".join(map(str, problem.grid.shape)),
        count,
        f"{between:.1%}",
        f"{state.energy:.6f}",
        *(f"{seconds:.1f} s" for seconds in (choosing, solving, drawing)),
        f"**{choosing + solving + drawing:.0f} s**",
    ]


def measure(cases=CASES):
    header = ["Case", "Atoms", "a/a₀", "Grid", "Droplets", "Density between them", "Energy"]
    header += ["Choosing the grid", "Solve", "Picture", "In all"]
    yield "dysprosium", table(header, map(row, cases), "Each time is one run.")
