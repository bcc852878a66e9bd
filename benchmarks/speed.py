"""Time the default solve beside the baseline, set-up included, to a residual of 1e-8."""

import argparse
import warnings
from importlib.util import find_spec
from statistics import geometric_mean, median

from scipy import fft

import becalm
from benchmarks.baseline import Baseline
from benchmarks.cases import CASES, FURTHER, HEADLINE
from benchmarks.report import add_write_option, publish_timings, table, timed


def solve_on(problem, backend):
    """The state on the host, so that a GPU has finished when the clock stops."""
    if backend.name != "numpy" and callable(
        problem.potential
    ):  # the potentials are NumPy functions
        problem = problem.replace(potential=problem.potential(*problem.grid.coordinates()))
    with warnings.catch_warnings(action="ignore"):  # no grid resolves white noise
        return becalm.solve(problem, backend=backend, progress=False).gather()


def contenders(options):
    if options.backend:
        chosen = becalm.get_backend(options.backend, device=options.device, fft=options.fft)
        return {f"{chosen.name} on {chosen.device}, {chosen.fft_name} FFT": chosen}
    found = {"plain": becalm.get_backend()}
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


def threaded_baseline(problem):
    """Its FFTs get as many threads as becalm has."""
    with fft.set_workers(becalm.get_backend().threads):
        return Baseline(problem).solve()


def race(problem, runners, baseline):
    """Median seconds of each. They take turns, so that a busy spell hits them all."""
    runs = {name: (lambda r=runner: solve_on(problem, r)) for name, runner in runners.items()}
    first = [timed(run)[0] for run in runs.values()]  # loads libraries and compiled kernels
    if baseline:
        runs["baseline"] = lambda: Baseline(problem).solve()
        runs["threaded"] = lambda: threaded_baseline(problem)
    rounds = 15 if min(first) < 0.1 else 3 if min(first) < 1 else 1
    results = [{name: timed(run) for name, run in runs.items()} for _ in range(rounds)]
    if baseline:
        verdicts = {name: Baseline(problem).judge(psi) for name, (_, psi) in results[0].items()}
        for name in runners:
            energy, residual = verdicts[name]
            if residual > 1.01e-8 or energy > verdicts["baseline"][0] + 1e-10:
                raise SystemExit(
                    f"{name} gave {verdicts[name]}, the baseline {verdicts['baseline']}"
                )
    return {name: median(result[name][0] for result in results) for name in runs}


def gains(ratios):
    return ", ".join(f"{ratio:.1f}×" for ratio in ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES | FURTHER)}; by default all")
    for name in ("backend", "device", "fft"):
        parser.add_argument(f"--{name}", help="as for get_backend")
    add_write_option(parser)
    options = parser.parse_args()
    runners, rows, ratios = contenders(options), [], {}
    for case in options.cases or CASES | FURTHER:
        problem = (CASES | FURTHER)[case]
        seconds = race(problem, runners, case in CASES)
        slow = [seconds.pop(name) for name in ("baseline", "threaded") if name in seconds]
        ratios[case] = {name: [each / value for each in slow] for name, value in seconds.items()}
        cells = [
            f"{seconds[n]:.3g} s" + (f" ({gains(r)})" if r else "") for n, r in ratios[case].items()
        ]
        shares = "" if options.backend else fft_share(problem)
        rows.append(
            [
                case,
                "×".join(map(str, problem.grid.shape)),
                ", ".join(f"{each:.3g} s" for each in slow),
                *cells,
                shares,
            ]
        )
        print(*rows[-1], sep="  ", flush=True)
    if ratios.keys() >= set(HEADLINE):
        columns = (zip(*(ratios[case][name] for case in HEADLINE), strict=True) for name in runners)
        means = [f"**{gains(map(geometric_mean, column))}**" for column in columns]
        rows.append(["geometric mean of the four large cases", "", "", *means, ""])
    header = ["Case", "Grid", "Baseline: one thread, all", *runners, "FFT's share"]
    publish_timings("speed", table(header, rows), options.write)


if __name__ == "__main__":
    main()
