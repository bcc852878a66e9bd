"""Run the benchmarks one after another, each in a process of its own."""

import argparse
import inspect
import subprocess
import sys
import time
from importlib import import_module

from benchmarks.report import machine, now
from manual import DOCS, ROOT
from manual.figures import Run, store, write_figures

# Those that the README quotes come first, and those that time nothing last.
_MODULES = """
    timings.speed timings.race timings.spinors dynamics
    timings.rotating timings.dysprosium timings.cylinders timings.spectra
    timings.accuracy timings.costs timings.ranks launches paper
"""
BENCHMARKS = {module.rpartition(".")[2]: f"benchmarks.{module}" for module in _MODULES.split()}


def publish(benchmark, cases, run):
    """Print each result as it comes. Given a run, also write it into the manual."""
    measure = import_module(BENCHMARKS[benchmark]).measure
    if cases:
        if not (parameter := inspect.signature(measure).parameters.get("cases")):
            raise SystemExit(f"{benchmark} has no cases to choose from")
        if unknown := [case for case in cases if case not in parameter.default]:
            raise SystemExit(f"no case {unknown[0]!r}; choose from: {'; '.join(parameter.default)}")
    for name, result in measure(cases) if cases else measure():
        if isinstance(result, str):
            print(result, flush=True)
            if run:
                store(f"headline-{benchmark}" if name == "headline" else name, result, run)
                write_figures()
        elif run:
            result.savefig(DOCS / "images" / f"{name}.png", dpi=90)


def run_each(names, arguments):
    """The names of those that failed."""
    failed, start = [], time.monotonic()
    for name in names:
        print(f"== {name}", flush=True)
        began = time.monotonic()
        command = [sys.executable, "-m", "benchmarks", name, *arguments]
        if subprocess.run(command, cwd=ROOT, check=False).returncode:
            failed.append(name)
        ended, verb = time.monotonic(), "FAILED after" if name in failed else "took"
        print(f"== {name} {verb} {ended - began:.0f} s; {ended - start:.0f} s in all\n", flush=True)
    return failed


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; by default all")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--write", action="store_true", help="replace the manual's figures")
    either.add_argument("--cases", nargs="+", default=[], help="only these, of one benchmark")
    parser.add_argument("--within", nargs=2, help=argparse.SUPPRESS)  # the parent's run
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"no benchmark {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")
    if options.cases and len(options.names) != 1:
        parser.error("--cases needs the name of one benchmark before it")
    if options.within:
        publish(options.names[0], options.cases, Run(*options.within) if options.write else None)
        return
    run, flag = Run(now(), machine()), ["--write"] if options.write else []
    print(f"Measuring {run.when}, on {run.machine}.\n", flush=True)
    arguments = [*flag, "--within", *run, *(["--cases", *options.cases] if options.cases else [])]
    if failed := run_each(options.names or BENCHMARKS, arguments):
        raise SystemExit(f"Failed. To rerun: python -m benchmarks {' '.join(failed + flag)}")


if __name__ == "__main__":
    main()
