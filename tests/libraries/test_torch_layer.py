import pickle

import pytest
import torch
from helpers import MISCIBLE, ROOT, TRAP, code_blocks, cube, run_python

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


def test_the_manuals_page(tmp_path):
    assert run_python("\n".join(code_blocks(ROOT / "docs" / "pytorch.md", "python")), cwd=tmp_path)


@pytest.mark.parametrize(("script", "limit"), [("shape_trap", 0.02), ("fit_image", 0.01)])
def test_the_examples_reach_their_aims(script, limit, tmp_path):
    printed = run_python(
        (ROOT / "examples" / f"{script}.py").read_text(encoding="utf-8"),
        cwd=tmp_path,
    )
    assert float(printed.split()[-1]) < limit
    assert (tmp_path / f"{script}.png").exists()
