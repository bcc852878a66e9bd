"""Train a small network to design the trap for any wanted density, a batch of traps at a time.

No trap is ever shown to it: the loss compares the ground states of its traps with what was wanted.
"""

import matplotlib.pyplot as plt
import torch

import becalm
from becalm.nn import GroundStateLayer

torch.manual_seed(0)
grid = becalm.Grid((-10, 10), 96)
(x,) = grid.coordinates(becalm.get_backend("torch", dtype="float32"))
bumps = torch.exp(-((x - torch.linspace(-5, 5, 16)[:, None]) ** 2))  # spots of light


def wishes(count):
    """Pairs of clouds, of random places, widths and weights."""
    place, width, weight = torch.rand(3, count, 2, 1)
    centres = torch.tensor([[-1.0], [1.0]]) * (1 + 1.5 * place)
    clouds = ((0.5 + weight) * torch.exp(-(((x - centres) / (1 + 0.5 * width)) ** 2))).sum(1)
    return clouds / (clouds.sum(1, keepdim=True) * grid.cell_volume)


class Designer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(len(x), 64), torch.nn.Tanh(), torch.nn.Linear(64, len(bumps))
        )
        self.gas = GroundStateLayer(grid, tol=1e-3)

    def forward(self, wanted):
        traps = x**2 / 2 + 3 * self.network(3 * wanted) @ bumps
        return traps, self.gas(traps, 30.0)


def errors_of(densities, wanted):
    return (densities - wanted).norm(dim=1) / wanted.norm(dim=1)


model, steps, history = Designer(), 150, []
optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.95))
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, steps, pct_start=0.1)
for _ in range(steps):
    wanted = wishes(16)
    errors = errors_of(model(wanted)[1], wanted)
    optimiser.zero_grad()
    errors.square().mean().backward()
    optimiser.step()
    schedule.step()
    history.append(errors.mean().item())

with torch.no_grad():
    wanted = wishes(64)  # which it has never seen
    traps, densities = model(wanted)

figure, (top, middle, last) = plt.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
for n in range(3):
    top.plot(x, wanted[n], f"C{n}:")
    top.plot(x, densities[n], f"C{n}")
    middle.plot(x, traps[n], f"C{n}")
top.set(xlabel="x", xlim=(-6, 6), title="new wishes (dotted) and ground states")
middle.set(xlabel="x", xlim=(-6, 6), ylim=(None, 15), title="the network's traps")
last.semilogy(history)
last.set(xlabel="step", title="relative error of a batch")
figure.savefig("train_network.png", dpi=80)
print(f"mean relative error on new densities: {errors_of(densities, wanted).mean():.4f}")
