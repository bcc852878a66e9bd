"""Regenerate the paper's tables, beside the printed values, and its figures."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import becalm
from benchmarks import paper_tables as paper
from benchmarks.report import add_write_option, publish, publish_picture, table


def beside(ours, printed):
    return [f"{a:.2e} ({b:.2e})" for a, b in zip(ours, printed, strict=False)]


def tables(write):
    errors = ["error in φ", "error in E", "error in μ"]
    for order in (1, 2):
        for number, name, printed, measure in (
            (order, "τ", paper.IN_TAU, paper.errors_in_tau),
            (order + 2, "h", paper.IN_SPACE, paper.errors_in_space),
        ):
            rows = [
                [f"1/{n}", *beside(measure(order, n), row)] for n, row in printed[order].items()
            ]
            publish(f"paper-table{number}", table([name, *errors], rows), write)
    rows = [
        [number, f"1/{n}", *beside(ours := paper.errors_in_2d(number, n), row), f"{ours[2]:.2f}"]
        for number, printed in paper.IN_2D.items()
        for n, row in printed.items()
    ]
    publish("paper-table5", table(["Algorithm", "τ", errors[0], "E − Eτ", "seconds"], rows), write)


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
    return figure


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
    return figure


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["tables", "figures"])
    add_write_option(parser)
    options = parser.parse_args()
    if options.only != "figures":
        tables(options.write)
    if options.only != "tables":
        figures = {"paper-kappa": kappa_figure(), "paper-decay": decay_figure()}
        for name, figure in (figures | rotating_figures()).items():
            publish_picture(name, figure, options.write)


if __name__ == "__main__":
    main()
