import numpy as np
import pytest
from helpers import TRAP, cube, host
from pytest import approx
from recording import record_calls

import becalm
from becalm import RLBFGS, Dipolar, Grid, LeeHuangYang, Problem, find_vortices, solve
from becalm._backends.numpy_backend import NumPyBackend
from becalm._ground.search import trial
from becalm._operators.energy import Energy
from benchmarks.cases import ROTATING
from benchmarks.paper_tables import quietly

SMALL = Problem(cube(7, 60, 60), TRAP, 100, 0.6)  # a coarser grid favours some angles of the pair


@pytest.fixture(scope="module")
def lowest():
    return solve(SMALL).energy


@pytest.mark.reference
@pytest.mark.parametrize(("row", "seed"), [(0, 1), (2, 0), (3, 3), (6, 4)])
def test_the_lowest_known_rotating_states(row, seed):
    known = ROTATING[row]
    state = solve(known.problem, seed=seed)
    assert state.energy <= known.energy + 1e-5
    assert state.residual <= 1e-8
    assert list(find_vortices(state)[:, 2]) == [1] * known.vortices


def test_the_search_on_every_backend(backend, lowest):
    state = solve(SMALL, backend=backend, starts=6)
    assert float(state.energy) == approx(lowest, abs=1e-6)
    assert len(find_vortices(state)) == 2


def test_a_seed_gives_the_same_bits_and_the_minima_are_reported():
    first, second = (solve(SMALL, seed=3) for _ in range(2))
    assert (first.psi == second.psi).all()
    assert first.minima[0] == first.energy
    assert len(first.minima) > 1
    assert (np.diff(first.minima) > 1e-4).all()
    assert len(solve(SMALL, starts=1).minima) == 1


@pytest.mark.slow
def test_the_other_sense_of_rotation(lowest):
    state = solve(SMALL.replace(omega=-0.6))
    assert state.energy == approx(lowest, abs=1e-6)
    assert list(find_vortices(state)[:, 2]) == [-1, -1]


@pytest.mark.slow
def test_a_trap_off_the_axis_obeys_kohns_theorem():
    omega, offset = 0.6, 1.5
    centre = offset / (1 - omega**2)
    grid = Grid([(centre - 7, centre + 7), (-7, 7)], (64, 72))
    state = solve(Problem(grid, f"((x - {offset})^2 + y^2) / 2", 100, omega))
    centred = solve(SMALL.replace(grid=cube(7, 64, 64)))
    assert state.energy == approx(centred.energy - omega**2 * offset * centre / 2, abs=1e-6)


@pytest.mark.slow
def test_a_quartic_trap_above_its_harmonic_frequency_finds_the_best_giant_vortex():
    problem = Problem(cube(5.5, 64, 64), "r^2 / 2 + r^4 / 8", 10, 1.7)
    rings = [solve(problem, initial=f"(x + i * y)^{m} * exp(-r^2)").energy for m in range(10, 17)]
    assert solve(problem).energy <= min(rings) + 1e-8


@pytest.mark.slow
def test_a_vortex_line_in_3d():
    problem = Problem(
        Grid([(-6, 6), (-6, 6), (-3.2, 3.2)], (32, 32, 20)), "(x^2 + y^2 + 9 * z^2) / 2", 60, 0.6
    )
    state = solve(problem, starts=6)
    assert find_vortices(state) == approx(np.array([[0, 0, 1]]), abs=1e-3)
    assert state.angular_momentum == approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)
def test_a_symmetric_start_does_not_stay_on_a_saddle(method):
    mixture = Problem(cube(16, 512), TRAP, [[100, 150], [150, 100]])
    saddle = solve(Problem(mixture.grid, TRAP, 125))
    assert saddle.energy == approx(9.86266, abs=1e-5)
    assert solve(mixture, method, initial=saddle).energy < 9.5
    at_rest = solve(SMALL.replace(omega=0))
    assert (
        solve(SMALL.replace(omega=0.8, grid=cube(8, 64, 64)), method, initial=at_rest).energy
        < at_rest.energy - 0.5
    )


def test_an_attractive_gas_breaks_the_symmetry_of_a_double_well():
    state = solve(Problem(cube(8, 192), "(x^2 - 9)^2 / 16", -2))
    assert abs(state.density[:96].sum() / state.density.sum() - 0.5) > 0.49


@pytest.mark.slow
def test_a_rotating_mixture_of_equal_parts_is_no_worse_than_one_gas(lowest):
    mixture = solve(SMALL.replace(beta=[[100, 100], [100, 100]]), starts=4, tol=1e-4)
    assert mixture.energy <= lowest + 1e-6


@pytest.mark.reference
def test_the_lower_of_two_rows_of_droplets_wins(monkeypatch):
    """The plain cloud breaks into three droplets, and four lie lower.

    Both energies come from droplet_rows.py, which descends from each row with SciPy alone.
    """
    grid = Grid([(-7.5, 7.5), (-2.8, 2.8), (-6, 6)], (72, 28, 36))
    terms = [Dipolar(1450), LeeHuangYang(900)]
    problem = Problem(grid, "(x^2 + 9 * y^2 + 9 * z^2) / 2", 1000, terms=terms)
    state = solve(problem, starts=2, tol=1e-3)
    assert state.energy == approx(15.2485779, abs=1e-5)
    assert len(state.minima) == 2
    steps = record_calls(monkeypatch, Energy, "move")
    assert solve(problem, starts=1).energy == approx(15.2506846, abs=1e-5)
    bases = [arguments[0].hamiltonian.basis for arguments, _ in steps]
    exact = [b for b in bases if b.grid == grid and b.backend.precision == "float64"]
    assert len(exact) < 20  # the rest are cheap ones; L-BFGS alone takes 196


def test_vortices_are_placed_finer_than_the_grid_and_noise_outside_is_ignored(backend):
    grid = cube(8, 64, 60)
    x, y = grid.coordinates()
    z, places = x + 1j * y, [(-1.03, 0.41, -1), (0, 0, 1), (0.77, -1.19, 1)]
    psi = np.exp(-(abs(z) ** 2) / 4)
    for x0, y0, charge in places:
        offset = (x - x0) + 1j * charge * (y - y0)
        psi = psi * offset / np.sqrt(abs(offset) ** 2 + 0.5)
    psi = psi + 1e-5 * np.exp(2j * np.pi * np.random.default_rng(0).random(grid.shape)) * (
        abs(z) > 5
    )
    state = quietly(
        Problem(grid, TRAP), becalm.SLP(0.1), initial=psi, max_iterations=0, backend=backend
    )
    assert host(find_vortices(state)) == approx(np.array(places), abs=0.02)
    assert find_vortices(solve(Problem(grid, TRAP), backend=backend)).shape == (0, 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_a_ring_round_a_denser_component_gets_its_own_winding(seed):
    traps, beta = ["2 * (r - 5)^2", "r^2 / 2"], [[100, 5], [5, 10]]
    state = solve(Problem(cube(9, 48, 48), traps, beta, omega=0.2), seed=seed)
    assert state.angular_momentum == approx(0.5 * 0.2 * 5**2, abs=1e-3)  # half the gas, at ΩR²


@pytest.mark.slow
def test_threads_that_share_out_the_starts_change_no_bit(monkeypatch):
    monkeypatch.setattr(trial, "_BATCH", 1)
    twins = record_calls(monkeypatch, NumPyBackend, "one_core")
    one, three = (solve(SMALL, starts=4, backend=becalm.get_backend(threads=n)) for n in (1, 3))
    assert {twin and twin.threads for _, twin in twins} == {None, 1}
    assert (one.psi == three.psi).all()
