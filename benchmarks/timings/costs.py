"""The cost of an SLP step, of a finer grid, and of a backward pass, each as a ratio."""

import time
import tracemalloc
from itertools import product
from statistics import median

import numpy as np
from scipy import fft

import becalm
from benchmarks.cases import CASES, round_trap
from benchmarks.paper_tables import quietly
from benchmarks.report import table, timed

STEPS = {2: 60, 3: 12}  # of SLP, by dimension
RUNS = 3  # of the backward pass


def step_over_ffts(shape, omega, order, shift=0.0):
    """Each step is followed by the bare transforms that it needs, on as many threads."""
    workers, marks = becalm.get_backend().threads, []
    field = np.ones(shape, complex if omega else float)

    def transforms(_):
        began = time.perf_counter()
        if omega:
            for axis in [0, 1, 0, 2][: len(shape) + 1] * order:
                fft.ifft(
                    fft.fft(field, axis=axis, workers=workers),
                    axis=axis,
                    workers=workers,
                    overwrite_x=True,
                )
        else:
            fft.irfftn(fft.rfftn(field, workers=workers), shape, workers=workers)
        marks.append((began, time.perf_counter()))

    problem = becalm.Problem(
        becalm.Grid([(shift - 10, shift + 10)] * len(shape), shape), round_trap, 300, omega
    )
    quietly(
        problem,
        becalm.SLP(0.01, order),
        initial="exp(-r^2)",
        max_iterations=STEPS[len(shape)],
        callback=transforms,
    )
    began, ended = np.transpose(marks)
    return np.median(began[1:] - ended[:-1]) / np.median(ended - began)


def slp_steps():
    kinds = {"at rest": (0, 0.0), "at rest, off centre": (0, 0.1), "rotating": (0.5, 0.0)}
    rows = [
        ["×".join(map(str, shape)), kind]
        + [f"{step_over_ffts(shape, omega, order, shift):.2f}" for order in (1, 2)]
        for shape in ((256, 256), (128, 128, 128))
        for kind, (omega, shift) in kinds.items()
    ]
    note = (
        f"Each is a ratio of medians over one run, of {STEPS[2]} steps in 2D and {STEPS[3]} in 3D."
    )
    return table(["Grid", "State", "Order 1", "Order 2"], rows, note)


def growth():
    rows = []
    for shift, n in product((0, 0.1), (64, 128, 256)):
        problem = CASES["lattice-3d"].replace(
            grid=becalm.Grid([(shift - 8, shift + 8)] * 3, [n] * 3)
        )
        seconds = timed(lambda p=problem: quietly(p, None))[0]
        tracemalloc.start()
        points = quietly(problem, None).history.points
        peak = tracemalloc.get_traced_memory()[1] / (8 * n**3)
        tracemalloc.stop()
        per_point = 1e9 * seconds / (n**3 * np.log2(n**3))
        rows.append(
            [
                f"{n}³" + ", off centre" * bool(shift),
                len(points),
                (points == n**3).sum(),
                f"{seconds:.2f}",
                f"{per_point:.0f}",
                f"{peak:.1f}",
            ]
        )
    header = [
        "Grid",
        "Iterations",
        "On that grid",
        "Seconds",
        "ns / (N log₂N)",
        "Peak, in real arrays",
    ]
    return table(header, rows, "Each time is one run.")


def backward():
    import torch

    rows = []
    for case in ("lattice-1d", "harmonic-2d", "lattice-2d", "stirred-3d", "lattice-3d"):
        problem = CASES[case]
        values = problem.potential(*problem.grid.coordinates())
        noise = torch.from_numpy(np.random.default_rng(0).normal(size=problem.grid.shape))
        losses = [
            lambda s: s.energy,
            lambda s: (s.density**2).sum(),
            lambda s, w=noise: (s.density * w).sum(),
        ]
        times = []
        for _ in range(RUNS):
            live = problem.replace(potential=torch.tensor(values, requires_grad=True))
            forward, state = timed(lambda p=live: quietly(p, None))
            passes = [
                timed(lambda f=f, s=state: f(s).backward(retain_graph=True))[0] for f in losses
            ]
            times.append([forward, *(seconds / forward for seconds in passes)])
        forward, *ratios = map(median, zip(*times, strict=True))
        rows.append([case, f"{forward:.3g} s", *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["Case", "Forward", "Energy", "∫ρ²", "ρ against white noise"]
    return table(header, rows, f"Each is the median of {RUNS} runs.")


PARTS = {"slp-step": slp_steps, "growth": growth, "backward": backward}


def measure(cases=PARTS):
    for name in cases:
        yield name, PARTS[name]()
