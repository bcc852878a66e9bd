"""The default search, for several seeds, against the lowest energies known under rotation."""

import argparse

import becalm
from benchmarks.cases import ROTATING, TRAP_NAMES
from benchmarks.paper_tables import quietly
from benchmarks.report import add_write_option, publish, table


def measure(known, seeds):
    problem = known.problem
    states = [quietly(problem, None, seed=seed) for seed in range(seeds)]
    excess = [state.energy - known.energy for state in states]
    counts = sorted({len(becalm.find_vortices(state)) for state in states})
    return [
        TRAP_NAMES[problem.potential],
        f"{problem.beta:g}",
        problem.omega,
        known.energy,
        f"{min(excess):+.1e} to {max(excess):+.1e}",
        f"{max(state.residual for state in states):.1e}",
        f"{', '.join(map(str, counts))} ({known.vortices or 'unknown'})",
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
    text = table([*header, "Vortices (known)"], rows)
    publish("rotating", f"{text}\nFor {options.seeds} seeds.\n", options.write)


if __name__ == "__main__":
    main()
