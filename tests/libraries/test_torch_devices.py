import numpy as np
import pytest
import torch
from helpers import MODELS, TRAP, cube, smooth_state
from torch._subclasses.fake_tensor import FakeTensorMode

import becalm
from becalm import Problem, solve


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("model", MODELS)
def test_every_operator_runs_on_fake_cuda_tensors(model, dtype):
    """A fake tensor has no values, so this also shows that no operator waits for one."""
    problem = MODELS[model]
    shape = smooth_state(problem).shape
    with FakeTensorMode(allow_non_fake_inputs=True):
        psi = torch.empty(shape, dtype=dtype, device="cuda")
        results = [
            f(problem, psi) for f in (becalm.energy, becalm.chemical_potential, becalm.hamiltonian)
        ]
        results += [f(problem, psi, 0.1) for f in (becalm.relaxed_energy, becalm.diffuse)]
    assert {result.device.type for result in results} == {"cuda"}
    assert {result.dtype.to_real() for result in results} == {dtype}
    assert results[-1].shape == shape


def test_two_libraries_or_devices_at_once():
    problem = Problem(cube(8, 32), torch.zeros(32))
    with pytest.raises(TypeError, match=r"cpu.*meta"):
        solve(problem, initial=torch.ones(32, device="meta"))
    with pytest.raises(TypeError, match=r"numpy.*torch"):
        solve(problem, backend="numpy")


def test_host_arrays_are_welcome_and_nothing_global_changes():
    before = torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()
    problem = Problem(cube(8, 64), np.linspace(-8, 8, 64, endpoint=False) ** 2)
    state = solve(
        problem,
        initial=torch.ones(64),
        backend=becalm.get_backend("torch", threads=1, dtype="float32"),
    )
    assert state.psi.dtype == solve(problem, initial=torch.ones(64)).psi.dtype == torch.float32
    assert (
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.get_rng_state().tolist(),
    ) == before


def test_blocked_sweeps_on_a_large_grid():
    problem = Problem(cube(8, 72, 72, 72), TRAP, 200)
    assert float(solve(problem, backend="torch").energy) == pytest.approx(3.562388156892, abs=1e-11)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a device")
def test_asking_for_cuda_without_a_device():
    with pytest.raises(ValueError, match="no CUDA device"):
        becalm.get_backend("torch", device="cuda")
