"""Tensors that change in place, as an optimiser changes them."""

import pytest
import torch
from helpers import cube
from pytest import approx

from becalm import LeeHuangYang, Problem, solve, solve_many, sweep

GRID = cube(6, 30, 30)
WAYS = {
    "solve": lambda problem: solve(problem, starts=1),
    "solve_many": lambda problem: solve_many([problem] * 2, starts=1)[1],
    "sweep": lambda problem: sweep(problem, {"populations": [None]}, starts=1)[0],
}


def leaves(backend):
    x, y = GRID.coordinates()
    values = (x * x + 1.3 * y * y) / 2, 5.0, 0.3, 2.0
    return [backend.asarray(value).clone().requires_grad_() for value in values]


def problem_of(potential, beta, omega, strength):
    return Problem(GRID, potential, beta, omega, terms=[LeeHuangYang(strength)])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("through_a_function", [False, True])
@pytest.mark.parametrize("changed", range(4), ids=["potential", "beta", "omega", "strength"])
def test_a_change_after_the_solve_leaves_its_gradient(backend, changed, through_a_function, way):
    inputs = potential, *others = leaves(backend)
    given = (lambda x, y: potential) if through_a_function else potential
    state = WAYS[way](problem_of(given, *others))
    loss = state.rms[0] + state.angular_momentum + state.energy
    expected = torch.autograd.grad(loss, inputs, retain_graph=True)
    with torch.no_grad():
        inputs[changed].mul_(1.5)
    for found, wanted in zip(torch.autograd.grad(loss, inputs), expected, strict=True):
        assert torch.equal(found, wanted)


@pytest.mark.parametrize("way", WAYS)
def test_a_problem_sees_an_optimisers_steps(backend, way):
    inputs = leaves(backend)
    problem, optimiser = problem_of(*inputs), torch.optim.SGD(inputs, lr=0.5)
    before = WAYS[way](problem)
    before.energy.backward()
    optimiser.step()
    after = WAYS[way](problem)
    fresh = solve(problem_of(*(tensor.detach().clone() for tensor in inputs)), starts=1)
    assert after.energy.item() == approx(fresh.energy.item(), abs=1e-12)
    assert after.energy < before.energy - 1e-3
    assert before.problem.beta.item() == 5 != after.problem.beta.item()
