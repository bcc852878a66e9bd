"""Shape a trap with Adam until its ground state is a flat-topped ring."""

import matplotlib.pyplot as plt
import torch

import becalm
from becalm.nn import GroundStateLayer

grid = becalm.Grid([(-8, 8), (-8, 8)], (64, 64))
x, y = grid.coordinates("torch")
r = torch.hypot(x, y)
target = torch.sigmoid(3 * (r - 2)) * torch.sigmoid(3 * (5 - r))
target /= target.sum() * grid.cell_volume

# A harmonic trap, and a pattern of light that is blurred as a lens would blur it.
pattern = torch.zeros(grid.shape, dtype=torch.float64, requires_grad=True)
blur = becalm.Problem(grid)
layer = GroundStateLayer(grid, tol=1e-5, warm_start=True)
optimiser = torch.optim.Adam([pattern], lr=0.3)
errors = []
for _ in range(200):
    trap = r**2 / 2 + becalm.diffuse(blur, pattern, 0.05)
    density = layer(trap, 500)
    error = (density - target).norm() / target.norm()
    optimiser.zero_grad()
    error.square().backward()
    optimiser.step()
    errors.append(error.item())

figure, axes = plt.subplots(1, 4, figsize=(14, 3.3), layout="constrained")
pictures = {"wanted density": target, "density": density, "trap": trap.clamp(max=20)}
for panel, (title, values) in zip(axes, pictures.items(), strict=False):
    figure.colorbar(panel.imshow(values.detach().T, origin="lower", extent=(-8, 8, -8, 8)))
    panel.set_title(title)
axes[3].semilogy(errors)
axes[3].set(xlabel="step", title="relative error")
figure.savefig("shape_trap.png", dpi=80)
print(f"relative error of the density: {errors[-1]:.4f}")
