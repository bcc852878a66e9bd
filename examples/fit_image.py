"""Recover β and two trap frequencies from a noisy image of the density.

In the Thomas–Fermi limit an image fixes only their ratios. It is the kinetic energy, which rounds
the cloud's edge, that sets their common scale; so this works best for moderate β.
"""

import matplotlib.pyplot as plt
import torch

import becalm

grid = becalm.Grid([(-6, 6), (-6, 6)], (128, 128))


def density_of(beta, wx, wy):
    problem = becalm.Problem(grid, lambda x, y: ((wx * x) ** 2 + (wy * y) ** 2) / 2, beta)
    return becalm.solve(problem).density


truth = torch.tensor([20.0, 1.0, 1.4], dtype=torch.float64)
clean = density_of(*truth)
noise = torch.randn(grid.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
image = clean + 0.005 * clean.max() * noise

logs = torch.tensor([8.0, 1.3, 1.1], dtype=torch.float64).log().requires_grad_()
optimiser = torch.optim.LBFGS([logs], max_iter=60, line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    loss = (density_of(*logs.exp()) - image).square().sum() / image.square().sum()
    loss.backward()
    return loss


optimiser.step(misfit)
found = logs.detach().exp()
fit = density_of(*found)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for panel, title, values in zip(
    axes, ("image", "fit", "difference"), (image, fit, image - fit), strict=True
):
    figure.colorbar(panel.imshow(values.T, origin="lower", extent=(-6, 6, -6, 6)))
    panel.set_title(title)
figure.suptitle("β = {:.2f} (20),  ωx = {:.4f} (1),  ωy = {:.4f} (1.4)".format(*found))
figure.savefig("fit_image.png", dpi=80)
print(f"worst relative error of the parameters: {(found / truth - 1).abs().max():.4f}")
