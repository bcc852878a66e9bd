"""PyTorch's blocks, and the short cuts of the backward pass."""

import pytest
import torch
from helpers import OVAL, TRAP, cube, host
from pytest import approx
from recording import quietly, record_calls, with_recorded_transforms

from becalm import RLBFGS, Problem, solve
from becalm._backends import torch_backend
from becalm._backends.base import Backend
from becalm._backends.pytorch.updates import as_update


@pytest.mark.parametrize("changes", [{}, {"omega": 0.4}, {"beta": [[300, 100], [100, 200]]}])
def test_blocks_give_the_iterates_of_the_plain_array_api(backend, monkeypatch, changes):
    calls = record_calls(monkeypatch, torch_backend, "map_in_blocks")
    problem = Problem(cube(8, 540, 512), TRAP, 300).replace(**changes)
    fast, plain = (
        quietly(problem, RLBFGS(), initial="exp(-r^2 / 8)", max_iterations=3, backend=each)
        for each in (backend, Backend("array_api_compat.numpy"))
    )
    assert abs(host(fast.psi) - plain.psi).max() < 1e-11
    assert (len(calls) > 10) == (backend.device.type == "cpu")


@pytest.mark.parametrize(
    ("formula", "fused"),
    [
        (lambda a, b, c: a * b, True),
        (lambda a, b, c: a + b * c, True),
        (lambda a, b, c: a - c / 3 * b, True),
        (lambda a, b, c: a * b - c * a, False),
        (lambda a, b, c: a + (b + c * a), False),
        (lambda a, b, c: a - 2 * b, False),
        (lambda a, b, c: abs(a) * b, False),
    ],
)
def test_an_update_is_one_pass_and_any_other_formula_keeps_its_value(backend, formula, fused):
    values = torch.rand(2, 2, 1, 2**18 + 1, generator=torch.Generator().manual_seed(0))
    fields = *backend.asarray(values.numpy()), backend.asarray([[[2.0]], [[5.0]]])
    assert (as_update(formula, fields) is not None) == fused
    assert (backend.field(formula, fields) - formula(*fields)).abs().max() < 1e-15


def test_the_backward_pass_takes_coarse_grids_and_single_precision(place):
    (backend, seen), grid = with_recorded_transforms(place), cube(8, 256, 240)
    beta = backend.asarray(30.0).requires_grad_()
    state = solve(Problem(grid, OVAL, beta), backend=backend)
    up, down = (solve(Problem(cube(8, 80, 80), OVAL, 30 + d), tol=1e-11) for d in (1e-3, -1e-3))
    noise = torch.randn(grid.shape, generator=torch.Generator().manual_seed(0)).to(beta)

    seen.clear()
    (slope,) = torch.autograd.grad(state.rms[0], beta, retain_graph=True)
    assert slope.item() == approx((up.rms[0] - down.rms[0]) / 2e-3, rel=1e-6)
    finest = [each for each in seen if each.shape == grid.shape]
    assert len(finest) < 20 < len(seen) - len(finest)  # with no coarse grid, it takes about 50

    seen.clear()
    (state.density * noise).sum().backward()  # no coarse grid sees much of this
    finest = [each.single for each in seen if each.shape == grid.shape]
    assert sum(finest) > 0.6 * len(finest)
    assert len(finest) == len(seen)


def test_a_large_inverse_transform_goes_by_axes_to_the_same_field(backend):
    field = torch.rand(2, 1, 84, 80, 81, generator=torch.Generator().manual_seed(0))
    field, axes = backend.asarray(field.numpy()), (2, 3, 4)
    back = backend.fft.irfft(backend.fft.rfft(field, axes), axes, field.shape[2:])
    assert (back - field).abs().max() < 1e-14
