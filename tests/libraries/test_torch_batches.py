"""Gradients through a batch: those of `solve_many`, and of the layer."""

import pytest
import torch
from helpers import MISCIBLE, MODELS, OVAL, TRAP, Saturating, Screened, cube
from pytest import approx
from recording import with_recorded_transforms

from becalm import (
    ConvergenceWarning,
    Dipolar,
    LeeHuangYang,
    PowerLaw,
    Problem,
    Rabi,
    solve,
    solve_many,
)

BUILDS = {
    "potential-and-beta": lambda a, b: Problem(cube(8, 64), lambda x: a * x * x / 4 + x / b, b),
    "walls": lambda a, b: MODELS["walls"].replace(
        beta=5 * a, potential=lambda x, y: b * torch.cos(torch.pi * y / 3)
    ),
    "omega": lambda a, b: MODELS["rotating"].replace(beta=5 * a, omega=b / 10),
    "powers": lambda a, b: MODELS["power-law"].replace(terms=[PowerLaw(a, 4), LeeHuangYang(b)]),
    "dipolar": lambda a, b: MODELS["dipolar"].replace(beta=6 * a, terms=[Dipolar(b, (1, 0, 2))]),
    "rabi": lambda a, b: MODELS["rabi"].replace(terms=[Rabi(a, b)]),
    "mixture": lambda a, b: MODELS["mixture"].replace(beta=[[20, a], [a, 5 * b]]),
    "matrix": lambda a, b: MODELS["mixture"].replace(
        beta=a * torch.tensor(MISCIBLE).to(a), potential=[TRAP, lambda x: b * x * x / 4]
    ),
    "own-terms": lambda a, b: MODELS["own-terms"].replace(terms=[Saturating(a), Screened(b)]),
    "attractive": lambda a, b: Problem(cube(8, 96), lambda x: a * x * x / 4, -b / 3),
    "offset": lambda a, b: Problem(cube(8, 64), lambda x: x * x / 2 + 300 * (a - 2), b),
}
OPTIONS = {"tol": 1e-11, "starts": 1}


def loss_of(state):
    return state.rms.sum() + state.mu.sum() + state.energy + state.angular_momentum


@pytest.mark.parametrize("kind", BUILDS)
def test_gradients_equal_lone_ones_and_finite_differences(backend, kind):
    values = backend.asarray([[2.0, 3.0], [1.2, 2.0], [2.5, 3.5]]).requires_grad_()
    weights, build = backend.asarray([1.0, -2.0, 0.5]), BUILDS[kind]

    def losses(values):
        return torch.stack([loss_of(s) for s in solve_many([build(*v) for v in values], **OPTIONS)])

    (found,) = torch.autograd.grad(losses(values) @ weights, values)
    lone = torch.stack([loss_of(solve(build(*row), **OPTIONS)) for row in values])
    assert (found - torch.autograd.grad(lone @ weights, values)[0]).abs().max() < 1e-10
    with torch.no_grad():
        for column, step in enumerate(1e-4 * torch.eye(2).to(values)):
            slopes = weights * (losses(values + step) - losses(values - step)) / (2 * step.sum())
            assert found[:, column].tolist() == approx(slopes.tolist(), rel=1e-5, abs=1e-7)


def test_the_backward_pass_is_one_batch_and_skips_the_items_that_the_loss_ignores(place):
    backend, seen = with_recorded_transforms(place)
    betas = backend.asarray([5.0, 10.0, 20.0, 40.0]).requires_grad_()
    states = solve_many([MODELS["1d"].replace(beta=beta) for beta in betas], backend=backend)
    seen.clear()
    sum(state.rms[0] for state in states[1:]).backward()
    assert betas.grad.sign().tolist() == [0, 1, 1, 1]
    sizes = [transform.items for transform in seen]
    assert max(sizes) == 3
    assert sizes.count(3) > len(sizes) / 2


def test_only_the_items_that_are_free_to_move_lose_a_zero_mode(backend):
    """μ = −β²/8 for a free soliton. The trapped one has no zero mode, and so draws no warning."""
    betas, grid = backend.asarray([-4.0, -3.0, -5.0]).requires_grad_(), cube(16, 384)
    problems = [Problem(grid, v, beta) for v, beta in zip((0, TRAP, 0), betas, strict=True)]
    states = solve_many(problems, starts=1)
    (slopes,) = torch.autograd.grad(sum(s.mu for s in states), betas, retain_graph=True)
    (trapped,) = torch.autograd.grad(solve(problems[1], starts=1).mu, betas)
    assert slopes.tolist() == approx([1, trapped[1].item(), 1.25], abs=1e-7)
    with pytest.warns(ConvergenceWarning, match="shift or turn") as caught:
        (states[1].density[196] + states[2].density[196]).backward()
    assert [str(each.message)[:10] for each in caught] == ["problem 2:"]


@pytest.mark.filterwarnings("ignore::becalm.ResolutionWarning")
def test_an_unconverged_item_warns_only_if_the_loss_uses_it(backend):
    betas = backend.asarray([0.0, 30.0]).requires_grad_()
    problems = [Problem(cube(8, 64), TRAP, beta) for beta in betas]
    with pytest.warns(ConvergenceWarning, match="^problem 1: not converged"):
        exact, rough = solve_many(problems, initial="exp(-x^2 / 2)", max_iterations=2)
    (exact.energy + exact.rms[0]).backward(retain_graph=True)
    with pytest.warns(ConvergenceWarning, match="^problem 1: this gradient cannot be trusted"):
        rough.rms[0].backward()


def test_a_gradient_that_is_not_finite_stays_in_its_item(backend):
    betas = backend.asarray([5.0, 10.0]).requires_grad_()
    problems = [MODELS["1d"].replace(beta=beta) for beta in betas]
    first, second = solve_many(problems)
    (found,) = torch.autograd.grad(first.rms[0] + torch.nan * second.rms[0], betas)
    (lone,) = torch.autograd.grad(solve(problems[0]).rms[0], betas)
    assert found[0].item() == approx(lone[0].item(), abs=1e-12)
    assert found[1].isnan()


def test_items_with_and_without_a_graph_and_in_two_precisions_share_a_call(backend):
    beta = backend.asarray(5.0).requires_grad_()
    betas = [beta, 5.0, beta.detach(), beta.float(), 2 * beta]
    states = solve_many([Problem(cube(6, 30, 30), OVAL, each) for each in betas])
    tracked = [getattr(state.energy, "requires_grad", None) for state in states]
    assert tracked == [True, None, False, True, True]
    assert [state.psi.itemsize for state in states] == [8, 8, 8, 4, 8]
