"""How honest the estimate of the error is, and what it and `accuracy` cost."""

import argparse
import dataclasses
from statistics import median
from typing import NamedTuple

from benchmarks.known import KNOWN, SLOW, UNCERTAINTY, energy_scale
from benchmarks.paper_tables import quietly
from benchmarks.report import add_write_option, publish_timings, table, timed


def best_of(repeats, function):
    return min((timed(function) for _ in range(repeats)), key=lambda run: run[0])


def spread(values):
    return f"{median(values):.1f} ({max(values):.1f})" if values else "none"


class Case(NamedTuple):
    """One problem on one grid. Costs are in solves."""

    true: float  # the error, as a share of the energy scale
    estimate: float
    error_cost: float
    reached: bool
    accuracy_cost: float
    seconds: float  # of a solve on the grid that `accuracy` ends on


def measure(problem, energy, accuracy, repeats):
    solving, state = best_of(repeats, lambda: quietly(problem, None))
    estimating, error = best_of(repeats, lambda: dataclasses.replace(state).error)
    adapting, final = best_of(repeats, lambda: quietly(problem, None, accuracy=accuracy))
    seconds, scale = best_of(repeats, lambda: quietly(final.problem, None))[0], energy_scale(state)
    true, reached = abs(state.energy - energy) / scale, not final.warnings
    return Case(true, error / scale, estimating / solving, reached, adapting / seconds, seconds)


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(KNOWN), help="by default, every problem")
    parser.add_argument("--accuracy", type=float, default=1e-8)
    parser.add_argument("--repeats", type=int, default=3)
    add_write_option(parser)
    options, groups = parser.parse_args(), {}
    for name in options.names:
        known = KNOWN[name]
        energy = quietly(known.problem, None).energy if known.energy is None else known.energy
        cases = [
            measure(known.on(g), energy, options.accuracy, options.repeats) for g in known.grids
        ]
        milliseconds = 1e3 * median(case.seconds for case in cases)
        print(*row(name, cases), f"{milliseconds:.0f} ms a solve", sep="  ", flush=True)
        kind = "Rotating" if known.problem.omega else f"{known.problem.grid.ndim}D"
        groups.setdefault("Steps and kinks" if name in SLOW else kind, []).extend(cases)
    header = [
        "Problems",
        "Grids",
        "`error` too small",
        "`error` tight",
        "Cost of `error`",
        f"{options.accuracy:g} reached",
        "Cost of `accuracy`",
    ]
    rows = [row(name, groups[name]) for name in sorted(groups)]
    publish_timings("accuracy", table(header, rows), options.write)


if __name__ == "__main__":
    main()
