"""Cylindrical grids against 3D ones, at the same error."""

import becalm
from becalm import Dipolar, Grid, LeeHuangYang, Problem
from benchmarks.paper_tables import quietly
from benchmarks.report import gain, median_time, table

GOAL = 1e-8  # the relative error in the energy
RUNS = 5
SIZES = (20, 24, 28, 32, 40, 48, 56, 64, 72, 80, 96, 112, 128, 144, 160, 192)
# The trap's frequency along z, β, the terms, and half the box across and along.
CYLINDERS = {
    "Round, β = 200": (1, 200, [], 7, 7),
    "Cigar, β = 20 000": (0.2, 2e4, [], 9.5, 42),
    "Pancake, β = 20 000": (4, 2e4, [], 14, 4.5),
    "Dipolar cigar, β = 2000": (0.5, 2000, [Dipolar(1600)], 7.5, 20),
    "Dipolar pancake, β = 20 000": (4, 2e4, [Dipolar(1.6e4)], 15.5, 5),
    "Dipolar droplet": (1, 1000, [Dipolar(1500), LeeHuangYang(2500)], 5.5, 14),
}


def row(name):
    """Each grid is the coarsest of its kind that meets the goal, within one box."""
    frequency, beta, terms, across, along = CYLINDERS[name]
    trap = f"(x^2 + y^2 + {frequency}^2 * z^2) / 2"

    def problem(radial, n, m):
        cylinder = Grid.cylindrical(across, (-along, along), (n // 2, m))
        box = Grid([(-across, across)] * 2 + [(-along, along)], (n, n, m))
        return Problem(cylinder if radial else box, trap, beta, terms=terms)

    exact = becalm.solve(problem(True, 384, 384))

    def error(problem, initial=None):
        return abs(quietly(problem, None, initial=initial).energy / exact.energy - 1)

    # These grids are not timed, so a start may spare them the search.
    m = next(m for m in SIZES if error(problem(True, 384, m), exact) < GOAL / 2)
    found, times = [], []
    for radial in (False, True):
        tried = (problem(radial, n, m) for n in SIZES)
        found.append(next(each for each in tried if error(each) < GOAL))
        times.append(median_time(lambda: quietly(found[-1], None), RUNS))
    shapes = ["×".join(map(str, each.grid.shape)) for each in found]
    return [name, *shapes, *(f"{seconds:.3g}" for seconds in times), gain(times[0] / times[1])]


def measure(cases=CYLINDERS):
    header = ["Trap", "3D grid", "Cylinder", "3D, s", "Cylinder, s", "Gain"]
    yield "cylinders", table(header, map(row, cases), f"Times are medians of {RUNS} runs.")
