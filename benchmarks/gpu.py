"""All that a GPU can show: times beside NumPy's, a batch, set-up, and the counts of launches."""

import argparse
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np

import becalm
from becalm import SLP, Dipolar, Grid, Problem
from benchmarks.cases import cube
from benchmarks.report import machine, table, timed

TRAP = "r^2 / 2 + 0.1 * x * y + 5 * sin(x)^2"  # with no mirror symmetry, which would halve the work


def cases(plane, solid):
    """For grids with so many points an axis, in 2D and 3D."""
    square, box = cube(10, plane, plane), cube(8, solid, solid, solid)
    walls = Grid([(-4, 4)] * 2, (plane, plane), "dirichlet")
    return {
        "At rest, 2D": (Problem(square, TRAP, 300), {}),
        "At rest, 3D": (Problem(box, TRAP, 300), {}),
        "Rotating, one start": (Problem(square, TRAP, 300, 0.5), {"starts": 1}),
        "Between walls": (Problem(walls, TRAP, 300), {}),
        "Dipolar": (Problem(box, TRAP, 100, terms=[Dipolar(80)]), {}),
        "100 SLP steps, 3D": (
            Problem(box, TRAP, 300),
            {"method": SLP(0.01), "max_iterations": 100},
        ),
    }


def clocked(problems, backend, **options):
    """The second of two runs, since the first compiles and plans. Reading an energy waits."""

    def run():
        states = becalm.solve_many(problems, backend=backend, progress=False, **options)
        return [float(state.energy) for state in states], max(s.iterations for s in states)

    with warnings.catch_warnings(action="ignore"):
        run()
        return timed(run)


def solves(gpus, plane, solid):
    rows = []
    for name, (problem, options) in cases(plane, solid).items():
        cpu, ((exact,), _) = clocked([problem], "numpy", **options)
        rows.append([name, "×".join(map(str, problem.grid.shape)), f"{cpu:.3g} s"])
        for gpu in gpus:
            seconds, ((energy,), iterations) = clocked([problem], gpu, **options)
            rows[-1] += [f"{seconds:.3g} s ({cpu / seconds:.1f}×)", iterations]
            rows[-1] += [f"{abs(energy / exact - 1):.0e}"]
    columns = [text for gpu in gpus for text in (gpu.precision, "Iterations", "ΔE/E")]
    return table(["Case", "Grid", "NumPy", *columns], rows)


def batch(gpus, plane):
    problems = [Problem(cube(10, plane, plane), TRAP, b) for b in np.linspace(10, 300, 64)]
    rows = []
    for gpu in gpus:
        together, alone = (clocked(some, gpu)[0] for some in (problems, problems[-1:]))
        rows.append(
            [gpu.precision, f"{together:.3g} s", f"{alone:.3g} s", f"{together / alone:.1f}"]
        )
    return table([f"64 items of {plane}²", "Batch", "The last alone", "Ratio"], rows)


def set_up(gpus, solid):
    """The energy of one state, which is little but the formula and the dipolar kernel."""
    problem, rows = Problem(cube(8, solid, solid, solid), TRAP, 100, terms=[Dipolar(80)]), []
    for gpu in gpus:
        psi = gpu.xp.exp(-sum(x * x for x in problem.grid.coordinates(gpu)))
        tracemalloc.start()
        float(becalm.energy(problem, psi))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds, _ = timed(lambda psi=psi: float(becalm.energy(problem, psi)))
        rows.append([gpu.precision, f"{seconds:.3g} s", f"{peak / 1e6:.0f} MB"])
    return table([f"Set-up of {solid}³, dipolar", "Time", "Peak on the host"], rows)


def timings(device, plane, solid):
    gpus = [becalm.get_backend("cupy", device=device, dtype=d) for d in ("float64", "float32")]
    with gpus[0].device:
        yield solves(gpus, plane, solid)
        yield batch(gpus, plane // 4)
        yield set_up(gpus, 2 * solid)
    runtime = sys.modules["cupy"].cuda.runtime
    name = runtime.getDeviceProperties(gpus[0].device.id)["name"].decode()
    yield f"Measured on {name}, beside {machine()}.\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="as for get_backend")
    parser.add_argument("--plane", type=int, default=512, help="points an axis in 2D")
    parser.add_argument("--solid", type=int, default=128, help="in 3D; set-up takes twice as many")
    options = parser.parse_args()
    if "cupy" in becalm.available_backends():
        for text in timings(options.device, options.plane, options.solid):
            print(text, flush=True)
    else:
        print("There is no GPU that CuPy can use, so nothing is timed.\n", flush=True)
    # The pretend devices must be in place before CuPy is imported, hence another process.
    if subprocess.run([sys.executable, "-m", "benchmarks", "launches"], check=False).returncode:
        raise SystemExit("The counts need CuPy 14.2, g++ and x86-64 Linux.")


if __name__ == "__main__":
    main()
