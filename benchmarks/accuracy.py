"""How honest the estimate of the error is, and what it and `accuracy` cost."""

import argparse
import sys
from pathlib import Path
from statistics import median

from benchmarks.known import KNOWN, energy_scale
from benchmarks.report import add_write_option, publish_timings, table, timed

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from wiring import error_of, resolver, solve_to


def quietly(problem):
    return resolver()(problem, None)


def best_of(repeats, function):
    return min((timed(function) for _ in range(repeats)), key=lambda run: run[0])


def spread(values):
    return f"{median(values):.1f} ({max(values):.1f})" if values else "none"


def measure(name, accuracy, repeats):
    known = KNOWN[name]
    energy = quietly(known.problem).energy if known.energy is None else known.energy
    ratios, error_costs, accuracy_costs, met = [], [], [], 0
    for problem in map(known.on, known.grids):
        solving, state = best_of(repeats, lambda p=problem: quietly(p))
        estimating, error = best_of(repeats, lambda s=state: error_of(s))
        error_costs.append(estimating / solving)
        if error > 1e-8 * energy_scale(state):
            ratios.append(error / abs(state.energy - energy))
        adapting, (state, _) = best_of(repeats, lambda p=problem: solve_to(p, accuracy))
        accuracy_costs.append(adapting / best_of(repeats, lambda s=state: quietly(s.problem))[0])
        met += not state.warnings
    honesty = f"{min(ratios):.1f} to {max(ratios):.1f}" if ratios else "none"
    reached = f"{met} of {len(known.grids)}"
    return [name, honesty, spread(error_costs), reached, spread(accuracy_costs)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(KNOWN), help="by default, every problem")
    parser.add_argument("--accuracy", type=float, default=1e-8)
    parser.add_argument("--repeats", type=int, default=3)
    add_write_option(parser)
    options, rows = parser.parse_args(), []
    for name in options.names:
        rows.append(measure(name, options.accuracy, options.repeats))
        print(*rows[-1], sep="  ", flush=True)
    header = [
        "Problem",
        "Estimate over true error",
        "`error`, in solves: median (worst)",
        f"Grids from which {options.accuracy:g} is reached",
        "`accuracy`, in solves on its last grid: median (worst)",
    ]
    publish_timings("accuracy", table(header, rows), options.write)


if __name__ == "__main__":
    main()
