"""`stationary`, from rough starts. Energies without a formula are those of a dense solver."""

import warnings

import numpy as np
import pytest
from costs import slow
from helpers import cube, host, number
from pytest import approx
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

import becalm
from becalm import ConvergenceWarning, Dipolar, Grid, Problem, SpinExchange, stationary
from becalm._backends.regions import domain_peaks

SOLITON, SOLITON_ENERGY = Problem(Grid([(-12, 12)], [512]), "x^2 / 2", 156.855), 12.191145907
ODD = "x * exp(-x^2 / 2)"


def vortex(problem, charge, width=1.0, shift=0.0):
    x, y = problem.grid.coordinates()
    return (x - shift + 1j * y) ** charge * np.exp(-(x * x + y * y) / (2 * width**2))


def with_nodes(nodes, width):
    return " * ".join([*(f"tanh(x - ({node}))" for node in nodes), f"exp(-(x / {width})^2 / 2)"])


def sign_changes(psi):
    values = host(psi).real
    return np.count_nonzero(np.diff(np.sign(values[abs(values) > 1e-3 * abs(values).max()])))


def energy_of(problem, start, **options):
    state = stationary(problem, start, **options)
    assert state.converged
    assert number(state.residual) <= 1e-8
    return number(state.energy)


@pytest.mark.parametrize("start", [ODD, slow(with_nodes([0.7], 3)), with_nodes([-0.1], 0.4)])
def test_a_dark_soliton(backend, start):
    assert energy_of(SOLITON, start, backend=backend) == approx(SOLITON_ENERGY, abs=1e-8)


@pytest.mark.parametrize(("count", "width"), [(1, 0.3), (2, 3), (3, 1), (4, 2.5), (6, 0.8)])
def test_the_levels_of_the_oscillator(backend, count, width):
    nodes = np.arange(count) - count / 2 + 0.5 + 0.2 * np.sin(1 + 2 * np.arange(count))
    problem = Problem(Grid([(-12, 12)], [192]), "x^2 / 2")
    found = energy_of(problem, with_nodes(nodes, width), backend=backend)
    assert found == approx(count + 0.5, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "count"), [(-10, 3), (50, 5), (500, 2), (3000, 1)])
def test_nodes_are_kept_and_find_their_places(beta, count):
    problem = Problem(Grid([(-21, 21)], [1280]), "x^2 / 2", beta)
    state = stationary(problem, with_nodes(np.arange(count) - count / 2 + 0.7, 1.5))
    assert sign_changes(state.psi) == count
    assert abs((state.density * problem.grid.axes[0]).mean()) < 1e-7


@pytest.mark.parametrize(
    ("beta", "charge", "width", "shift", "energy"),
    [
        slow(200, 1, 2, 0.5, 5.801414172),
        slow(200, 2, 0.5, 0, 6.379696114),
        slow(200, 5, 1, 0, 8.666022349),
        slow(20, 2, 3, 0, 3.533270402),
        (0, 3, 2, 0, 4),
        (0, -4, 0.6, 0, 5),
    ],
)
def test_vortices_without_rotation(backend, beta, charge, width, shift, energy):
    problem = Problem(cube(8, 96, 96), "r^2 / 2", beta)
    start = vortex(problem, abs(charge), width, shift)
    state = stationary(problem, start if charge > 0 else start.conj(), backend=backend)
    assert number(state.energy) == approx(energy, abs=1e-8)
    assert number(state.angular_momentum) == approx(charge, abs=1e-6)


@pytest.mark.parametrize("kind", ["noisy", "grey", "step"])
def test_starts_that_only_hint_at_a_soliton(backend, kind):
    (x,) = SOLITON.grid.axes
    noise = np.random.default_rng(0).normal(size=x.shape)
    start = {
        "noisy": x * np.exp(-x * x / 6) + 0.02 * noise,
        "grey": (np.tanh(x) + 0.2j) * np.exp(-x * x / 6),
        "step": np.sign(x - 0.1) * np.exp(-x * x / 6),
    }[kind]
    assert energy_of(SOLITON, start, backend=backend) == approx(SOLITON_ENERGY, abs=1e-8)


def test_single_precision(single):
    state = stationary(SOLITON, with_nodes([0.5], 2), backend=single)
    assert state.psi.dtype == single.dtype
    assert number(state.energy) == approx(SOLITON_ENERGY, rel=2e-6)


@pytest.mark.parametrize(
    ("start", "energy"), [("tanh(x - 0.2) * exp(-r^2)", 2), ("x * y * exp(-r^2 / 8)", 3)]
)
def test_stripes_and_crosses_of_the_oscillator(start, energy):
    assert energy_of(Problem(cube(8, 48, 48), "r^2 / 2"), start) == approx(energy, abs=1e-10)


def test_a_dark_ring_is_the_same_on_a_radial_grid(backend):
    start, grids = "(r^2 - 2) * exp(-r^2 / 4)", (cube(8, 80, 80), Grid.radial(8, 64))
    flat, radial = (energy_of(Problem(g, "r^2 / 2", 50), start, backend=backend) for g in grids)
    assert flat == approx(radial, abs=1e-8)


@pytest.mark.slow
def test_a_dark_ring_that_is_too_small_grows():
    start, grids = "(r^2 - 1) * exp(-r^2 / 2)", (cube(9, 96, 96), Grid.radial(9, 128))
    flat, radial = (energy_of(Problem(grid, "r^2 / 2", 500), start) for grid in grids)
    assert flat == approx(radial, abs=1e-5)  # the error of the square grid


def test_radial_nodes_of_the_oscillator(backend):
    problem = Problem(Grid.radial(9, 64, dimensions=3), "r^2 / 2")
    found = energy_of(problem, "(r^2 - 1) * (r^2 - 3) * exp(-r^2)", backend=backend)
    assert found == approx(5.5, abs=1e-10)


def elliptic_mu(beta, length, lobes):
    """ψ = a·sn(kx | m), where βa² = mk² and μ = (1 + m)k²/2."""

    def k(m):
        return 2 * lobes * ellipk(m) / length

    m = brentq(lambda m: k(m) ** 2 * length * (1 - ellipe(m) / ellipk(m)) - beta, 1e-6, 1 - 1e-12)
    return (1 + m) * k(m) ** 2 / 2


@pytest.mark.parametrize(
    ("boundary", "start", "lobes"),
    [
        ("periodic", "sin(x) + 0.3", 2),
        ("periodic", "sin(2 * x) + 0.2 * cos(x)", 4),
        slow("dirichlet", "(x - 2) * (x - 3.7)", 3),
    ],
)
def test_solitons_on_a_ring_and_between_walls(backend, boundary, start, lobes):
    problem = Problem(Grid([(0, 2 * np.pi)], [128], boundary), beta=30)
    state = stationary(problem, start, backend=backend)
    assert number(state.mu) == approx(elliptic_mu(30, 2 * np.pi, lobes), abs=1e-7)


def test_an_infinite_potential_is_a_wall():
    walled = Problem(Grid([(-2, 2)], [512]), lambda x: np.where(abs(x) < 1, 0, np.inf), 30)
    with pytest.warns(becalm.ResolutionWarning):
        state = stationary(walled, "x - 0.2")
    assert state.converged
    assert state.mu == approx(elliptic_mu(30, 2, 2), rel=1e-2)


def test_a_current_on_a_ring():
    ring = Problem(Grid([(0, 2 * np.pi)], [32]), beta=30)
    found = energy_of(ring, lambda x: np.exp(2j * x) * (1 + 0.3 * np.cos(x)))
    assert found == approx(2 + 30 / (4 * np.pi), abs=1e-10)


def test_a_dark_bright_soliton(backend):
    """Manakov's is √n·tanh kx and √(n − k²/β)·sech kx, and their μ differ by k²/2."""
    beta, n, k, half = 40.0, 0.05, 1.0, 20.0
    atoms = np.array([n * (2 * half - 2 / k), (n - k * k / beta) * 2 / k])
    total, grid = atoms.sum(), Grid([(-half, half)], [256], "neumann")
    problem = Problem(grid, beta=np.full((2, 2), beta * total), populations=atoms / total)
    state = stationary(problem, ["tanh(2 * x)", "exp(-x^2)"], backend=backend)
    assert host(state.mu) == approx([beta * n, beta * n - k * k / 2], abs=1e-7)


@pytest.mark.parametrize(
    ("options", "start", "c1"),
    [({}, ["0", ODD, "0"], 0), ({"magnetisation": 1}, [ODD, "0", "0"], 5)],
)
def test_a_spinor_in_one_state_is_a_scalar_gas(backend, options, start, c1):
    problem = Problem(
        SOLITON.grid, "x^2 / 2", 156.855 - c1, spin=1, terms=[SpinExchange(5)], **options
    )
    assert energy_of(problem, start, backend=backend) == approx(SOLITON_ENERGY, abs=1e-8)


@pytest.mark.slow
def test_a_spinor_keeps_its_magnetisation_and_its_node():
    problem = SOLITON.replace(spin=1, magnetisation=0.3, terms=[SpinExchange(5)])
    state = stationary(problem, ["x * exp(-x^2 / 8)", "0", "exp(-x^2 / 8)"])
    assert state.populations == approx([0.65, 0, 0.35], abs=1e-10)
    assert (sign_changes(state.psi[0]), sign_changes(state.psi[2])) == (1, 0)


def test_a_dipolar_vortex_is_the_minimum_of_a_turning_trap():
    problem = Problem(cube(8, 48, 48), "r^2 / 2", 30, terms=[Dipolar(10, width=0.5)])
    turning = becalm.solve(problem.replace(omega=0.6), initial=vortex(problem, 1))
    assert energy_of(problem, vortex(problem, 1)) == approx(turning.energy + 0.6, abs=1e-7)


@pytest.mark.parametrize(("beta", "omega"), [(-12, 0), (0, 1.1)])
def test_a_problem_with_no_ground_state_may_have_a_vortex(beta, omega):
    problem = Problem(cube(7, 64, 64), "r^2 / 2", beta, omega)
    with pytest.raises(becalm.NoGroundStateError):
        becalm.solve(problem)
    at_rest = becalm.solve(Problem(Grid.radial(7, 64, winding=1), "r^2 / 2", beta))
    assert energy_of(problem, vortex(problem, 1)) == approx(at_rest.energy - omega, abs=1e-8)


def test_a_gas_stays_in_its_own_well():
    problem = Problem(Grid([(-8, 8)], [128]), "(x^2 - 9)^2 / 20", 3)
    state = stationary(problem, "exp(-(x - 3)^2)")
    assert state.density[:64].sum() < 1e-3 * state.density.sum()


def doubt_about(problem, start, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        state = stationary(problem, start, **options)
    assert not state.converged
    assert isinstance(state.warnings[0], ConvergenceWarning)
    return str(state.warnings[0])


def test_a_spike_does_not_pass():
    assert "spike" in doubt_about(Problem(cube(8, 48, 48), "r^2 / 2", -30), "exp(-20 * r^2)")


@pytest.mark.parametrize(
    ("start", "found", "words"),
    [
        ("x", "x^2 - 1", "has 3 nodal domains, and the start has 2"),
        ("x^2 - 9", "1", "has 1 nodal domain, and the start has 3"),
        (lambda x, y: (x + 1j * y) ** 2, lambda x, y: x + 1j * y, "of +1, and the start has a"),
        (lambda x, y: x - 1j * y, "x", "no vortex, and the start has a vortex charge of -1"),
        ("x", "r^2 - 1", "unrelated"),
        ("exp(3 * x)", "1", "elsewhere"),
    ],
)
def test_the_warning_says_what_differs(monkeypatch, start, found, words):
    """Newton's method is led to a level of the oscillator that the start does not suggest."""
    problem = Problem(cube(8, 48, 48), "r^2 / 2")

    def times_gaussian(factor):
        if isinstance(factor, str):
            return f"({factor}) * exp(-r^2 / 2)"
        return lambda x, y: factor(x, y) * np.exp(-(x * x + y * y) / 2)

    other = stationary(problem, times_gaussian(found)).psi.reshape(1, 1, -1)
    monkeypatch.setattr(
        "becalm._ground.stationary.route._Search.candidates",
        lambda _, __: [other + 0j if callable(start) else other],
    )
    assert words in doubt_about(problem, times_gaussian(start))


def test_only_a_change_of_sign_parts_domains():
    x = np.linspace(-6, 6, 61)
    assert len(domain_peaks(np.exp(-9 * (abs(x) - 4) ** 2), 1e-3, ())) == 1
    assert len(domain_peaks(np.outer(x, x), 1e-3, ())) == 4
    assert [len(domain_peaks(x * x - 5, 1e-3, rings)) for rings in ((), (0,))] == [3, 2]


def test_a_stationary_start_is_left_alone():
    assert stationary(SOLITON, stationary(SOLITON, ODD)).iterations == 0


def test_the_error_is_that_of_this_state_also_after_loading(tmp_path):
    coarse = SOLITON.replace(grid=Grid([(-12, 12)], [200]))
    becalm.save(stationary(coarse, ODD), tmp_path / "state.nc")
    loaded = becalm.load(tmp_path / "state.nc")
    for state in (stationary(coarse, ODD), loaded):
        assert 1 <= state.error / abs(state.energy - SOLITON_ENERGY) < 30


@pytest.mark.slow
@pytest.mark.parametrize("grid", [Grid([(-5, 5)], [32]), Grid([(-40, 40)], [4096])], ids=repr)
def test_accuracy_keeps_the_node(grid):
    state = stationary(SOLITON.replace(grid=grid), ODD, accuracy=1e-9)
    assert state.energy == approx(SOLITON_ENERGY, abs=2e-8)


@pytest.mark.slow
def test_accuracy_keeps_a_radial_node():
    start, poor = "(r^2 - 2) * exp(-r^2 / 4)", Problem(Grid.radial(5, 16), "r^2 / 2", 200)
    expected = energy_of(poor.replace(grid=Grid.radial(9, 128)), start)
    assert stationary(poor, start, accuracy=1e-8).energy == approx(expected, abs=1e-7)


@pytest.mark.slow
def test_a_run_can_be_stopped_and_resumed(tmp_path):
    start, path = with_nodes([0.7], 3), tmp_path / "run.nc"
    whole = stationary(SOLITON, start).iterations
    assert "asked to stop" in doubt_about(SOLITON, start, callback=lambda s: s.iteration == 3)
    assert "after 0 iterations" in doubt_about(SOLITON, start, max_iterations=0)
    assert "max_iterations" in doubt_about(
        SOLITON, start, max_iterations=whole - 2, checkpoint=path
    )
    resumed = stationary(SOLITON, start, checkpoint=path)
    assert resumed.energy == approx(SOLITON_ENERGY, abs=1e-8)
    assert resumed.iterations <= whole + 2


@pytest.mark.slow
def test_a_tolerance_below_round_off():
    assert "round-off" in doubt_about(SOLITON, ODD, tol=1e-18)


@pytest.mark.parametrize(
    ("start", "words"), [(None, "needs initial"), (0, "zero everywhere"), (np.ones(7), "shape")]
)
def test_bad_starts(start, words):
    with pytest.raises(ValueError, match=words):
        stationary(SOLITON, start)


@pytest.mark.slow
def test_a_node_that_heals_on_a_ring_is_warned_of():
    ring = Problem(Grid([(0, 20)], 128), 0, 20)
    with pytest.warns(ConvergenceWarning, match="uniform, and the start has a node"):
        stationary(ring, "1 + exp(2 * pi * i * x / 20)")
