"""How honest the estimate of the error is, and what it and `accuracy` cost."""

from statistics import median
from typing import NamedTuple

from benchmarks.known import KNOWN, SLOW, UNCERTAINTY, energy_scale
from benchmarks.paper_tables import quietly
from benchmarks.report import table, timed

ACCURACY = 1e-8


def spread(values):
    return f"{median(values):.1f} ({max(values):.1f})" if values else "none"


class Case(NamedTuple):
    """One problem on one grid. Costs are in solves."""

    true: float  # the error, as a share of the energy scale
    estimate: float
    error_cost: float
    reached: bool
    accuracy_cost: float


def judge(problem, energy):
    solving, state = timed(lambda: quietly(problem, None))
    estimating, error = timed(lambda: state.error)
    adapting, final = timed(lambda: quietly(problem, None, accuracy=ACCURACY))
    seconds, scale = timed(lambda: quietly(final.problem, None))[0], energy_scale(state)
    true, reached = abs(state.energy - energy) / scale, not final.warnings
    return Case(true, error / scale, estimating / solving, reached, adapting / seconds)


def row(name, cases):
    reached = [case for case in cases if case.reached]
    return [
        name,
        len(cases),
        sum(case.estimate + UNCERTAINTY < case.true for case in cases),
        sum(case.estimate <= max(100 * case.true, 1e-8) for case in cases),
        spread([case.error_cost for case in cases]),
        len(reached),
        spread([case.accuracy_cost for case in reached]),
    ]


def measure(cases=KNOWN):
    groups = {}
    for name in cases:
        known = KNOWN[name]
        energy = quietly(known.problem, None).energy if known.energy is None else known.energy
        kind = "Rotating" if known.problem.omega else f"{known.problem.grid.ndim}D"
        group = groups.setdefault("Steps and kinks" if name in SLOW else kind, [])
        group += [judge(known.on(grid), energy) for grid in known.grids]
    header = ["Problems", "Grids", "`error` too small", "`error` tight", "Cost of `error`"]
    header += [f"{ACCURACY:g} reached", "Cost of `accuracy`"]
    rows = [row(name, groups[name]) for name in sorted(groups)]
    note = (
        f"For {len(cases)} problems. Each grid is run once; a cost is the median over the grids, "
    )
    yield "accuracy", table(header, rows, note + "and the worst.")
