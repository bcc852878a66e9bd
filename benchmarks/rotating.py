"""The default search, for several seeds, against the lowest energies known under rotation."""

import argparse
from statistics import median

import becalm
from benchmarks.cases import ROTATING
from benchmarks.paper_tables import quietly
from benchmarks.report import add_write_option, hardware, publish, table, timed


def measure(known, seeds):
    problem = known.problem
    runs = [timed(lambda seed=seed: quietly(problem, None, seed=seed)) for seed in range(seeds)]
    seconds, states = zip(*runs, strict=True)
    excess = [state.energy - known.energy for state in states]
    counts = sorted({len(becalm.find_vortices(state)) for state in states})
    return [
        "round" if problem.potential == "r^2 / 2" else "Example 3",
        f"{problem.beta:g}",
        problem.omega,
        known.energy,
        f"{min(excess):+.1e} to {max(excess):+.1e}",
        f"{max(state.residual for state in states):.1e}",
        f"{', '.join(map(str, counts))} ({known.vortices or 'unknown'})",
        f"{median(seconds):.1f} ({max(seconds):.1f})",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    add_write_option(parser)
    options, rows = parser.parse_args(), []
    for known in ROTATING:
        rows.append(measure(known, options.seeds))
        print(*rows[-1], sep="  ", flush=True)
    header = ["Trap", "β", "Ω", "Lowest known E", "becalm less that", "Worst residual"]
    text = table([*header, "Vortices (known)", "Seconds, median (worst)"], rows)
    publish("rotating", f"{text}\nFor {options.seeds} seeds, on {hardware()}.\n", options.write)


if __name__ == "__main__":
    main()
