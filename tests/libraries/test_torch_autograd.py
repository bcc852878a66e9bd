import warnings

import pytest
import torch
from costs import slow, slow_except
from helpers import MISCIBLE, MODELS, OVAL, TRAP, Saturating, Screened, cube, smooth_state
from pytest import approx
from torch.autograd import gradcheck, gradgradcheck

import becalm
from becalm import (
    SLP,
    ConvergenceWarning,
    Dipolar,
    Grid,
    LeeHuangYang,
    PowerLaw,
    Problem,
    Rabi,
    solve,
)


@pytest.fixture
def leaf(backend):
    return lambda value: backend.asarray(value).clone().requires_grad_()


def passes(function, *inputs):
    return gradcheck(
        function, inputs, eps=1e-5, atol=2e-6, rtol=1e-4, fast_mode=True, nondet_tol=1e-12
    )


def everything(state):
    scalars = state.energy, state.mu, state.angular_momentum, *state.energies.values()
    return state.psi, state.density, state.rms, state.populations, *scalars


@pytest.mark.parametrize(
    "grid",
    [cube(6, 40), cube(5.5, 28, 27), Grid([(-5, 5)] * 2, (24, 25), ["dirichlet", "neumann"])],
)
def test_gradcheck_at_rest(leaf, grid):
    trap = sum(0.5 * x * x + 0.1 * x for x in grid.coordinates())
    assert passes(
        lambda v, beta: everything(solve(Problem(grid, v, beta), tol=1e-12)), leaf(trap), leaf(5.0)
    )


@pytest.mark.slow
def test_gradcheck_with_a_vortex_in_an_anisotropic_trap(leaf):
    grid = cube(7, 40, 40)
    x, y = grid.coordinates()
    trap = (x * x + 1.2 * y * y) / 2
    start = solve(Problem(grid, trap, 50, 0.6))
    assert len(becalm.find_vortices(start)) == 1

    def function(v, beta, omega):
        return everything(solve(Problem(grid, v, beta, omega), initial=start, tol=1e-12))

    assert passes(function, leaf(trap), leaf(50.0), leaf(0.6))


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: MODELS["power-law"].replace(terms=[PowerLaw(a, 4), LeeHuangYang(b)]),
        lambda a, b: MODELS["dipolar"].replace(beta=6 * a, terms=[Dipolar(b, (1, 0, 2))]),
        lambda a, b: MODELS["power-law"].replace(terms=[PowerLaw(a, b)]),
        slow(lambda a, b: MODELS["dipolar"].replace(terms=[Dipolar(8, (a, 1, b))])),
        slow(
            lambda a, b: MODELS["dipolar"].replace(terms=[Dipolar(8, torch.stack([a, a * b, b]))])
        ),
        lambda a, b: MODELS["rabi"].replace(terms=[Rabi(a, b)]),
        slow(lambda a, b: MODELS["rotating-rabi"].replace(terms=[Rabi(a, b)])),
        lambda a, b: MODELS["mixture"].replace(beta=[[20, a], [a, 5 * b]]),
        lambda a, b: MODELS["mixture"].replace(
            beta=a * torch.tensor(MISCIBLE).to(a), potential=[TRAP, lambda x: b * x * x / 4]
        ),
        lambda a, b: MODELS["own-terms"].replace(terms=[Saturating(a), Screened(b)]),
        lambda a, b: Problem(cube(8, 64), lambda x: a * torch.square(x) / 4, -b / 3),
    ],
)
def test_terms_mixtures_and_closures_need_no_autograd_code(leaf, build):
    assert passes(
        lambda a, b: everything(solve(build(a, b), tol=1e-12, starts=1)), leaf(2.0), leaf(3.0)
    )


def test_a_tensor_is_checked_when_a_solve_reads_it(leaf):
    with pytest.raises(ValueError, match="power must be greater than 0"):
        solve(MODELS["1d"].replace(terms=[PowerLaw(1, leaf(-1.0))]))
    with pytest.raises(ValueError, match="not all zero"):
        solve(MODELS["dipolar"].replace(terms=[Dipolar(1, leaf([0.0, 0.0, 0.0]))]))


def test_hellmann_feynman_with_no_linear_solve(leaf, monkeypatch):
    monkeypatch.setattr("becalm._api.pipeline.autograd.respond", pytest.fail)
    grid = cube(7, 48, 48)
    trap, beta, omega = leaf(sum(x * x for x in grid.coordinates()) / 2), leaf(100.0), leaf(0.6)
    state = solve(Problem(grid, trap, beta, omega), starts=2)
    state.energy.backward()
    density = state.density.detach()
    assert (trap.grad - density * grid.cell_volume).abs().max() < 1e-12
    assert beta.grad.item() == approx(0.5 * (density**2).sum().item() * grid.cell_volume, abs=1e-12)
    assert omega.grad.item() == approx(-state.angular_momentum.item(), abs=1e-12)
    assert omega.grad < -0.9


def test_the_moment_of_inertia_at_rest(leaf):
    omega = leaf(0.0)
    solve(Problem(cube(7, 48, 48), "x^2 / 2 + 2 * y^2", 0, omega)).angular_momentum.backward()
    assert omega.grad.item() == approx((2 - 1) ** 2 / (2 * 1 * 2 * (1 + 2)))  # the cranking formula


def test_a_large_grid_takes_coarse_grids_and_single_precision(leaf):
    grid = cube(8, 256, 240)
    weights = torch.randn(
        grid.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )

    def function(beta):
        state = solve(Problem(grid, OVAL, beta), tol=1e-11)
        return state.rms, (state.density * weights.to(beta)).sum()

    assert passes(function, leaf(30.0))


def test_a_soliton_is_free_to_move(leaf):
    beta = leaf(-4.0)
    state = solve(Problem(cube(20, 512), 0, beta))
    (slope,) = torch.autograd.grad(state.mu, beta, retain_graph=True)
    assert slope.item() == approx(1, abs=1e-7)  # μ = −β²/8
    with pytest.warns(ConvergenceWarning, match="shift or turn"):
        state.density[260].backward()


def test_a_vortex_pair_is_free_to_turn(leaf):
    problem = Problem(cube(7, 80, 80), TRAP, 100, 0.6)
    start, omega = solve(problem, starts=4), leaf(0.6)
    solve(problem.replace(omega=omega), initial=start).angular_momentum.backward()
    up, down = (
        solve(problem.replace(omega=0.6 + d), initial=start).angular_momentum for d in (1e-3, -1e-3)
    )
    assert omega.grad.item() == approx((up - down) / 2e-3, rel=1e-3)


def test_gradients_that_cannot_be_trusted(leaf):
    problem = MODELS["1d"].replace(beta=leaf(20.0))
    with warnings.catch_warnings(action="ignore"):
        state = solve(problem, max_iterations=2)
    with pytest.warns(ConvergenceWarning, match="cannot be trusted"):
        state.energy.backward()
    with pytest.raises(ValueError, match="through SLP"):
        solve(problem, SLP(0.1))
    for name in ("energy", "mu"):
        with pytest.raises(NotImplementedError, match="second derivatives"):
            torch.autograd.grad(getattr(solve(problem), name), problem.beta, create_graph=True)


def test_the_graph_does_not_grow_with_the_iterations(leaf):
    def saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            solve(MODELS["2d"].replace(beta=leaf(20.0)), tol=tol)
        return sum(sizes)

    assert saved(1e-3) == saved(1e-12) > 0


@pytest.mark.parametrize("model", slow_except(MODELS, "1d", "rotating", "walls", "rabi"))
def test_the_operators_are_differentiable_twice(leaf, model):
    problem = MODELS[model]

    def losses(psi, beta, omega, tau):
        live = problem.replace(beta=beta, omega=omega if problem.omega else 0)
        results = [
            f(live, psi) for f in (becalm.energy, becalm.chemical_potential, becalm.hamiltonian)
        ]
        return *results, becalm.relaxed_energy(live, psi, tau), becalm.diffuse(live, psi, tau)

    inputs = leaf(smooth_state(problem) + 0.01), leaf(problem.beta), leaf(problem.omega), leaf(0.1)
    assert gradcheck(losses, inputs, fast_mode=True)
    assert gradgradcheck(losses, inputs, fast_mode=True)
