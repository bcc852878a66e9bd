"""Time the problems that users wait for, beside an earlier revision, once each."""

import argparse
from statistics import geometric_mean

from benchmarks.cases import HARD
from benchmarks.release import PATIENCE, RELEASE, ROOT, source_of, worker
from benchmarks.report import add_write_option, publish_timings, table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(HARD)}; by default all")
    parser.add_argument("--revision", default=RELEASE, help=f"by default {RELEASE}")
    add_write_option(parser)
    options, rows, ratios = parser.parse_args(), [], []
    if unknown := [case for case in options.cases if case not in HARD]:
        parser.error(f"unknown case {unknown[0]}; choose from {', '.join(HARD)}")
    with source_of(options.revision) as source, worker(source) as old, worker(ROOT / "src") as new:
        for side in (old, new):  # the first run loads libraries
            side("harmonic-2d")
        for case in options.cases or HARD:
            (before, old_energy), (now, energy) = ((s[""], e) for s, e in (old(case), new(case)))
            problem, highest = HARD[case]
            if energy is None or energy > highest:
                raise SystemExit(f"{case} ended at {energy}, where {highest} is the most allowed")
            over = "over " if old_energy is None else ""
            ratios.append(before / now)
            rows.append(
                [
                    case,
                    "×".join(map(str, problem.grid.shape)),
                    f"{over}{before:.3g} s",
                    f"{now:.3g} s",
                    f"{over}{ratios[-1]:.1f}×",
                    f"{energy:.8f}",
                    "" if over else f"{energy - old_energy:+.0e}",
                ]
            )
            print(*rows[-1], sep="  ", flush=True)
    over = "over " if any(row[4].startswith("over") for row in rows) else ""
    rows.append(["geometric mean", "", "", "", f"**{over}{geometric_mean(ratios):.1f}×**", "", ""])
    header = ["Case", "Grid", options.revision, "This tree", "Gain", "Energy", "Less the old one"]
    note = f'\n"Over" marks a solve that gave up, or was stopped after {PATIENCE:g} s.\n'
    publish_timings("hard", table(header, rows) + note, options.write)


if __name__ == "__main__":
    main()
