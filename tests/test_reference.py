"""Exact and published answers. "Computed" ones come from an independent Fourier solver."""

import numpy as np
import pytest
from helpers import LATTICE, TRAP, cube, host
from pytest import approx

import becalm
from becalm import RLBFGS, Dipolar, Grid, LeeHuangYang, Problem, Rabi, solve

AT_REST = {
    "paper-example-1": (Problem(cube(16, 4096), LATTICE, 250), 26.083862110103, 38.06922561),
    "paper-example-2": (Problem(cube(8, 128, 128), TRAP, 300), 6.637780708129, 9.84881153),
    "ideal-1d": (Problem(cube(8, 67), "2 * x^2"), 1.0, 1.0),
    "ideal-2d": (Problem(cube(8, 61, 74), "x^2 / 2 + 2 * y^2"), 1.5, 1.5),
    "ideal-3d": (Problem(cube(7, 37, 45, 50), "(x^2 + 2.25 * y^2 + 4 * z^2) / 2"), 2.25, 2.25),
    "bright-soliton": (Problem(cube(20, 512), 0, -4), -16 / 24, -2.0),
    # becGPP's published benchmarks
    "becgpp-2d": (Problem(cube(10, 128, 128), TRAP, 200), 5.462457921846, None),
    "becgpp-3d": (Problem(cube(8, 96, 96, 96), TRAP, 200), 3.562388156892, None),
}
MIXED = Problem(cube(10, 128, 128), TRAP, [[200, 120], [120, 150]])


@pytest.mark.parametrize("case", AT_REST)
def test_at_rest(backend, case):
    problem, energy, mu = AT_REST[case]
    state = solve(problem, backend=backend)
    assert state.converged
    assert float(state.residual) <= 1e-8
    assert float(state.energy) == approx(energy, abs=2e-12)
    assert mu is None or float(state.mu) == approx(mu, abs=2e-8)
    assert host(state.psi).dtype == np.float64


@pytest.mark.parametrize("case", [case for case in AT_REST if case != "becgpp-3d"])
def test_rlbfgs_reaches_1e_10(backend, case):
    problem, energy, _ = AT_REST[case]
    state = solve(problem, RLBFGS(), tol=1e-10, backend=backend)
    assert float(state.residual) <= 1e-10
    assert float(state.energy) == approx(energy, abs=2e-12)


@pytest.mark.parametrize(
    ("beta", "energy"),
    [(3.1371, "1.0441"), (31.371, "3.9810"), (313.71, "18.171"), (1254.8, "45.743")],
)
def test_bao_and_du_2004_table_4_1(backend, beta, energy):
    assert (
        f"{float(solve(Problem(cube(16, 256), TRAP, beta), backend=backend).energy):#.5g}" == energy
    )


def test_an_ideal_gas_ignores_rotation(backend):
    state = solve(Problem(cube(8, 48, 48), TRAP, 0, 0.7), backend=backend)
    assert float(state.energy) == approx(1, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "beta", "energy"),
    [(cube(6, 192, 192), -5.5, 0.26266895), (cube(6, 64, 64, 64), -4, 1.35382814)],
)
def test_attractive_gases_short_of_collapse(backend, grid, beta, energy):
    assert float(solve(Problem(grid, TRAP, beta), backend=backend).energy) == approx(
        energy, abs=1e-8
    )


def test_dirichlet_walls_of_gallistl_hauck_liang_and_peterseim(backend):
    problem = Problem(Grid([(-8, 8)] * 2, (128, 128), "dirichlet"), 0.5, 0.5)
    assert float(solve(problem, backend=backend).energy) == approx(0.5407229817, abs=1e-10)


def test_a_gas_between_neumann_walls_is_uniform(backend):
    problem = Problem(Grid([(0, 3), (-1, 1)], (20, 17), "neumann"), 0, 7)
    state = solve(problem, initial="1 + x * y^2", backend=backend)
    assert float(state.energy) == approx(7 / (2 * 6), abs=1e-13)


def test_each_axis_has_its_own_boundary(backend):
    grid = Grid([(0, 2), (0, 3), (-7, 7)], (9, 8, 42), ["dirichlet", "neumann", "periodic"])
    assert float(solve(Problem(grid, "z^2 / 2"), backend=backend).energy) == approx(
        np.pi**2 / 8 + 0.5
    )


def test_dipoles(backend):
    state = solve(Problem(cube(8, 48, 48, 48), TRAP, 100, terms=[Dipolar(80)]), backend=backend)
    assert (float(state.energy), float(state.mu)) == approx((2.775348, 3.553584), abs=1e-6)


@pytest.mark.parametrize("aspect", [0.1, 0.6, 8.0])
@pytest.mark.parametrize("axis", [0, 2])
def test_the_dipolar_energy_of_a_gaussian_in_cigar_and_pancake_boxes(backend, aspect, axis):
    widths = np.where(np.arange(3) == axis, 1.0, aspect)
    grid = Grid([(-6 * w, 6 * w) for w in widths], (40, 39, 42))
    density = np.exp(-sum((x / w) ** 2 for x, w in zip(grid.coordinates(), widths, strict=True)))
    s = np.sqrt(1 - aspect**2 + 0j)
    f = ((1 + 2 * aspect**2 - 3 * aspect**2 * np.arctanh(s) / s) / s**2).real
    psi, plain = backend.asarray(np.sqrt(density)), Problem(grid)
    dipolar = plain.replace(terms=[Dipolar(3, 2.0 * (np.arange(3) == axis))])
    measured = float(becalm.energy(dipolar, psi) - becalm.energy(plain, psi))
    assert measured == approx(-1.5 * f * (density**2).sum() * grid.cell_volume, rel=1e-9)


@pytest.mark.slow
def test_a_self_bound_droplet(backend):
    state = solve(
        Problem(cube(14, 64, 64, 64), 0, -300, terms=[LeeHuangYang(2500)]), backend=backend
    )
    assert (float(state.energy), float(state.mu)) == approx((-0.19803134, -0.30938464), abs=1e-8)


def test_a_mixture(backend):
    state = solve(MIXED.replace(populations=(0.3, 0.7)), backend=backend)
    assert float(state.energy) == approx(4.64289187, abs=1e-8)
    assert host(state.mu) == approx([6.8793735, 6.7993700], abs=1e-7)


def test_rabi_coupling(backend):
    state = solve(MIXED.replace(terms=[Rabi(2, detuning=0.5)]), backend=backend)
    assert float(state.energy) == approx(3.62146890, abs=1e-8)
    assert float(state.mu) == approx(5.8045361, abs=1e-7)
    assert host(state.populations) == approx([0.335296, 0.664704], abs=1e-6)


def test_immiscible_components_lie_side_by_side(backend):
    state = solve(Problem(cube(16, 512), TRAP, [[100, 150], [150, 100]]), backend=backend)
    assert float(state.energy) == approx(8.73894526, abs=1e-8)
