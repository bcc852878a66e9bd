"""`torch.func` and forward mode, against finite differences and plain solves."""

import itertools

import pytest
import torch
from helpers import MISCIBLE, MODELS, TRAP, Saturating, Screened, cube
from pytest import approx
from recording import with_recorded_transforms
from torch.autograd import forward_ad
from torch.func import functional_call, grad, jacfwd, jacrev, jvp, vjp, vmap

import becalm
from becalm import SLP, Dipolar, LeeHuangYang, PowerLaw, Problem, Rabi, solve, solve_many
from becalm.nn import GroundStateLayer

GRID = cube(8, 64)
BUILDS = {
    "function": lambda a, b: Problem(GRID, lambda x: a * x * x / 4 + x / b, b),
    "offset": lambda a, b: Problem(GRID, lambda x: x * x / 2 + 300 * (a - 2), b),
    "hard-wall": lambda a, b: Problem(GRID, lambda x: torch.where(x < 6, a * x * x, torch.inf), b),
    "omega": lambda a, b: MODELS["rotating"].replace(beta=5 * a, omega=(b - 3) / 5),
    "powers": lambda a, b: MODELS["power-law"].replace(terms=[PowerLaw(2, a), LeeHuangYang(b)]),
    "dipolar": lambda a, b: MODELS["dipolar"].replace(terms=[Dipolar(b, (1, 0, a))]),
    "rabi": lambda a, b: MODELS["rabi"].replace(terms=[Rabi(a, b)]),
    "mixture": lambda a, b: MODELS["mixture"].replace(
        beta=[[20, a], [a, 15]],
        potential=[TRAP, "x^2 / 2 + 500"],
        populations=(1 / b, 1 - 1 / b),
    ),
    "own-terms": lambda a, b: MODELS["own-terms"].replace(terms=[Saturating(a), Screened(b)]),
    "attractive": lambda a, b: Problem(cube(8, 96), lambda x: a * x * x / 4, -b / 3),
}


def observed(problem):
    state = solve(problem, tol=1e-11, starts=1)
    psi = state.psi.flatten()[::7][:3]
    parts = state.energy, state.mu, state.rms, state.angular_momentum, state.energies["potential"]
    return torch.cat([part.flatten() for part in (*parts, state.populations, psi.real)])


def differences(function, point, step=1e-4):
    steps = step * torch.eye(len(point)).to(point)
    return torch.stack(
        [(function(point + s) - function(point - s)) / (2 * step) for s in steps], -1
    )


def same(found, expected, within=1e-9):
    torch.testing.assert_close(found, expected, rtol=within, atol=within)


def width(beta):
    return solve(MODELS["1d"].replace(beta=beta), tol=1e-11).rms[0]


@pytest.mark.parametrize("kind", BUILDS)
def test_every_transform_of_every_model(backend, kind):
    points = backend.asarray([[2.5, 3.5], [2.0, 3.0]])

    def function(point):
        return observed(BUILDS[kind](*point))

    values = torch.stack([function(point) for point in points])
    slopes = torch.stack([differences(function, point) for point in points])
    same(vmap(function)(points), values)
    same(jacrev(function)(points[0]), slopes[0], 2e-6)
    same(vmap(jacfwd(function))(points), slopes, 2e-6)
    same(grad(lambda p: vmap(function)(p).sum())(points), slopes.sum(1), 2e-6)


def test_the_other_ways_to_a_derivative(backend):
    betas = backend.asarray([5.0, 20.0])
    slopes = differences(lambda b: width(b[0]) + width(b[1]), betas)
    beta, one = betas[0], torch.ones_like(betas[0])
    same(vmap(grad(width))(betas), slopes)
    same(jvp(width, (beta,), (one,))[1], slopes[0])
    same(jvp(vmap(width), (betas,), (torch.ones_like(betas),))[1], slopes)
    same(vjp(width, beta)[1](one)[0], slopes[0])
    with torch.no_grad(), forward_ad.dual_level():
        same(forward_ad.unpack_dual(width(forward_ad.make_dual(beta, one))).tangent, slopes[0])
    vmap(width)(betas.requires_grad_()).sum().backward()
    same(betas.grad, slopes)
    result = width(betas[0])
    (rows,) = vmap(lambda weight: torch.autograd.grad(result, betas, weight))(betas.detach())
    same(rows[:, 0], betas * slopes[0])


def test_vmap_is_one_batch_forward_and_backward(place):
    backend, seen = with_recorded_transforms(place)

    def function(beta):
        return solve(MODELS["1d"].replace(beta=beta), backend=backend).rms[0]

    def transforms(run, betas):
        seen.clear()
        run(betas)
        return len(seen)

    betas = torch.linspace(5, 20, 12).to(backend.device, backend.dtype)
    slowest = max(transforms(grad(function), beta) for beta in betas)
    assert transforms(vmap(vmap(grad(function))), betas.reshape(3, 4)) < 1.2 * slowest
    assert max(transform.items for transform in seen) == 12


@pytest.mark.parametrize("name", ["energy", "mu", "rms"])
@pytest.mark.parametrize(("outer", "inner"), list(itertools.product([jacrev, jacfwd], repeat=2)))
@pytest.mark.parametrize("first", [0, 1])
def test_second_derivatives_are_refused(backend, name, outer, inner, first):
    def function(a, b):
        return getattr(solve(BUILDS["function"](a, b)), name)

    with pytest.raises(NotImplementedError, match="second derivatives"):
        outer(inner(function, first), 1)(*backend.asarray([2.0, 3.0]))


def test_second_derivatives_across_autograd_and_its_neighbours_are_refused(backend):
    beta, one = backend.asarray(5.0).requires_grad_(), backend.asarray(1.0)

    def over_forward_mode():
        with forward_ad.dual_level():
            forward_ad.unpack_dual(width(forward_ad.make_dual(beta, one))).tangent.backward()

    def under_forward_mode():
        with forward_ad.dual_level():
            torch.autograd.grad(width(forward_ad.make_dual(beta, one)), beta)

    for attempt in (
        lambda: grad(width)(beta).backward(),
        lambda: jvp(width, (beta,), (one,))[1].backward(),
        lambda: torch.autograd.functional.hessian(lambda b: vmap(width)(b).sum(), beta[None]),
        over_forward_mode,
        under_forward_mode,
    ):
        with pytest.raises(NotImplementedError, match="second derivatives"):
            attempt()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_the_layer_as_a_function_of_its_parameters(backend, dtype):
    (x,) = GRID.coordinates(backend)
    strength = torch.nn.Parameter(backend.asarray(3.0))
    layer = GroundStateLayer(GRID, terms=[LeeHuangYang(strength)], warm_start=True).to(dtype)
    traps = torch.stack([x * x / 2, x * x, (x - 1) ** 2]).to(dtype)

    def loss(weights, trap):
        return functional_call(layer, weights, (trap, 5.0)).square().sum()

    weights = dict(layer.named_parameters())
    each = vmap(grad(loss), (None, 0))(weights, traps)["term0_strength"]
    whole = grad(loss)(weights, traps)["term0_strength"]
    expected = [torch.autograd.grad(loss(weights, trap), strength)[0] for trap in traps]
    within = 1e-8 if dtype == torch.float64 else 1e-4
    same(each, torch.stack(expected), within)
    same(whole, sum(expected), within)
    mixtures = vmap(lambda trap: layer(trap, MISCIBLE), 1)(traps.T)
    same(mixtures, layer(traps[:, None], MISCIBLE), within)


def test_the_jacobian_of_a_density_is_symmetric_and_goes_in_pieces(backend, monkeypatch):
    monkeypatch.setattr("becalm._api.pipeline.autograd.largest_batch", lambda *_: 20)
    (x,) = GRID.coordinates(backend)
    layer = GroundStateLayer(GRID, tol=1e-11)
    response = jacrev(layer)(x * x / 2, 5.0)
    same(response, response.T, 1e-8)
    (slope,) = torch.gradient(layer(x * x / 2, 5.0), spacing=GRID.spacing)
    same(response @ x, slope, 0.01)  # a force only shifts the gas in a harmonic trap


def test_a_copy_that_fails(backend):
    (x,) = GRID.coordinates(backend)
    traps, beta = torch.stack([x * x / 2, x * torch.nan, x * x]), backend.asarray(5.0)
    with pytest.raises(ValueError, match=r"^vmap's item 1: potential must be finite"):
        vmap(GroundStateLayer(GRID), (0, None))(traps, beta)
    layer = GroundStateLayer(GRID, failures="nan")

    def loss(beta, traps):
        density = vmap(layer, (0, None))(traps, beta)
        return density.square().nansum(), density

    with pytest.warns(becalm.ConvergenceWarning, match="^vmap's item 1: the state is NaN"):
        slope, density = grad(loss, has_aux=True)(beta, traps)
    assert density[1].isnan().all()
    same((slope, density[::2]), grad(loss, has_aux=True)(beta, traps[::2]))


def test_warnings_name_their_copy_and_still_look_between_the_points(backend):
    def energy(depth):
        def trap(x):
            return x * x / 2 - depth * torch.exp(-((x - 0.125) ** 2) / 1e-3)

        state = solve(Problem(GRID, trap, 5))
        assert "converged=True" in repr(state)
        return state.energy

    with pytest.warns(becalm.ResolutionWarning, match="between its points") as caught:
        vmap(grad(energy))(backend.asarray([0.0, 30.0]))
    assert [str(each.message)[:14] for each in caught] == ["vmap's item 1:"]


def test_solves_that_feed_each_other_within_a_transform(backend):
    def function(beta):
        problem = MODELS["1d"].replace(beta=beta)
        rough = solve(problem.replace(beta=beta.detach()), SLP(0.1), tol=1e-3)
        first, second = solve_many([problem, problem.replace(beta=2 * beta)], initial=rough)
        return first.rms[0] * second.rms[0]

    betas = backend.asarray([5.0, 9.0])
    same(vmap(grad(function))(betas), differences(lambda b: sum(map(function, b)), betas), 1e-4)


def test_slp_has_values_but_no_derivatives(backend):
    def energy(beta):
        return solve(MODELS["1d"].replace(beta=beta), SLP(0.1), tol=1e-4).energy

    betas = backend.asarray([5.0, 9.0])
    same(vmap(energy)(betas), torch.stack([energy(beta) for beta in betas]))
    for transform in (jacrev, jacfwd):
        with pytest.raises(ValueError, match="through SLP"):
            transform(energy)(betas[0])


def test_what_reads_one_state_works_under_grad_and_is_refused_under_vmap(backend, tmp_path):
    def energy(frequency):
        problem = Problem(cube(3, 16), lambda x: (frequency * x) ** 2 / 2)
        state = solve(problem, accuracy=1e-8)
        assert state.error < 1e-7
        becalm.save(state, tmp_path / "state.nc")
        return state.energy

    frequencies = backend.asarray([1.0, 2.0])
    assert grad(energy)(frequencies[0]).item() == approx(0.5, abs=1e-6)
    assert jacfwd(energy)(frequencies[0]).item() == approx(0.5, abs=1e-6)
    with pytest.raises(ValueError, match="outside vmap"):
        vmap(energy)(frequencies)
    with pytest.raises(ValueError, match="checkpoint cannot be used under vmap"):
        vmap(lambda b: solve(Problem(GRID, TRAP, b), checkpoint=tmp_path / "a.nc").mu)(frequencies)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_what_would_replay_one_solve_or_cannot_be_batched_is_refused(backend):
    beta = backend.asarray(5.0)
    with pytest.raises(NotImplementedError, match="cannot be traced"):
        torch.func.linearize(width, beta)
    with pytest.raises(NotImplementedError, match="cannot be traced"):
        torch.jit.trace(width, beta)
    with pytest.raises(NotImplementedError, match=r"torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(width, beta, vectorize=True)
