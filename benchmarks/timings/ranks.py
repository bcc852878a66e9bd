"""One MPI rank against two on a large grid, and a projection from there to a cluster."""

import json
import math
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

import becalm
from benchmarks.cases import CASES
from benchmarks.report import table, timed

# What the projection assumes of a network: bytes a second for each rank, and seconds a message.
BANDWIDTH, LATENCY = 0.4e9, 5e-6
POINTS, LARGE = 192, 1024  # on each axis, as measured and as projected
RUNS = 3
# By how much the box is moved. Off centre no mirror symmetry helps, as none would on a large grid.
SHIFTS = {"symmetric": 0.0, "off centre": 0.1}


def lattice(n, shift):
    return CASES["lattice-3d"].replace(grid=becalm.Grid([(shift - 8, shift + 8)] * 3, [n] * 3))


def on_each_rank(n, shift):
    """Solve on one thread, counting what this rank sends in its transposes."""
    from mpi4py import MPI

    backend = becalm.get_backend(comm=MPI.COMM_WORLD, threads=1)
    transpose, sent = backend.ranks.transpose, []

    def counted(array, *arguments, **keywords):
        sent.append(array.nbytes)
        return transpose(array, *arguments, **keywords)

    backend.ranks.transpose = counted
    becalm.solve(lattice(112, shift), backend=backend, tol=1e-5)  # warms up
    runs = []
    for _ in range(RUNS):
        sent.clear()
        seconds, state = timed(lambda: becalm.solve(lattice(n, shift), backend=backend))
        runs.append(seconds)
        energy = float(state.energy)
        del state
    peak = max(backend.ranks.collect(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    if backend.ranks.rank == 0:
        facts = {"seconds": median(runs), "energy": energy, "MiB": peak / 1024}
        print(
            json.dumps(facts | {"transposes": len(sent), "bytes": sum(sent) * backend.ranks.size})
        )


def launch(ranks, n, shift):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    code = f"from benchmarks.timings.ranks import on_each_rank; on_each_rank({n}, {shift})"
    command = [mpiexec, "-n", str(ranks), sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, text=True))


def projection(one, two, n):
    """Every level grows with the grid, as it does when the box grows at a fixed spacing."""
    growth, rows = (LARGE / n) ** 3, []
    compute = one["seconds"] * growth * math.log(LARGE) / math.log(n)
    for ranks in (64, 128, 256, 512, 1024):
        volume = two["bytes"] * growth / ranks * (1 - 1 / ranks) / BANDWIDTH
        messages = two["transposes"] * (ranks - 1) * LATENCY
        total = compute / ranks + volume + messages
        memory = 15 * 8 * LARGE**3 / ranks / 2**30
        cells = [compute / ranks, volume, messages, total]
        rows.append(
            [ranks, *(f"{c:.1f}" for c in cells), f"{compute / ranks / total:.0%}", f"{memory:.2f}"]
        )
    header = [
        "Ranks",
        "Compute, s",
        "Transposes, s",
        "Latency, s",
        "Total, s",
        "Efficiency",
        "GiB a rank",
    ]
    return table(header, rows)


def measure():
    rows = []
    for case, shift in SHIFTS.items():
        one, two = (launch(ranks, POINTS, shift) for ranks in (1, 2))
        rows += [
            [
                case,
                ranks,
                f"{run['seconds']:.2f}",
                f"{one['seconds'] / run['seconds']:.2f}×",
                f"{run['MiB']:.0f}",
                f"{run['energy']:.12f}",
            ]
            for ranks, run in ((1, one), (2, two))
        ]
    note = (
        f"At {POINTS}³. Times are medians of {RUNS} runs. Off centre, the two ranks made "
        f"{two['transposes']} transposes, of {two['bytes'] / 1e9:.1f} GB in all."
    )
    header = ["Box", "Ranks", "Seconds", "Speed", "Peak MiB a rank", "Energy"]
    yield "ranks", table(header, rows, note)
    yield "projection", projection(one, two, POINTS)
