import numpy as np
import pytest
from helpers import MODELS, OVAL, TRAP, Saturating, Screened, cube, host, inner, smooth_state
from pytest import approx

import becalm
from becalm import Dipolar, Grid, LeeHuangYang, PowerLaw, Problem, Rabi
from becalm._basis.basis import Basis
from becalm._basis.resample import resample
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.hessian import Hessian
from becalm._operators.landscape import evaluate, retract, survey
from becalm._operators.preconditioner import Preconditioner
from becalm._operators.relaxed import RelaxedEnergy
from benchmarks.baseline import Baseline

STEP = 1e-5


def slope(function, psi, change):
    return (function(psi + STEP * change) - function(psi - STEP * change)) / (2 * STEP)


def flat(operator, psi):
    return operator.basis.backend.asarray(psi.reshape(operator.basis.components, -1))


@pytest.mark.parametrize("model", MODELS)
def test_the_hamiltonian_is_the_gradient_of_the_energy(backend, model):
    problem = MODELS[model]
    psi, change = (smooth_state(problem, seed, complex_values=True) for seed in (1, 2))
    numerical = slope(lambda p: float(becalm.energy(problem, backend.asarray(p))), psi, change)
    action = becalm.hamiltonian(problem, backend.asarray(psi))
    assert abs(numerical) > 1e-2
    assert 2 * inner(problem.grid, change, action) == approx(numerical, rel=1e-7)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("model", "bound"), [*((model, None) for model in MODELS), ("rotating", 0.2)]
)
def test_the_relaxed_gradients_with_and_without_truncation(backend, model, bound, order):
    problem, operator = MODELS[model], Hamiltonian(MODELS[model], backend)
    relaxed = RelaxedEnergy(operator, 0.05, order, bound)
    psi, change = (flat(operator, smooth_state(problem, seed)) for seed in (1, 2))
    numerical = slope(lambda p: float(relaxed(p, relaxed.background(p)).energy[0]), psi, change)
    gradient = relaxed(psi, relaxed.background(psi)).values
    assert 2 * inner(problem.grid, change, gradient) == approx(numerical, rel=1e-7)


def test_the_truncated_energy_is_the_papers():
    problem, bound = MODELS["1d"], 0.3
    operator, psi = Hamiltonian(problem, becalm.get_backend()), smooth_state(problem)[None]
    relaxed, size = RelaxedEnergy(operator, 0.05, 1, bound), abs(psi)
    paper = np.where(
        size > bound, 6 * bound**2 * size**2 - 8 * bound**3 * size + 3 * bound**4, size**4
    )
    rest = becalm.relaxed_energy(problem.replace(beta=0), psi[0], 0.05, 1)
    assert size.max() > 2 * bound
    assert relaxed(psi, relaxed.background(psi)).energy[0] == approx(
        rest + 10 * paper.sum() * 16 / 63
    )


@pytest.mark.parametrize("model", MODELS)
def test_curvature_and_hessian_against_second_differences(backend, model):
    problem, operator = MODELS[model], Hamiltonian(MODELS[model], backend)
    point = evaluate(operator, operator.sphere.normalise(flat(operator, smooth_state(problem, 1))))
    hessian = Hessian(operator, point)
    direction = hessian.project(flat(operator, smooth_state(problem, 2)))
    line = survey(operator, point, direction)
    low, middle, high = (
        float(evaluate(operator, *retract(operator, point, line, t)).energy[0])
        for t in (-1e-4, 0, 1e-4)
    )
    assert float(line.curvature[0]) == approx((low - 2 * middle + high) / 2e-8, rel=1e-4)
    assert inner(problem.grid, direction, hessian(direction)) == approx(float(line.curvature[0]))


@pytest.mark.parametrize("omega", [0, 0.6])
def test_the_energy_agrees_with_an_independent_implementation(backend, omega):
    grid = Grid([(-7, 8), (-6, 6), (-5, 5)], (20, 17, 12))
    problem = Problem(grid, np.random.default_rng(0).normal(size=grid.shape), 30, omega)
    psi = smooth_state(problem)
    assert float(becalm.energy(problem, backend.asarray(psi))) == approx(
        Baseline(problem).judge(psi)[0], rel=1e-13
    )


@pytest.mark.parametrize("omega", [0.5, -0.9])
@pytest.mark.parametrize("t", [1e-3, 0.3])
def test_the_semigroup_scales_landau_levels(backend, omega, t):
    problem = Problem(cube(14, 128, 125), omega=omega)
    x, y = problem.grid.coordinates()
    g, z = np.exp(-abs(omega) * (x * x + y * y) / 2), x + 1j * np.sign(omega) * y
    for state, rate in ((g, 2), (z * g, 2), (z.conj() * g, 6)):
        diffused = host(becalm.diffuse(problem, backend.asarray(state), t))
        assert abs(diffused - np.exp(-rate * abs(omega) * t) * state).max() < 1e-11


def test_at_rest_the_semigroup_is_the_heat_kernel(backend):
    problem = Problem(cube(12, 129))
    (x,) = problem.grid.axes
    diffused = host(becalm.diffuse(problem, backend.asarray(np.exp(-x * x)), 0.25))
    assert diffused == approx(np.exp(-x * x / 2) / np.sqrt(2), abs=1e-13)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("model", ["2d", "rotating", "rotating-3d"])
def test_the_relaxed_energy_has_its_order_in_tau(backend, model, order):
    problem = MODELS[model].replace(grid=cube(8, *[56] * MODELS[model].grid.ndim))
    psi = backend.asarray(smooth_state(problem))
    gaps = [
        float(becalm.energy(problem, psi) - becalm.relaxed_energy(problem, psi, t, order))
        for t in (2e-3, 1e-3)
    ]
    assert np.log2(gaps[0] / gaps[1]) == approx(order, abs=0.02)


@pytest.mark.parametrize("omega", [0, 0.5])
def test_a_tiny_tau_keeps_its_digits(backend, omega):
    problem = Problem(cube(8, 64, 64), OVAL, 10, omega)
    psi = backend.asarray(smooth_state(problem))
    assert float(becalm.relaxed_energy(problem, psi, 1e-11)) == approx(
        float(becalm.energy(problem, psi)), abs=1e-11
    )


@pytest.mark.parametrize(
    ("model", "omega"), [("2d", 0), ("rotating", 0.1), ("rotating", 0.95), ("rotating-3d", -0.95)]
)
def test_the_preconditioner_is_symmetric_and_positive(backend, model, omega):
    problem = MODELS[model].replace(omega=omega)
    operator, psi = Hamiltonian(problem, backend), smooth_state(problem) ** (0.3 if omega else 1)
    wide = operator.sphere.normalise(flat(operator, psi))  # so that fast rotation takes the frame
    precondition = Preconditioner(operator, evaluate(operator, wide))
    noise = np.random.default_rng(0).normal(size=(2, *psi.shape))
    a, b = (flat(operator, rough * np.exp(1j * noise[0]) if omega else rough) for rough in noise)
    product = operator.basis.inner
    assert product(a, precondition(b)) == approx(product(b, precondition(a)), rel=1e-10)
    assert product(a, precondition(a)) > 0


def test_the_chemical_potential_of_a_gaussian(backend):
    problem = Problem(cube(8, 64), TRAP, 3)
    psi = backend.asarray(np.exp(-(problem.grid.axes[0] ** 2) / 2) / np.pi**0.25)
    assert float(becalm.chemical_potential(problem, psi)) == approx(0.5 + 3 / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
@pytest.mark.parametrize("shapes", [((32, 33), (45, 64)), ((90, 64), (31, 32))])
@pytest.mark.parametrize("phase", [1, 1 + 2j])
def test_resampling_keeps_a_smooth_field(backend, boundary, shapes, phase):
    source, target = (Basis(Grid([(-6, 6), (-5, 7)], shape, boundary), backend) for shape in shapes)

    def values(basis):
        x, y = basis.grid.coordinates()
        return (phase * np.exp(-0.6 * (x * x + (y - 1) ** 2))).reshape(1, -1)

    assert host(resample(backend.asarray(values(source)), source, target)) == approx(
        values(target), abs=1e-7
    )


@pytest.mark.parametrize(
    "term",
    [
        Dipolar(5, (1, 2, 0)),
        PowerLaw(-2, 1.5),
        LeeHuangYang(3),
        Rabi(2, 1),
        Saturating(2.0),
        Screened(1.0),
    ],
)
def test_every_term_passes_the_check_that_users_get(term):
    assert becalm.check_term(term) is None


@pytest.mark.parametrize("method", ["potential", "stiffness"])
def test_that_check_names_a_wrong_method(method):
    slip = {method: lambda self, density: 1.01 * getattr(Saturating, method)(self, density)}
    with pytest.raises(AssertionError, match=f"^{method} differs"):
        becalm.check_term(type("Wrong", (Saturating,), slip)(2.0))


def test_that_check_refuses_wrong_bounds_and_zero_against_zero():
    with pytest.raises(AssertionError, match="bounds"):
        becalm.check_term(Screened(-1.0))
    with pytest.raises(AssertionError, match="nothing was checked"):
        becalm.check_term(PowerLaw(0, 4))
