import pickle
import warnings

import pytest
import torch
from costs import slow_except
from helpers import MISCIBLE, MODELS, ROOT, TRAP, cube, run_python
from recording import record_calls, with_recorded_transforms

import becalm
from becalm._api.solve import solve_all
from becalm.nn import GroundStateLayer

GRID = cube(8, 64)


@pytest.fixture
def traps(backend):
    (x,) = GRID.coordinates(backend)
    return torch.stack([x * x / 2, x * x, (x - 1) ** 2])


def test_batches_of_either_or_both(traps):
    layer, betas = GroundStateLayer(GRID), torch.tensor([1.0, 5.0, 9.0]).to(traps)
    both = layer(traps, betas)
    assert both.shape == (3, 64)
    assert torch.equal(both[1], becalm.solve(becalm.Problem(GRID, traps[1], 5)).density)
    assert torch.equal(layer(traps, 5.0)[1], both[1])
    assert torch.equal(layer(traps[1], betas)[1], both[1])
    assert torch.equal(layer(traps[1], 5), both[1])
    assert layer(traps[:, None], MISCIBLE).shape == (3, 2, 64)
    with pytest.raises(ValueError, match="one size"):
        layer(traps, betas[:2])


def test_gradients_in_both_precisions(traps):
    gradients = []
    for dtype in (torch.float64, torch.float32):
        potential = traps.to(dtype).clone().requires_grad_()
        density = GroundStateLayer(GRID).to(dtype)(potential, 5.0)
        density.square().sum().backward()
        assert density.dtype == potential.grad.dtype == dtype
        gradients.append(potential.grad)
    assert gradients[0].abs().max() > 1e-3
    assert (gradients[0] - gradients[1]).abs().max() < 1e-5


def test_parameters_state_dict_and_pickling():
    def build(strength):
        return GroundStateLayer(
            GRID, terms=[becalm.LeeHuangYang(torch.nn.Parameter(torch.tensor(strength)))]
        )

    layer, other = build(3.0), build(0.5)
    other.load_state_dict(layer.state_dict())
    expected = layer(TRAP, 1)
    assert torch.equal(other(TRAP, 1), expected)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(TRAP, 1), expected)
    expected[32].backward()
    assert next(layer.parameters()).grad < 0
    assert (expected.dtype, layer.to(torch.float32)(TRAP, 1).dtype) == (
        torch.float64,
        torch.float32,
    )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_warm_start_carries_across_modes(traps, mode, monkeypatch):
    counts = []

    def counting(*arguments, **options):
        states = solve_all(*arguments, **options)
        counts.extend(state.iterations for state in states)
        return states

    monkeypatch.setattr("becalm.nn.solve_all", counting)
    layer, potential = GroundStateLayer(GRID, warm_start=True), traps.clone().requires_grad_()
    with mode():
        assert not layer(potential, 5.0).requires_grad
    layer(potential, 5.0).square().sum().backward()
    assert min(counts[:3]) > 5
    assert counts[3:] == [0, 0, 0]
    assert potential.grad.abs().max() > 0


@pytest.mark.parametrize("method", [None, becalm.RLBFGS()], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("model", slow_except(MODELS, "1d", "rotating", "walls", "mixture"))
def test_each_item_and_its_gradient_are_those_of_a_lone_solve(backend, model, dtype, method):
    problem, options = MODELS[model], {"method": method, "starts": 1}
    shared = {name: getattr(problem, name) for name in ("omega", "terms", "populations")}
    trap = becalm.solve(problem, starts=1)._origin.potential[0].reshape(-1, *problem.grid.shape)
    trap = trap if isinstance(problem.beta, tuple) else trap[0]
    inputs = [
        torch.stack([factor * backend.asarray(value) for factor in factors]).to(dtype)
        for value, factors in ((trap, (1, 1.1)), (problem.beta, (1, 0.8)))
    ]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    together = GroundStateLayer(problem.grid, **shared, **options)(*inputs)
    problems = [problem.replace(potential=v, beta=beta) for v, beta in zip(*inputs, strict=True)]
    alone = torch.stack([becalm.solve(each, **options).density for each in problems])
    results = [(d, *torch.autograd.grad(d.square().sum(), inputs)) for d in (together, alone)]
    for found, expected in zip(*results, strict=True):
        assert (found - expected).abs().max() < 1e3 * torch.finfo(dtype).eps * expected.abs().max()


def test_a_shared_parameter_gathers_the_gradients_of_all_items(backend):
    grid = cube(6, 30, 30)
    x, y = grid.coordinates(backend)
    traps = torch.stack([x * x / 2 + n * y * y for n in (0.7, 1.0)])

    def loss(omega, strength):
        layer = GroundStateLayer(grid, omega=omega, terms=[becalm.PowerLaw(strength, 4)], tol=1e-11)
        return (layer(traps, 5.0) * x * x).sum()

    inputs = [backend.asarray(value).requires_grad_() for value in (0.3, 20.0)]
    assert torch.autograd.gradcheck(loss, inputs, eps=1e-4, atol=0, rtol=1e-5)


def test_the_items_advance_together_forward_and_backward(place, traps, monkeypatch):
    backend, seen = with_recorded_transforms(place)
    monkeypatch.setattr(GroundStateLayer, "_backend", lambda *_: backend)

    def transforms(potential):
        seen.clear()
        density = GroundStateLayer(GRID)(potential.clone().requires_grad_(), 5.0)
        forward = len(seen)
        density.square().sum().backward()
        return torch.tensor([forward, len(seen) - forward])

    slowest = torch.stack([transforms(trap) for trap in traps]).amax(dim=0)
    assert slowest.min() > 10
    assert (transforms(traps.repeat(4, 1)) <= slowest + 2).all()


def test_a_warning_names_its_item(traps):
    traps[2] /= 100
    with pytest.warns(becalm.BoxWarning) as caught:
        GroundStateLayer(GRID)(traps, 5.0)
    assert [str(each.message)[:7] for each in caught] == ["item 2:"]


def spoiled(backend, cause):
    """A grid, and three items of which the second fails."""
    grid = cube(5, 20, 20, 20) if cause == "collapse" else cube(5, 32, 32)
    trap = sum(x * x for x in grid.coordinates(backend)) / 2
    traps, betas = torch.stack([trap, trap, 1.1 * trap]), backend.asarray([-1.0, -1.0, -0.5])
    if cause == "nan":
        traps[1, 3, 4] = torch.nan
    else:
        betas[1] = {"collapse": -30, "known-collapse": -7}[cause]
    return grid, traps.requires_grad_(), betas.requires_grad_()


FAILURES = {
    "collapse": becalm.NoGroundStateError,
    "known-collapse": becalm.NoGroundStateError,
    "nan": ValueError,
}


@pytest.mark.parametrize("cause", FAILURES)
def test_a_failure_is_raised_by_default_and_names_its_item(backend, cause):
    grid, *inputs = spoiled(backend, cause)
    with pytest.raises(FAILURES[cause], match=r"^item 1: "):
        GroundStateLayer(grid, starts=1)(*inputs)
    with pytest.raises(ValueError, match="unknown value of failures"):
        GroundStateLayer(grid, failures="NaN")


@pytest.mark.parametrize("cause", FAILURES)
def test_a_failure_as_nan_leaves_the_other_values_and_gradients(backend, cause):
    grid, traps, betas = spoiled(backend, cause)
    layer = GroundStateLayer(grid, starts=1, failures="nan")
    with pytest.warns(becalm.ConvergenceWarning, match="^item 1: the density is NaN"):
        density = layer(traps, betas)
    assert density[1].isnan().all()
    results = [
        (d, *torch.autograd.grad(d.square().sum(), (traps, betas)))
        for d in (density, layer(traps[::2], betas[::2]))
    ]
    for found, expected in zip((density[::2], *results[0][1:]), results[1], strict=True):
        assert (found - expected).abs().max() < 1e-12 * expected.abs().max()


def test_warm_starts_follow_their_items_through_failures_and_other_sizes(traps, monkeypatch):
    calls = record_calls(monkeypatch, becalm.nn, "solve_all")
    layer, broken = GroundStateLayer(GRID, warm_start=True, failures="nan"), traps.clone()
    broken[0, 5] = torch.nan

    def iterations(potential, beta=5.0):
        density = layer(potential, beta)
        counts = [state.iterations for state in calls[-1][1]]
        assert (density - GroundStateLayer(GRID)(potential, beta)).abs().max() < 1e-8
        return counts

    with pytest.warns(becalm.ConvergenceWarning, match="NaN"):
        layer(broken[:2], 5.0)
    cold = iterations(traps)
    assert [count > 0 for count in cold] == [True, False, True]
    assert 0 < iterations(1.0001 * traps)[0] < cold[0]
    assert min(iterations(traps[:, None], MISCIBLE)) > 0


def test_a_warm_start_behind_walls_that_have_moved_is_dropped():
    (x,) = GRID.coordinates(becalm.get_backend("torch"))
    layer = GroundStateLayer(GRID, warm_start=True)
    left, right = (torch.where(side * x > 1, (x - 3 * side) ** 2, torch.inf) for side in (-1, 1))
    with warnings.catch_warnings(action="ignore"):
        layer(left, 1.0)
        assert (layer(right, 1.0) == GroundStateLayer(GRID)(right, 1.0)).all()


def test_backward_works_when_every_item_has_failed():
    trap = torch.full((2, *GRID.shape), torch.nan, dtype=torch.float64, requires_grad=True)
    with pytest.warns(becalm.ConvergenceWarning, match="NaN"):
        GroundStateLayer(GRID, failures="nan")(trap, 1.0).nansum().backward()
    assert (trap.grad == 0).all()


@pytest.mark.reference
@pytest.mark.parametrize(
    ("script", "limit"), [("shape_ramp", 1e-5), ("shape_trap", 0.02), ("train_network", 0.08)]
)
def test_the_examples_reach_their_aims(script, limit, tmp_path):
    printed = run_python(
        (ROOT / "examples" / f"{script}.py").read_text(encoding="utf-8"),
        cwd=tmp_path,
    )
    assert float(printed.split()[-1]) < limit
    assert (tmp_path / f"{script}.png").exists()
