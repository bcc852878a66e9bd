"""Regenerate the paper's tables, beside the printed values, and its figures."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from matplotlib.figure import Figure

import becalm
from benchmarks import paper_tables as paper
from benchmarks.report import table


def beside(ours, printed):
    return [f"{a:.2e} ({b:.2e})" for a, b in zip(ours, printed, strict=False)]


def table_1d(number):
    order, in_tau = 2 - number % 2, number < 3
    printed = (paper.IN_TAU if in_tau else paper.IN_SPACE)[order]
    errors = paper.errors_in_tau if in_tau else paper.errors_in_space
    rows = [[f"1/{n}", *beside(errors(order, n), row)] for n, row in printed.items()]
    header = ["τ" if in_tau else "h", "error in φ", "error in E", "error in μ"]
    return {f"paper-table{number}": table(header, rows)}


def table_2d():
    rows = [
        [number, f"1/{n}", *beside(ours := paper.errors_in_2d(number, n), row), ours[2]]
        for number, printed in paper.IN_2D.items()
        for n, row in printed.items()
    ]
    return {"paper-table5": table(["Algorithm", "τ", "error in φ", "E − Eτ", "steps"], rows)}


def energies(problem, method, start, tol, every=1):
    """The history holds the true energy only now and then, so a callback measures it."""
    true = []

    def measure(step):
        if step.iteration % every == 0:
            true.append((step.iteration, becalm.energy(problem, step.psi)))

    state = paper.quietly(problem, method, initial=start, tol=tol, callback=measure)
    return state, np.transpose(true)


def kappa_figure():
    figure, problem = Figure(figsize=(13, 6), layout="constrained"), paper.example1()
    lowest = becalm.solve(problem).energy
    for number, (top, bottom) in enumerate(figure.subplots(2, 4).T, 1):
        for rule in ("bound", "adaptive", "reduced"):
            method = paper.algorithm(number, 1 / 8, 1 / 8 if number < 3 else 1 / 80, 10, rule)
            state, (steps, true) = energies(problem, method, paper.GAUSSIAN, 1e-7)
            top.semilogx(state.history.iteration, state.history.relaxed_energy, label=rule)
            bottom.loglog(steps, true - lowest)
        top.set(title=f"Algorithm {number}", ylabel="relaxed energy")
        bottom.set(xlabel="iteration", ylabel="true energy above the minimum")
    figure.axes[0].legend(title="κ")
    return {"paper-kappa": figure}


def decay_figure():
    figure, problem = Figure(figsize=(10, 3.8), layout="constrained"), paper.example2()
    (left, right), lowest = figure.subplots(1, 2), becalm.solve(problem).energy
    for number in (1, 2, 3, 4):
        method = paper.algorithm(number, 1 / 16, 1 / 16 if number < 3 else 1 / 256)
        state, (steps, true) = energies(problem, method, paper.GAUSSIAN, 1e-7)
        style = {"label": f"Algorithm {number}", "ls": "-" if number < 3 else "--"}
        left.semilogx(state.history.iteration, state.history.relaxed_energy, **style)
        right.loglog(steps, true - lowest, **style)
    left.set(xlabel="iteration", ylabel="relaxed energy")
    right.set(xlabel="iteration", ylabel="true energy above the minimum")
    left.legend()
    return {"paper-decay": figure}


def density(axes, state, title):
    axes.imshow(state.density.T, origin="lower", extent=(-12, 12, -12, 12), cmap="magma")
    axes.set_title(f"{title}\nE = {state.energy:.6f}", fontsize=10)


def rotating_figures():
    densities = Figure(figsize=(15, 6.4), layout="constrained")
    refinement = Figure(figsize=(11, 6.6), layout="constrained")
    for omega, row, (before, after, curve) in zip(
        (0.5, 0.9), densities.subplots(2, 5), refinement.subplots(2, 3), strict=True
    ):
        problem, start = paper.example3(omega)
        for number, axes in enumerate(row[:4], 1):
            state = paper.quietly(
                problem, paper.algorithm(number, 1 / 64, 1 / 128), initial=start, tol=2e-3
            )
            density(axes, state, f"Ω = {omega}, Algorithm {number}")
            row[4].semilogx(state.history.iteration, state.history.relaxed_energy, label=number)
        row[4].set(
            xlabel="iteration",
            ylabel="relaxed energy",
            ylim=(state.energy - 0.15, state.energy + 2),
        )
        row[4].legend(title="Algorithm")
        refined = paper.quietly(problem, becalm.RLBFGS(), initial=state, tol=1e-6)
        density(before, state, f"Ω = {omega}, Algorithm 4")
        density(after, refined, "then RLBFGS")
        curve.semilogy(refined.history.iteration, refined.history.residual)
        curve.set(xlabel="iteration of RLBFGS", ylabel="residual")
    return {"paper-rotating": densities, "paper-refinement": refinement}


PARTS = {
    "rotating": rotating_figures,
    **{f"table{number}": partial(table_1d, number) for number in (3, 4, 1, 2)},
    "table5": table_2d,
    "kappa": kappa_figure,
    "decay": decay_figure,
}


def measure(cases=PARTS):
    """Nothing here is timed, so the parts run side by side, on one thread each."""
    workers = becalm.get_backend().threads
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for part in [pool.submit(PARTS[name]) for name in cases]:
            yield from part.result().items()
