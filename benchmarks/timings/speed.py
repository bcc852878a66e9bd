"""Time the default solve beside the baseline, set-up included, to a residual of 1e-8.

Run as a program, this times a backend of your choice.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean, median

from scipy import fft

import becalm
from benchmarks.baseline import Baseline
from benchmarks.cases import CASES, FURTHER
from benchmarks.report import gain, median_time, table, timed

FEWEST_RUNS, MOST_RUNS = 3, 15
SECONDS = 1.5  # for each solver on each case, within those numbers of runs
ONCE = 30  # seconds; a longer run is not repeated


def solve_on(problem, backend):
    """The state on the host, so that a GPU has finished when the clock stops."""
    if backend.name != "numpy" and callable(
        problem.potential
    ):  # the potentials are NumPy functions
        problem = problem.replace(potential=problem.potential(*problem.grid.coordinates()))
    with warnings.catch_warnings(action="ignore"):  # no grid resolves white noise
        return becalm.solve(problem, backend=backend, progress=False).gather()


def contenders():
    found = {"NumPy": becalm.get_backend()}
    if find_spec("torch"):
        found["PyTorch CPU"] = becalm.get_backend("torch")
    return found


def fft_share(problem):
    backend, spent = becalm.get_backend(), []
    provider = type(backend.fft)
    originals = {name: getattr(provider, name) for name in ("fft", "ifft", "rfft", "irfft")}

    def clocked(original):
        def call(*arguments):
            count = len(spent)
            seconds, result = timed(lambda: original(*arguments))
            spent[count:] = [seconds]  # in place of any call within it
            return result

        return call

    try:
        for name, original in originals.items():
            setattr(provider, name, clocked(original))
        total, _ = timed(lambda: solve_on(problem, backend))
    finally:
        for name, original in originals.items():
            setattr(provider, name, original)
    return f"{sum(spent) / total:.0%}"


def baseline_solver(problem):
    """Its FFTs get one thread or as many as becalm has, whichever applies its operator faster."""
    baseline = Baseline(problem)
    psi = baseline.starts()[0]

    def cost(workers):
        with fft.set_workers(workers):
            return median_time(lambda: baseline.linear(psi), 15)

    workers = min({1, becalm.get_backend().threads}, key=cost)

    def solve():
        with fft.set_workers(workers):
            return Baseline(problem).solve()

    return solve


def wants_another(times):
    if len(times) < FEWEST_RUNS:
        return not times or times[0] < ONCE
    return len(times) < MOST_RUNS and sum(times) < SECONDS


def race(problem, backends, baseline):
    """The seconds of each one's runs. They take turns, so that a busy spell hits them all."""
    solvers = {name: partial(solve_on, problem, backend) for name, backend in backends.items()}
    for solver in solvers.values():
        solver()  # loads libraries and compiled kernels
    if baseline:
        solvers["baseline"] = baseline_solver(problem)
    times, states = {name: [] for name in solvers}, {}
    while turn := [name for name in solvers if wants_another(times[name])]:
        for name in turn:
            seconds, states[name] = timed(solvers[name])
            times[name].append(seconds)
    if baseline:
        verdicts = {name: Baseline(problem).judge(psi) for name, psi in states.items()}
        for name in backends:
            energy, residual = verdicts[name]
            if residual > 1.01e-8 or energy > verdicts["baseline"][0] + 1e-10:
                raise SystemExit(
                    f"{name} gave {verdicts[name]}, the baseline {verdicts['baseline']}"
                )
    return times


def compare(cases, backends):
    """The table, and each backend's gain on each case that the baseline can solve."""
    rows, gains = [], {name: {} for name in backends}
    for case in cases:
        problem = (CASES | FURTHER)[case]
        times = race(problem, backends, case in CASES)
        cells = {name: f"{median(runs):.3g} ({len(runs)})" for name, runs in times.items()}
        row = [case, "×".join(map(str, problem.grid.shape)), cells.get("baseline", "")]
        for name in backends:
            if case in CASES:
                gains[name][case] = median(times["baseline"]) / median(times[name])
            row += [cells[name], gain(gains[name][case]) if case in CASES else ""]
        rows.append([*row, fft_share(problem) if "NumPy" in backends else ""])
    if any(gains.values()):
        means = [f"**{gain(geometric_mean(each.values()))}**" for each in gains.values()]
        rows.append(["geometric mean", "", "", *(c for mean in means for c in ("", mean)), ""])
    columns = [text for name in backends for text in (f"{name}, s", "Gain")]
    note = "A time is the median of the number of runs in brackets. The FFT's share is of one run."
    return table(["Case", "Grid", "Baseline, s", *columns, "FFT's share"], rows, note), gains


def headline(gains):
    return (
        "- To a residual of 10⁻⁸, beside textbook preconditioned conjugate gradients: "
        f"**{gain(geometric_mean(gains.values()))}** the speed, as the geometric mean of all "
        f"{len(gains)} cases, from {gain(min(gains.values()))} to {gain(max(gains.values()))}."
    )


def measure(cases=CASES | FURTHER):
    text, gains = compare(cases, contenders())
    yield "speed", text
    if gains["NumPy"]:
        yield "headline", headline(gains["NumPy"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES | FURTHER)}; by default all")
    for name in ("backend", "device", "fft"):
        parser.add_argument(f"--{name}", help="as for get_backend")
    options = parser.parse_args()
    if unknown := [case for case in options.cases if case not in CASES | FURTHER]:
        parser.error(f"no case {unknown[0]!r}; choose from {', '.join(CASES | FURTHER)}")
    chosen = becalm.get_backend(options.backend or "numpy", device=options.device, fft=options.fft)
    name = f"{chosen.name} on {chosen.device}, {chosen.fft_name} FFT"
    print(compare(options.cases or CASES | FURTHER, {name: chosen})[0])


if __name__ == "__main__":
    main()
