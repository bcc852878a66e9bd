"""The default search under rotation: its time, and its energy beside the lowest known."""

from statistics import median

import becalm
from benchmarks.cases import HARD, ROTATING, TRAP_NAMES
from benchmarks.paper_tables import quietly
from benchmarks.report import table, timed

SEEDS = 5


def row(known):
    problem = known.problem
    runs = [timed(lambda seed=seed: quietly(problem, None, seed=seed)) for seed in range(SEEDS)]
    times, states = zip(*runs, strict=True)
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
        f"{median(times):.2g} ({max(times):.2g})",
    ]


def hard_row(name):
    problem, highest = HARD[name]
    seconds, state = timed(lambda: quietly(problem, None))
    if not state.converged or state.energy > highest:
        raise SystemExit(f"{name} ended at {state.energy}, where {highest} is the most allowed")
    return [name, "×".join(map(str, problem.grid.shape)), f"{state.energy:.8f}", f"{seconds:.3g}"]


def measure():
    header = ["Trap", "β", "Ω", "Lowest known E", "becalm less that", "Worst residual"]
    header += ["Vortices (known)", "Seconds"]
    note = f"Each of {SEEDS} seeds is run once. The time is their median, and the worst."
    yield "rotating", table(header, map(row, ROTATING), note)
    header = ["Case", "Grid", "Energy", "Seconds"]
    yield "hard", table(header, map(hard_row, HARD), "Each time is one run.")
