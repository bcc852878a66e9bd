"""Gradients through a real-time run, against finite differences."""

import math

import pytest
import torch
from families import families
from helpers import TRAP, cube
from pytest import approx

import becalm
from becalm import Dipolar, Grid, Problem, evolve, solve

pytestmark = pytest.mark.filterwarnings(
    "ignore::becalm.ResolutionWarning", "ignore::becalm.BoxWarning"
)

LINE, PLANE = cube(6, 24), cube(4.5, 14, 16)
FAMILIES = families(LINE) | {
    "ramp": lambda a, b: Problem(LINE, lambda x, t: x * x / 2 + a * x * t, lambda t: b * t),
    "late": lambda a, b: Problem(LINE, lambda x, t: x * x / 2 if t < 0.05 else a * x * x + b * x),
    "sine": lambda a, b: Problem(PLANE, "x^2 + y^2 / 2", b, lambda t: a * torch.sin(t)),
    "dipoles": lambda a, b: Problem(LINE, TRAP, b, terms=[Dipolar(lambda t: 9 * a * t, width=1)]),
    "walls": lambda a, b: Problem(
        LINE, lambda x, t: torch.where(abs(x) < 4, a * x * (1 + t), torch.inf), b
    ),
}


def loss(family, p, **options):
    problem = FAMILIES[family](p[0], p[1])
    start = [lambda x, *others, n=n: bump(p[2] + n, x, *others) for n in range(5)]
    count = 2 * problem.spin + 1 if problem.spin else 2 if isinstance(problem.beta, tuple) else 0
    if hasattr(problem.grid, "winding"):
        start = [lambda *r: bump(0, *r) * (1 + p[2] * sum(x * x for x in r))]
    run = evolve(
        problem, start[:count] or start[0], [0.05, 0.1], keep=True, backend="torch", **options
    )
    ramp = torch.linspace(0, 1, run.psi.numel()).reshape(run.psi.shape)
    series = (run.energy, run.rms, run.centre, run.angular_momentum, run.populations[:, 0])
    return (ramp * (run.frames[0] + 1j * run.psi)).real.mean() + sum(each.sum() for each in series)


def bump(phase, x, *others):
    return torch.exp(-(x * x + sum(y * y for y in others)) / 2 + 0.2j * phase * x) * (2 + phase)


def assert_right_gradient(function):
    p = torch.tensor([2.0, 3.0, 0.5], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(function(p), p)
    with torch.no_grad():
        steps = 1e-4 * torch.eye(3, dtype=torch.float64)
        expected = [float(function(p + step) - function(p - step)) / 2e-4 for step in steps]
    assert found.tolist() == approx(expected, rel=1e-5, abs=1e-7)
    assert min(map(abs, expected)) > 1e-7


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_reach_the_start_and_every_parameter(family, damping):
    assert_right_gradient(lambda p: loss(family, p, dt=0.05, damping=damping))


@pytest.mark.parametrize("family", ["masses", "ramp"])
def test_gradients_pass_through_chosen_steps(family):
    assert_right_gradient(lambda p: loss(family, p, tol=1e-9))


def test_the_steps_follow_a_control_that_is_still_zero():
    """A force f moves the centre by ∫f(s) sin(T − s) ds. The tensor appears only with the pulse."""
    height = torch.zeros((), dtype=torch.float64, requires_grad=True)
    problem = Problem(cube(8, 48), lambda x, t: x * x / 2 - (height * x if 2 < t < 2.5 else 0))
    evolve(problem, "exp(-x^2 / 2)", 5).centre[-1, 0].backward()
    assert float(height.grad) == approx(math.cos(2.5) - math.cos(3), rel=1e-5)


def test_gradients_pass_from_a_solve_through_a_quench():
    def width(p):
        state = solve(Problem(cube(7, 32), TRAP, p[0]), tol=1e-11)
        after = Problem(cube(7, 40), lambda x: p[2] * x * x, p[1])
        return evolve(after, state, 0.5, dt=0.1).rms.sum()

    assert_right_gradient(width)


def test_what_would_lose_a_gradient_is_refused(tmp_path):
    beta = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)

    def width(beta, **options):
        return evolve(Problem(LINE, TRAP, beta), "exp(-x^2)", 0.1, dt=0.1, **options).rms.sum()

    with pytest.raises(ValueError, match="checkpoint cannot be used with gradients"):
        width(beta, checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match=r"under torch\.func"):
        torch.func.vmap(width)(torch.ones(2, dtype=torch.float64))
    with pytest.raises(TypeError, match="times cannot carry a gradient"):
        evolve(Problem(LINE), 1, beta)
    with pytest.raises(ValueError, match="from a radial grid"):
        evolve(Problem(PLANE, TRAP), solve(Problem(Grid.radial(6, 24), TRAP, beta)), 0.1)


def test_tensors_decide_the_library_and_the_precision():
    start = torch.exp(-(torch.as_tensor(LINE.axes[0], dtype=torch.float32) ** 2))
    before = start.clone()
    run = evolve(Problem(LINE, TRAP), start, torch.linspace(0, 1, 3), tol=1e-4)
    assert (run.psi.dtype, run.energy.dtype) == (torch.complex64, torch.float32)
    assert torch.equal(start, before)
    assert isinstance(run, becalm.Trajectory)
