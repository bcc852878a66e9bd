"""Arrays on a device that is not the current one, and devices that do not work."""

import copy
import os
import pickle
import sys
import tomllib

import cupy
import pytest
from helpers import MODELS, OVAL, cube, host, run_python
from matplotlib import pyplot
from pytest import approx

import becalm
from becalm import Dipolar, LeeHuangYang, Problem, get_backend, solve
from becalm._backends import registry

two_devices = pytest.mark.skipif(len(get_backend("cupy").devices()) < 2, reason="one GPU")
GRID, VORTEX = cube(6.5, 36, 35), "(x + i * y) * exp(-r^2 / 2)"
PLAIN = Problem(GRID, sum(x * x for x in GRID.coordinates()) / 2, 20, 0.7, terms=[LeeHuangYang(1)])


def elsewhere(values):
    with cupy.cuda.Device(1):
        return cupy.asarray(values)


def stays_there(*arrays):
    return {array.device.id for array in arrays} == {1} and cupy.cuda.Device().id == 0


@pytest.fixture(scope="module")
def problem():
    terms = [LeeHuangYang(elsewhere(1.0))]
    return Problem(GRID, elsewhere(PLAIN.potential), elsewhere(20.0), elsewhere(0.7), terms=terms)


@pytest.fixture(scope="module")
def expected():
    return solve(PLAIN, initial=VORTEX)


@pytest.fixture(scope="module")
def state(problem):
    return solve(problem, initial=VORTEX)


@two_devices
@pytest.mark.parametrize("way", ["solved", "loaded", "unpickled", "copied"])
def test_all_that_takes_a_state(state, expected, tmp_path, way):
    if way == "loaded":
        becalm.save(state, tmp_path / "first.nc")
        state = becalm.load(tmp_path / "first.nc", backend=get_backend("cupy", device=1))
    elif way != "solved":
        state = copy.deepcopy(state) if way == "copied" else pickle.loads(pickle.dumps(state))
    assert stays_there(state.psi, state.density, state.energy, *state.energies.values())
    assert state.gather() == approx(expected.psi, abs=1e-8)
    assert becalm.find_vortices(state) == approx(becalm.find_vortices(expected), abs=1e-6)
    assert state.error == approx(expected.error, rel=0.1)
    assert f"{expected.energy:.6f}"[:-1] in repr(state)
    pyplot.close(becalm.plot(state))
    becalm.save(state, tmp_path / "second.nc")
    assert becalm.load(tmp_path / "second.nc").energy == approx(expected.energy)
    again = solve(state.problem, initial=state)
    assert stays_there(again.psi, becalm.energy(state.problem, state.psi))
    assert again.iterations < 3


@two_devices
@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_the_operators(expected, dtype):
    psi = elsewhere(expected.psi.T.astype(dtype, order="C")).T  # with strides, so it gets copied
    for operator, *more in (
        (becalm.energy,),
        (becalm.chemical_potential,),
        (becalm.hamiltonian,),
        (becalm.relaxed_energy, 0.1),
        (becalm.diffuse, 0.1),
    ):
        found = operator(PLAIN, psi, *more)
        assert stays_there(found)
        assert host(found) == approx(operator(PLAIN, expected.psi, *more), abs=1e-4)


@two_devices
def test_every_way_to_solve(problem, state, tmp_path):
    steps, backend = [], get_backend("cupy", device="cuda:1")
    options = {"initial": state.psi, "callback": steps.append}
    found = [
        solve(problem.replace(beta=21), checkpoint=tmp_path / "kept.nc", **options),
        solve(problem.replace(beta=21), checkpoint=tmp_path / "kept.nc", **options),
        solve(problem, becalm.SLP(0.05), tol=1e-2, **options),
        solve(problem, starts=2),
        solve(Problem(cube(4, 16, 16), OVAL, 5), accuracy=1e-5, backend=backend),
        *becalm.solve_many([problem, problem.replace(beta=10)], **options),
        *becalm.sweep(MODELS["1d"], {"beta": [1, 2]}, backend=backend),
    ]
    assert stays_there(*(each.psi for each in found), steps[0].psi, steps[-1].psi)
    assert stays_there(*GRID.coordinates(backend))
    becalm.check_term(Dipolar(elsewhere(2.0)))


@two_devices
def test_two_devices_at_once_are_refused(problem):
    with pytest.raises(TypeError, match="move them to one place"):
        solve(problem, initial=cupy.ones(GRID.shape))


# CuPy 13 raises from is_available where there is no driver, and CuPy 14 does not.
BROKEN = {
    "no driver": "cupy.is_available = cupy.cuda.runtime.getDeviceCount = fail",
    "unusable": "cupy.cuda.runtime.getDeviceCount = lambda: 1; cupy.is_available = lambda: True",
}
WITHOUT_A_GPU = """
import cupy, sys, becalm, pytest
from becalm._cli import main

def fail():
    raise cupy.cuda.runtime.CUDARuntimeError(35)

{fault}
assert "cupy" not in becalm.available_backends()
with pytest.raises(ValueError, match="{message}"):
    becalm.get_backend("cupy")
grid = becalm.Grid((-8, 8), 64)
assert becalm.solve(becalm.Problem(grid, lambda x: x * x, 1)).converged
with pytest.raises(AttributeError, match="mistake"):
    becalm.solve(becalm.Problem(grid, lambda x: x.mistake))
sys.argv[1:] = ["info"]
main()
"""


@pytest.mark.parametrize(
    ("fault", "message"), [("no driver", "no CUDA device"), ("unusable", "cannot use cuda:0")]
)
def test_without_a_gpu_that_works_the_rest_does(fault, message):
    """In a new process CuPy has no pretend devices, and is shown no real one."""
    code = WITHOUT_A_GPU.format(fault=BROKEN[fault], message=message)
    report = run_python(code, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
    assert "no CUDA device that works" in report
    assert "scipy" in report


def test_the_advice_names_the_wheels_of_the_extras(monkeypatch, request):
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.setattr(registry, "find_spec", lambda _: None)
    with pytest.raises(ImportError, match="not installed") as caught:
        get_backend("cupy")
    project = tomllib.loads((request.config.rootpath / "pyproject.toml").read_text("utf-8"))
    for major in (12, 13):
        (requirement,) = project["project"]["optional-dependencies"][f"cuda{major}"]
        assert requirement.startswith(f"cupy-cuda{major}x[")
        assert f"cupy-cuda{major}x" in str(caught.value)
