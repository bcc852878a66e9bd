"""Each model moves as a Runge–Kutta integration of its Hψ says, with and without damping."""

from functools import cache

import numpy as np
import pytest
from costs import slow_except
from families import families
from helpers import MISCIBLE, MODELS, TRAP, Saturating, Screened, cube, host
from motions import distance, integrated, moving_state
from pytest import approx

from becalm import (
    Dipolar,
    PowerLaw,
    Problem,
    Rabi,
    SpinExchange,
    SpinOrbit,
    VectorPotential,
    Zeeman,
    energy,
    evolve,
    find_vortices,
    get_backend,
    solve,
)
from becalm._backends import numpy_backend
from becalm._backends.fft import libraries
from becalm._backends.kernels import blocks
from becalm._dynamics import flows
from becalm._model.formula import parse_formula
from becalm._problem import has_fixed_total_only, mixture_size

# The same equations are solved on the same grid, however good that is.
pytestmark = pytest.mark.filterwarnings(
    "ignore::becalm.ResolutionWarning", "ignore::becalm.BoxWarning"
)

LINE, PLANE, END = cube(6, 24), cube(4.5, 14, 16), 0.2
PROBLEMS = {name: family(2.0, 3.0) for name, family in families(LINE).items()}
PROBLEMS |= {name: MODELS[name] for name in ("walls", "own-terms")}
PROBLEMS |= {
    "rotating-3d": Problem(cube(4, 10, 12, 8), TRAP, 5, -0.3, terms=[Dipolar(3, (1, 0, 2))]),
    "hard-walls": Problem(PLANE, "where(r < 3, x, inf)", 5, 0.4),
    "spin-2-orbit": Problem(
        PLANE, TRAP, 5, terms=[SpinOrbit(0.5, "y", "y"), SpinExchange(1, -3)], spin=2
    ),
    "walls-and-spin": Problem(
        LINE, "where(abs(x) < 3, 0, inf)", MISCIBLE, terms=[SpinOrbit(1), Rabi(2)]
    ),
}
for name in ("polar", "magnetised"):
    PROBLEMS[name] = PROBLEMS[name].replace(magnetisation=0.3)
PORTABLE = ("masses", "rotating-masses", "spin-2", "rashba", "vector-potential", "cylinder")


@cache
def start_of(name):
    problem = PROBLEMS[name]
    return evolve(problem, moving_state(problem), 0).psi


@cache
def truth(name, damping):
    problem, count = PROBLEMS[name], mixture_size(PROBLEMS[name])

    def normals(psi):
        shape = (-1, *[1] * problem.grid.ndim)
        if problem.magnetisation is not None:
            return [psi, np.arange(count).reshape(shape) * psi]
        if count and not has_fixed_total_only(problem):
            return [row.reshape(shape) * psi for row in np.eye(count)]
        return [psi]

    return integrated(lambda t: problem, start_of(name), END, damping, normals)


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("name", slow_except(PROBLEMS, "masses", "magnetised", "walls-and-spin"))
def test_the_default_meets_its_tolerance(name, damping):
    problem = PROBLEMS[name]
    run = evolve(problem, start_of(name), [0, END], damping=damping)
    assert distance(problem.grid, run.psi, truth(name, damping)) < min(1e-6, run.error + 1e-9)
    assert run.norm == approx(1, abs=1e-10)
    if damping:
        assert run.energy[1] < run.energy[0]
    else:
        assert run.energy[1] == approx(run.energy[0], abs=1e-5)
    if not has_fixed_total_only(problem):
        assert run.populations[1] == approx(run.populations[0], abs=1e-10)
    if problem.magnetisation is not None:
        assert run.populations @ [1, 0, -1] == approx(0.3, abs=1e-10)


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("name", slow_except(PROBLEMS, "masses", "magnetised", "walls-and-spin"))
def test_a_given_step_has_order_2(name, damping):
    problem = PROBLEMS[name]
    runs = (evolve(problem, start_of(name), END, dt=END / n, damping=damping) for n in (8, 16))
    coarse, fine = (distance(problem.grid, run.psi, truth(name, damping)) for run in runs)
    assert coarse / fine == approx(4, rel=0.1)


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("name", PORTABLE)
def test_each_backend_takes_the_same_steps(backend, name, damping):
    def run(where):
        options = {"dt": 0.02, "damping": damping, "keep": True, "backend": where}
        return evolve(PROBLEMS[name], start_of(name), [0, 0.04], **options)

    ours, plain = run(backend), run("numpy")
    for key in ("psi", "frames", "times", "energy", "centre", "rms", "angular_momentum"):
        assert getattr(ours, key).device == backend.zeros([1]).device
        assert host(getattr(ours, key)) == approx(getattr(plain, key), abs=1e-11)
    assert distance(ours.problem.grid, ours.psi, start_of(name)) > 1e-2


# Each takes the time as the text "t", or as a number within brackets.
TIMED = {
    "beta": lambda t: Problem(LINE, TRAP, f"5 + 30 * {t}^2"),
    "matrix": lambda t: Problem(
        LINE, [TRAP, f"{TRAP} + x * {t}"], [[5, f"9 * {t}"], [f"9 * {t}", 4]]
    ),
    "omega": lambda t: Problem(PLANE, "x^2 + y^2 / 2", 5, alone("sin(3 * {})", t)),
    "dipoles": lambda t: Problem(LINE, TRAP, 5, terms=[Dipolar(alone("20 * {}", t), width=0.5)]),
    "raman": lambda t: Problem(
        LINE, TRAP, MISCIBLE, terms=[SpinOrbit(alone("3 * {}", t)), Rabi(f"9 * {t}", f"x * {t}")]
    ),
    "spinor": lambda t: Problem(
        LINE, TRAP, 5, terms=[SpinExchange(f"-9 * {t}"), Zeeman(q=f"cos(5 * {t})")], spin=1
    ),
    "gauge": lambda t: Problem(LINE, TRAP, 5, terms=[VectorPotential(f"{t} * (3 + sin(x))")]),
    "local": lambda t: Problem(
        LINE, TRAP, 5, terms=[PowerLaw(f"9 * {t}", 4), Saturating(f"9 * {t}")]
    ),
    "own-pairs": lambda t: Problem(LINE, TRAP, 5, terms=[Screened(alone("20 * {}", t))]),
    "walls": lambda t: Problem(LINE, f"where(abs(x) < 4, 5 * x * {t}, inf)", 5),
}


def alone(formula, t):
    """For a parameter that is a number unless it depends on t."""
    return formula.format(t) if t == "t" else float(parse_formula("", formula.format(t), 0)())


@pytest.mark.parametrize("name", slow_except(TIMED, "beta"))
def test_each_parameter_may_depend_on_the_time(name):
    problem = TIMED[name]("t")
    start = evolve(problem, moving_state(problem), 0).psi
    exact = integrated(lambda t: TIMED[name](f"({float(t)!r})"), start, 0.3)
    run = evolve(problem, start, 0.3, tol=1e-7)
    assert distance(problem.grid, run.psi, exact) < 1e-7
    assert run.energy[0] == approx(energy(TIMED[name]("(0.3)"), exact), abs=1e-6)


@pytest.mark.parametrize("name", ["matrix", "omega", "dipoles", "raman", "walls"])
def test_each_backend_follows_the_time(backend, name):
    problem = TIMED[name]("t")
    ours, plain = (
        evolve(problem, moving_state(problem), 0.2, dt=0.1, backend=b) for b in (backend, "numpy")
    )
    assert host(ours.psi) == approx(plain.psi, abs=1e-11)


def test_single_precision(single):
    problem = PROBLEMS["masses"]
    run = evolve(problem, start_of("masses"), END, tol=1e-4, backend=single)
    assert run.psi.dtype == single.complex_dtype
    assert distance(problem.grid, run.psi, truth("masses", 0)) < 1e-4


@pytest.mark.slow
def test_damping_relaxes_to_the_ground_state():
    state = solve(MODELS["1d"])
    run = evolve(state.problem, "exp(-x^2)", [11, 12], damping=1, tol=1e-4, keep=True)
    assert run.energy == approx(state.energy, abs=1e-6)
    assert distance(state.problem.grid, *run.frames) < 1e-3  # μ has stopped the phase


@pytest.mark.reference
def test_a_stirred_cloud_settles_into_a_lattice():
    grid, oval = cube(8, 56, 56), "(1.05 * x^2 + 0.95 * y^2) / 2 + 0.01 * x"
    stirred = Problem(grid, oval, 100, omega=0.75)
    run = evolve(stirred, solve(stirred.replace(omega=0)), [0, 390, 400], damping=0.2, dt=0.02)
    settled = solve(stirred, initial=run)
    assert run.angular_momentum[0] == approx(0, abs=1e-6)
    assert len(find_vortices(run)) == len(find_vortices(settled)) >= 4
    assert run.energy[1:] == approx(settled.energy, abs=2e-3)
    assert run.norm == approx(1, abs=1e-12)


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("name", ["rabi-fields", "spin-2", "rashba", "hard-walls", "rotating-3d"])
def test_a_large_grid_takes_the_same_steps_in_blocks(name, damping, monkeypatch):
    def run():
        return evolve(PROBLEMS[name], start_of(name), 0.02, dt=0.02, damping=damping).psi

    whole = run()
    monkeypatch.setattr(numpy_backend, "_BLOCK", 8 if PROBLEMS[name].grid.ndim == 1 else 64)
    monkeypatch.setattr(flows, "_SMALL", 0)
    assert run() == approx(whole, abs=1e-13)


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("name", ["rotating-masses", "rashba", "rotating-3d", "sheet"])
def test_a_large_grid_takes_the_same_steps_in_slabs(name, threads, monkeypatch):
    def run(problem):
        backend = get_backend(threads=threads)
        return evolve(problem, start_of(name), 0.02, dt=0.02, backend=backend).psi

    problems, calls = [PROBLEMS[name], PROBLEMS[name].replace(omega=0)], []
    whole, filtered = list(map(run, problems)), libraries.PocketFFT.filtered
    for module in (blocks, libraries, numpy_backend):
        monkeypatch.setattr(module, "SLAB", 100)
    monkeypatch.setattr(libraries.PocketFFT, "filtered", lambda *a: calls.append(a) or filtered(*a))
    assert np.array(list(map(run, problems))) == approx(np.array(whole), abs=1e-13)
    assert len(calls) >= 4


def test_each_backend_turns_a_phase_as_the_exponential_does(backend):
    angles = np.r_[np.linspace(-50, 50, 101), np.pi, -np.pi, 1e-300, 1e6].reshape(1, 1, -1)
    field = np.array([2 - 1j, 0.5j]).reshape(1, 2, 1) + 0 * angles
    turned = backend.turned(backend.asarray(field), backend.asarray(angles / 2), 2.0)
    assert host(turned) == approx(field * np.exp(1j * angles), abs=2e-15, rel=0)
