"""The layer under PyTorch's everyday tools: mixed precision, the compiler, casts and copies."""

import copy
import io
import pickle
from contextlib import contextmanager
from dataclasses import dataclass

import pytest
import torch
from helpers import MISCIBLE, MODELS, TRAP, cube
from torch.nn import Parameter
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import becalm
from becalm import Dipolar, LeeHuangYang, Problem, solve
from becalm.nn import GroundStateLayer

GRID = cube(8, 64)
SWITCHES = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


class Operations(TorchDispatchMode):
    """Notes the dtype of every result, and the switches in force at each matrix product."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.precisions = set(), set()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.__name__.split(".")[0] in ("mm", "bmm", "mv", "addmm", "baddbmm"):
            self.precisions |= {switch.fp32_precision for switch in SWITCHES}
        result = function(*arguments, **keywords or {})
        # A Python number passes as a 0-d double, which stays on the host.
        self.dtypes |= {each.dtype for each in tree_leaves(result) if getattr(each, "ndim", 0)}
        return result


def value_and_gradient(model, backend):
    problem = MODELS[model]
    beta = backend.asarray(problem.beta).requires_grad_()
    state = solve(problem.replace(beta=beta), starts=2)
    return state.psi, *torch.autograd.grad(state.rms[0] + state.mu.sum(), beta)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_autocast_changes_no_bit(single, model, dtype):
    expected = value_and_gradient(model, single)
    with torch.autocast(single.device.type, dtype):
        found = value_and_gradient(model, single)
        assert torch.is_autocast_enabled(single.device.type)
    assert all(map(torch.equal, found, expected))


def test_a_network_in_half_precision_may_feed_the_layer(single):
    network = torch.nn.Linear(1, 2, device=single.device)
    (x,) = GRID.coordinates(single)
    with torch.autocast(single.device.type, torch.bfloat16):
        depth, beta = network(x[:1, None] / 8)[0].sigmoid()  # which must not saturate
        trap = (1 + depth) * (x * x).bfloat16()
        density = GroundStateLayer(GRID)(trap, beta)
    assert torch.equal(density, GroundStateLayer(GRID)(trap.float(), beta.float()))
    density[32].backward()
    assert network.bias.grad.sign().tolist() == [1, -1]


@contextmanager
def allowing_tf32(way):
    try:
        if way in ("high", "medium"):
            torch.set_float32_matmul_precision(way)
        elif way == "allow_tf32":
            torch.backends.cuda.matmul.allow_tf32 = True
        else:
            (torch.backends if way == "everywhere" else SWITCHES[0]).fp32_precision = "tf32"
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for switch in (torch.backends, *SWITCHES):
            switch.fp32_precision = "none"


@pytest.mark.parametrize("way", ["high", "medium", "allow_tf32", "everywhere", "cuda"])
@pytest.mark.parametrize("model", ["rotating-rabi", "mixture"])
def test_tf32_is_off_for_every_product_and_on_again_afterwards(single, model, way):
    expected = value_and_gradient(model, single)
    with allowing_tf32(way):
        before = [switch.fp32_precision for switch in SWITCHES]
        with Operations() as seen:
            found = value_and_gradient(model, single)
        assert [switch.fp32_precision for switch in SWITCHES] == before
        assert "tf32" in before
        if way == "everywhere":  # the switches still inherit
            torch.backends.fp32_precision = "ieee"
            assert {switch.fp32_precision for switch in SWITCHES} == {"ieee"}
    assert seen.precisions
    assert seen.precisions <= {"ieee", "none"}
    assert all(map(torch.equal, found, expected))


def test_tf32_is_off_where_a_double_solve_works_in_single(backend):
    beta = backend.asarray(MISCIBLE).requires_grad_()
    state = solve(Problem(cube(8, 200, 190), TRAP, beta))
    with allowing_tf32("medium"), Operations() as seen:
        state.density[0, 100, 90].backward()
    assert torch.float32 in seen.dtypes
    assert seen.precisions <= {"ieee", "none"}


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.before = torch.nn.Linear(2, 2)
        self.layer = GroundStateLayer(GRID, terms=[LeeHuangYang(Parameter(torch.tensor(2.0)))])
        self.register_buffer("x", torch.tensor(GRID.axes[0]))

    def forward(self, features):
        stiffness, beta = self.before(features).exp().unbind(1)
        density = self.layer(stiffness[:, None] * self.x**2, beta)
        return (density * self.x**2).sum(1) + solve(Problem(GRID, self.x**2, beta[0])).mu


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:torch")
@pytest.mark.parametrize("whole_step", [False, True])
def test_a_compiled_model_has_the_same_values_and_gradients(backend, whole_step):
    torch.manual_seed(0)
    torch.compiler.reset()
    model = Model().to(backend.device, backend.dtype)

    def step(model, features):
        values = model(features)
        return values, torch.autograd.grad(values.square().sum(), list(model.parameters()))

    compiled = torch.compile(step if whole_step else model, backend="aot_eager")
    for size in (2, 3):
        features = torch.rand(size, 2).to(model.x)
        found = compiled(model, features) if whole_step else step(compiled, features)
        torch.testing.assert_close(found, step(model, features), rtol=1e-9, atol=1e-9)


def trained_layer(backend):
    def tensor(value):
        return backend.asarray(value)

    return GroundStateLayer(
        cube(5, 20, 21, 22),
        omega=tensor(0.1),
        terms=[Dipolar(Parameter(tensor(2.0)), (Parameter(tensor(1.0)), 0, 2))],
        populations=Parameter(tensor([0.4, 0.6])),
        warm_start=True,
        starts=1,
    )


def test_a_cast_leaves_no_double_behind(backend):
    layer = trained_layer(backend)
    expected = layer(TRAP, MISCIBLE)
    layer.to(torch.float32)
    stored = []

    class Collector(pickle.Pickler):
        def persistent_id(self, value):
            return (stored.append(value.dtype) or 0) if torch.is_tensor(value) else None

    Collector(io.BytesIO()).dump(layer)
    assert set(stored) == {torch.float32, torch.complex64}
    with Operations() as seen:
        density = layer(TRAP, MISCIBLE)
        density.square().sum().backward()
    assert not seen.dtypes & {torch.float64, torch.complex128}
    assert (density - expected).abs().max() < 1e-5
    assert all(weight.grad.abs().max() > 0 for weight in layer.parameters())


def test_a_new_layer_holds_no_double_and_a_move_is_no_cast():
    layer = GroundStateLayer(GRID)
    assert {buffer.dtype for buffer in layer.buffers()} == {torch.float32}
    with Operations() as seen:
        layer.to("cpu")
    assert torch.float64 not in seen.dtypes
    assert layer(TRAP, 1).dtype == torch.float64
    assert layer.float()(TRAP, 1).dtype == layer.half()(TRAP, 1).dtype == torch.float32
    assert layer.double()(TRAP, 1).dtype == torch.float64


def through_a_file(layer):
    torch.save(layer, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, through_a_file])
def test_a_copy_has_its_own_parameters(backend, duplicate):
    layer = trained_layer(backend)
    expected = layer(TRAP, MISCIBLE)
    twin = duplicate(layer)
    assert set(twin.state_dict()) == {"omega", "populations", "term0_strength", "term0_axis_0"}
    torch.testing.assert_close(twin(TRAP, MISCIBLE), expected)
    with torch.no_grad():
        twin.term0_axis_0.zero_()
    changed = twin(TRAP, MISCIBLE)
    assert (changed - expected).abs().max() > 1e-4
    layer.load_state_dict(twin.state_dict())
    torch.testing.assert_close(layer(TRAP, MISCIBLE), changed)


@dataclass(frozen=True)
class Series(becalm.LocalTerm):
    """Σ cₖ nᵏ⁺², with the coefficients in any container."""

    c: object

    def energy_density(self, n):
        return self.c[0] * n**2 + self.c[1] * n**3

    def potential(self, n):
        return 2 * self.c[0] * n + 3 * self.c[1] * n**2

    def stiffness(self, n):
        return 2 * self.c[0] * n + 6 * self.c[1] * n**2


@pytest.mark.parametrize("pack", [list, tuple, torch.stack, lambda c: dict(enumerate(c))])
def test_a_term_may_keep_its_tensors_in_any_container(backend, pack):
    def width(*c):
        density = GroundStateLayer(GRID, terms=[Series(pack(c))], tol=1e-12, starts=1)(TRAP, 1)
        return density[32]

    inputs = [backend.asarray(value).requires_grad_() for value in (2.0, 3.0)]
    assert torch.autograd.gradcheck(width, inputs, eps=1e-4, atol=0, rtol=1e-6)
