"""The contract of `solve`, and awkward problems that have a right answer."""

import pickle
from functools import cache

import numpy as np
import pytest
from closeness import assert_within
from helpers import LATTICE, MODELS, TRAP, cube, host, inner, run_python
from pytest import approx
from scipy.linalg import circulant, eigvalsh

import becalm
from becalm import RLBFGS, SLP, ConvergenceWarning, Grid, Problem, solve
from benchmarks.baseline import Baseline
from benchmarks.cases import lopsided
from benchmarks.paper_tables import quietly

EXAMPLE = Problem(cube(8, 128, 128), TRAP, 300)
ENERGY = 6.637780708129


@pytest.mark.parametrize("model", MODELS)
def test_every_backend_gives_numpys_answer_and_reports_it_truly(backend, model):
    problem = MODELS[model]
    state, expected = solve(problem, backend=backend, starts=1), solve(problem, RLBFGS())
    assert state.psi.device == backend.device
    assert_within(state.density, expected.density, 1e-7)
    assert float(state.energy) == approx(expected.energy, abs=1e-12)
    assert sum(map(float, state.energies.values())) == approx(expected.energy, abs=1e-12)
    mu = host(becalm.chemical_potential(problem, state.psi))
    gradient = host(becalm.hamiltonian(problem, state.psi)) - (mu * host(state.psi).T).T
    assert host(state.mu) == approx(mu)
    assert float(state.residual) == approx(
        inner(problem.grid, gradient, gradient) ** 0.5, abs=1e-12
    )


@pytest.mark.parametrize("model", MODELS)
def test_single_precision(single, model):
    state = solve(MODELS[model], backend=single, starts=1)
    assert state.converged
    assert host(state.psi).dtype in (np.float32, np.complex64)
    assert host(state.energy).dtype == np.float32
    assert float(state.energy) == approx(solve(MODELS[model], starts=1).energy, rel=3e-6)


def test_observables_of_an_ideal_gas(backend):
    state = solve(Problem(cube(8, 64, 60), "(x - 1)^2 / 2 + 2 * y^2"), backend=backend)
    assert host(state.rms) == approx([0.5**0.5, 0.5])
    parts = {name: float(value) for name, value in state.energies.items()}
    assert parts == approx({"kinetic": 0.75, "potential": 0.75, "interaction": 0, "rotation": 0})
    assert repr(state).startswith("GroundState(energy=1.5, mu=1.5, residual=")


@pytest.mark.parametrize("shape", [(53, 47, 41), (60, 45, 50)])
def test_awkward_sizes_and_a_potential_with_no_symmetry(backend, shape):
    grid = cube(7, *shape)
    problem = Problem(grid, lopsided(*grid.coordinates()), 100)
    state = solve(problem.replace(potential=backend.asarray(problem.potential)))
    assert state.psi.device == backend.device
    assert len(set(state.history.points)) > 1
    energy, residual = Baseline(problem).judge(host(state.psi))
    assert residual <= 1e-8
    assert energy == approx(float(state.energy), abs=1e-12)


def test_the_arrays_decide_the_precision(single):
    potential = single.asarray(np.linspace(-8, 8, 64, endpoint=False) ** 2)
    assert solve(Problem(cube(8, 64), potential)).psi.dtype == single.dtype


def test_one_function_may_give_all_the_potentials_of_a_mixture():
    problem = MODELS["mixture"].replace(potential=lambda x: [x * x / 2, (x - 0.5) ** 2 / 2])
    assert solve(problem).energy == approx(solve(MODELS["mixture"]).energy)


def test_a_function_gets_the_backends_coordinates(backend):
    state = solve(Problem(cube(8, 64), lambda x: 2 * backend.xp.square(x)), backend=backend)
    assert float(state.energy) == approx(1)


@pytest.mark.parametrize("method", [None, RLBFGS(), SLP(0.01)], ids=repr)
def test_at_most_two_small_transfers_an_iteration(backend, method, monkeypatch):
    sizes, depth = [], [0]

    def counting(original):
        def transfer(self, *arrays):
            sizes.extend([] if depth[0] else [sum(int(np.prod(a.shape)) for a in arrays)])
            depth[0] += 1
            result = original(self, *arrays)
            depth[0] -= 1
            return result

        return transfer

    for name in ("fetch", "to_host"):
        monkeypatch.setattr(type(backend), name, counting(getattr(type(backend), name)))
    marks, problem = [], EXAMPLE.replace(grid=cube(8, 256, 256))
    state = quietly(
        problem,
        method,
        backend=backend,
        max_iterations=60,
        callback=lambda _: marks.append(len(sizes)),
    )
    assert np.median(np.diff(marks)) == 1
    assert len(sizes) <= 2 * state.iterations + 4
    assert max(sizes) <= 512  # a profile along each axis, and never a field


def test_the_callback_sees_every_iteration_on_the_users_grid_and_can_stop(backend):
    steps = []
    with pytest.warns(ConvergenceWarning, match="asked to stop"):
        state = solve(
            EXAMPLE, backend=backend, callback=lambda s: steps.append(s) or s.iteration == 12
        )
    assert [step.iteration for step in steps] == list(range(1, 13)) == list(state.history.iteration)
    assert {(step.tau, tuple(step.psi.shape)) for step in steps} == {(None, (128, 128))}
    assert host(steps[-1].psi) == approx(host(state.psi))
    assert not state.converged


def test_progress_stays_off_standard_output(capsys):
    solve(EXAMPLE, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert all(word in printed.err for word in ("grid", "energy", "residual", "1e-08"))
    solve(EXAMPLE)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)
@pytest.mark.parametrize(
    "initial", [1e-200, "x * exp(-r^2)", "(x + i * y)^2", lambda x, y: 1e150 * (x > 6) + 0 * y]
)
def test_any_start_leads_to_the_ground_state(method, initial):
    state = solve(EXAMPLE, method, initial=initial)
    assert state.energy == approx(ENERGY, abs=1e-11)
    assert np.iscomplexobj(state.psi) == ("i *" in str(initial))


@pytest.mark.parametrize(
    "grid", [cube(8, 48, 51), cube(8, 192, 192), Grid([(-7, 9), (-10, 10)], (70, 80))]
)
def test_a_state_from_another_grid_is_a_good_start(backend, grid):
    start = solve(EXAMPLE.replace(grid=grid), backend=backend)
    state = solve(EXAMPLE, RLBFGS(), initial=start)
    assert state.history.residual[:1].sum() < 1e-3
    assert float(state.energy) == approx(ENERGY, abs=1e-11)


@pytest.mark.parametrize("model", ["2d", "rotating", "rabi"])
def test_a_converged_start_comes_back_as_it_is(model):
    first = solve(MODELS[model])
    second = solve(MODELS[model], initial=first)
    assert second.iterations == 0
    assert second.psi == approx(first.psi, abs=1e-13)


def test_inputs_are_never_modified_and_may_be_awkward_arrays():
    x = np.arange(-32, 32)
    wide = np.repeat(x * x, 2)
    wide.flags.writeable = False
    start, before = np.exp(-x * x / 4.0), np.exp(-x * x / 4.0)
    problem = Problem(cube(4, 64), wide[::2])  # 64x², as integers, read-only and not contiguous
    assert solve(problem, initial=start).energy == approx(128**0.5 / 2)
    assert (start == before).all()


@pytest.mark.parametrize("shift", [-500, 1000])
@pytest.mark.parametrize("method", [None, RLBFGS(), SLP(0.02)], ids=repr)
def test_a_shift_of_the_potential(shift, method):
    plain, shifted = (solve(Problem(cube(8, 64), f"x^2 / 2 + {c}", 20), method) for c in (0, shift))
    assert shifted.energy - shift == approx(plain.energy, abs=1e-10)


def test_a_box_far_from_the_origin():
    problem = Problem(
        Grid([(1e5 - 8, 1e5 + 8), (-8, 8)], (128, 128)), "((x - 1e5)^2 + y^2) / 2", 300
    )
    assert solve(problem).energy == approx(ENERGY, abs=1e-10)


def test_a_huge_beta_approaches_thomas_fermi():
    assert solve(Problem(cube(44, 256, 256), TRAP, 1e6)).energy == approx(
        2 / 3 * (1e6 / np.pi) ** 0.5, rel=2e-5
    )


@cache
def lowest_level(grid, potential):
    waves = np.fft.fftfreq(len(potential), grid.spacing[0])
    kinetic = circulant(np.fft.ifft(2 * (np.pi * waves) ** 2).real)
    return eigvalsh(kinetic + np.diag(potential), subset_by_index=(0, 0))[0]


@pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)
@pytest.mark.parametrize("initial", [None, "exp(-(x - 5)^2)"])
@pytest.mark.parametrize(
    "potential",
    [
        "(x^2 - 25)^2 / 20 + 1e-5 * x",
        "(x^2 - 25)^2 / 2 + 1e-3 * x",
        "(x^2 - 4)^2 / 4",
        "1e6 * (abs(x) > 4)",
        "x^2 / 2 - 150 * exp(-(x - 10.03)^2 / 0.005)",  # a well that coarse grids do not see
        LATTICE + " - 4 * x",
    ],
)
def test_linear_problems_against_dense_diagonalisation(potential, initial, method):
    grid = cube(12, 1024)
    state = quietly(Problem(grid, potential), method, initial=initial)
    exact = lowest_level(grid, tuple(state._origin.potential[0, 0]))
    assert state.converged
    assert state.energy == approx(exact, abs=1e-8)


def test_a_result_can_be_pickled(backend):
    state = solve(MODELS["1d"], backend=backend)
    assert (pickle.loads(pickle.dumps(state)).gather() == host(state.psi)).all()


def test_importing_and_solving_load_no_heavy_library_and_change_no_global_state():
    run_python("""
import os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
import sys, warnings, numpy, scipy.fft, threadpoolctl, becalm
def snapshot():
    drawn = numpy.random.get_state()[2]
    return threadpoolctl.threadpool_info(), numpy.geterr(), warnings.filters[:], drawn
before = snapshot()
grid = becalm.Grid([(-6, 6)] * 2, (32, 32))
becalm.solve(becalm.Problem(grid, lambda x, y: x * x + y * y, 5, 0.2))
assert snapshot() == before
assert not {"torch", "cupy", "matplotlib", "numba", "mpi4py"} & sys.modules.keys()
""")


@pytest.mark.slow
def test_a_blas_that_is_loaded_during_a_solve_is_held_to_one_thread_too():
    run_python("""
import os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
import numpy, threadpoolctl, becalm
from becalm._backends.cholesky import shifted_inverse
def threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info()}
with becalm.get_backend().running():
    from scipy.linalg import lapack
    seen, invert = [], lapack.dpotri
    lapack.dpotri = lambda factor: seen.append(threads()) or invert(factor)
    shifted_inverse(numpy.eye(3), 1.0)
assert seen == [{1}] and len(threads()) == 1
""")
