"""Move a condensate by three oscillator lengths in half a period, and leave it at rest."""

import math

import matplotlib.pyplot as plt
import numpy as np
import torch

import becalm

DISTANCE, DURATION = 3.0, math.pi
grid = becalm.Grid([(-9, 12)], [64])
start = becalm.solve(becalm.Problem(grid, "x^2 / 2", beta=10), backend="torch")
weights = torch.zeros(2, dtype=torch.float64, requires_grad=True)


def centre(t):
    """A straight ramp, bent by two sines that vanish at its ends."""
    s = t / DURATION
    bends = weights[0] * math.sin(2 * math.pi * s) + weights[1] * math.sin(4 * math.pi * s)
    return DISTANCE * min(s, 1) + bends * (s < 1)


def transport(times):
    moving = start.problem.replace(potential=lambda x, t: (x - centre(t)) ** 2 / 2)
    return becalm.evolve(moving, start, times, dt=0.02)


def heating():
    optimiser.zero_grad()
    excess = transport(DURATION).energy[-1] - start.energy
    excess.backward()
    return excess


times = np.linspace(0, 3 * DURATION, 91)
optimiser = torch.optim.LBFGS([weights], max_iter=8, line_search_fn="strong_wolfe")
figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for panel, title in zip(panels, ["straight", "shaped"], strict=True):
    if title == "shaped":
        optimiser.step(heating)
    with torch.no_grad():
        run = transport(times)
        panel.plot(times, [float(centre(t)) for t in times], "--", label="trap")
    panel.plot(times, run.centre[:, 0], label="cloud")
    panel.set(title=f"{title} ramp", xlabel="t")
panels[0].set_ylabel("x")
panels[0].legend()
figure.savefig("shape_ramp.png", dpi=80)
print(f"energy left in the cloud: {float(run.energy[-1] - start.energy):.6f}")
