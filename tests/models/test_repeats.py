"""Pair terms that are periodic along the axes that repeat, and in free space along the others."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import cube, flat, hamiltonian_of, host, number
from pytest import approx
from scipy.special import exp1, j0, j1, k0, k1

import becalm
from becalm import Dipolar, Grid, LeeHuangYang, PairTerm, Problem, solve
from becalm._basis.near_field import periods_for
from becalm._operators.near_pairs import descend_with_near_pairs, with_periods

TILT = (1.0, -0.7, 1.5)
WIDTHS, PERIODS, RIPPLE = (1.0, 1.2, 0.9), (3.0, 4.0, 2.5), 0.6


@dataclass(frozen=True)
class Soft(PairTerm):
    strength: float
    range: float = 1.0

    def kernel(self, waves):
        return self.strength * math.e ** (-0.5 * self.range**2 * sum(k * k for k in waves.k))

    def bounds(self):
        return 0.0, self.strength


@dataclass(frozen=True)
class Charged(PairTerm):
    def kernel(self, waves):
        return waves.coulomb()

    def bounds(self):
        return 0.0, math.inf


def grid_for(repeats, dimensions=3, odd=False):
    axes = [
        ((0, period), 6 - odd) if name in repeats else ((-6 * width, 6 * width), 48 + odd)
        for name, period, width in zip("xyz"[:dimensions], PERIODS, WIDTHS, strict=False)
    ]
    return Grid(*zip(*axes, strict=True))


def ripple_vector(repeats, dimensions):
    """Oblique, so that the terms of a tilted kernel that mix two axes count."""
    q = [
        2 * math.pi / p if name in repeats else 0.8 for name, p in zip("xyz", PERIODS, strict=True)
    ]
    return np.array(q[:dimensions] + [0.0] * (3 - dimensions))


def rippled(grid, repeats, ripple=RIPPLE):
    """The root of 1 + ripple·cos(q·r), times a Gaussian or a constant of unit mass on each axis."""
    r, q = grid.coordinates(), ripple_vector(repeats, grid.ndim)
    density = 1 + ripple * np.cos(sum(k * x for k, x in zip(q, r, strict=False)))
    for name, x, period, width in zip("xyz", r, PERIODS, WIDTHS, strict=False):
        gaussian = np.exp(-((x / width) ** 2)) / (math.sqrt(math.pi) * width)
        density = density * (1 / period if name in repeats else gaussian)
    return np.sqrt(density)


def polar_rule(dimensions, radius):
    """Points and weights for ∫dk/(2π)ᵈ, in which a kernel of the direction of k is smooth."""
    if not dimensions:
        return np.zeros((1, 0)), np.ones(1)
    directions, shares = np.array([[1.0], [-1.0]]), np.ones(2)
    if dimensions > 1:
        turn = np.arange(96) * (2 * math.pi / 96)
        directions, shares = np.c_[np.cos(turn), np.sin(turn)], np.full(96, 2 * math.pi / 96)
    if dimensions > 2:
        heights, weights = np.polynomial.legendre.leggauss(48)
        rings = [np.c_[directions * math.sqrt(1 - z * z), np.full(96, z)] for z in heights]
        directions, shares = np.concatenate(rings), np.outer(weights, shares).ravel()
    r, weights = np.polynomial.legendre.leggauss(64)
    r, weights = (r + 1) * radius / 2, weights * radius / 2
    points = (r[:, None, None] * directions).reshape(-1, dimensions)
    return points, np.outer(weights * r ** (dimensions - 1), shares).ravel() / math.tau**dimensions


def energy_by_quadrature(kernel, repeats, dimensions=3, width=None):
    """Of `rippled`, in 3D and in Fourier space. The missing axes hold Gaussians of this width."""
    closed = np.array([name in repeats for name in "xyz"])
    widths = np.array([*WIDTHS[:dimensions], *[width] * (3 - dimensions)])[~closed]
    points, weights = polar_rule(len(widths), 10.0)
    points, weights = points / widths, weights / widths.prod()
    q, total = ripple_vector(repeats, dimensions), 0.0
    amplitudes = {
        order: size * np.exp(-(((points - order * q[~closed]) * widths) ** 2).sum(axis=1) / 4)
        for order, size in {-1: RIPPLE / 2, 0: 1.0, 1: RIPPLE / 2}.items()
    }
    for order, amplitude in (amplitudes if repeats else {0: sum(amplitudes.values())}).items():
        k = np.zeros((len(points), 3))
        k[:, ~closed], k[:, closed] = points, order * q[closed]
        total += weights @ (kernel(k) * amplitude**2)
    return total / 2 / np.array(PERIODS)[closed].prod()


def dipoles(axis):
    def kernel(k):
        squared = (k * k).sum(axis=1)
        return (3 * (k @ axis) ** 2 / np.dot(axis, axis) - squared) / np.where(squared, squared, 1)

    return kernel


def pair_energy(problem, psi, backend):
    """That of the last term alone."""
    hamiltonian = hamiltonian_of(problem, backend)
    psi, basis = flat(hamiltonian, psi), hamiltonian.basis
    return number(hamiltonian.terms[-1].energy(psi, basis.density(psi)))


@pytest.mark.parametrize("odd", [False, True])
@pytest.mark.parametrize("repeats", ["x", "y", "z", "xy", "xz", "yz", "xyz"])
def test_tubes_slabs_and_crystals_have_their_exact_energies(backend, repeats, odd):
    grid = grid_for(repeats, odd=odd)
    for term, kernel in [
        (Dipolar(1, TILT), dipoles(TILT)),
        (Soft(1, 0.5), lambda k: np.exp(-(k * k).sum(axis=1) / 8)),
    ]:
        problem = Problem(grid, terms=[term], repeats=repeats)
        found = pair_energy(problem, rippled(grid, repeats), backend)
        assert found == approx(energy_by_quadrature(kernel, repeats), rel=1e-11, abs=0)


@pytest.mark.parametrize("repeats", ["z", "xy", "xyz"])
def test_single_precision(single, repeats):
    problem = Problem(grid := grid_for(repeats), terms=[Dipolar(1, TILT)], repeats=repeats)
    found = pair_energy(problem, rippled(grid, repeats), single)
    assert found == approx(energy_by_quadrature(dipoles(TILT), repeats), rel=1e-4)


@pytest.mark.parametrize("half", [6, 9])
def test_the_coulomb_potentials_of_a_line_and_a_sheet_ignore_the_box(backend, half):
    def field(repeats, density):
        axes = [((0, 3), 4) if a in repeats else ((-half, half), 8 * half) for a in "xyz"]
        grid = Grid(*zip(*axes, strict=True))
        hamiltonian = hamiltonian_of(Problem(grid, terms=[Charged()], repeats=repeats), backend)
        r = np.broadcast_arrays(*grid.coordinates())
        found = hamiltonian.long_range_field(flat(hamiltonian, density(*r)))
        return r, host(found).reshape(grid.shape)

    (x, y, _), found = field("z", lambda x, y, z: np.exp(-x * x - y * y) / math.pi)
    squared = x * x + y * y + 1e-300
    assert found == approx(-(np.log(squared / 3**2) + exp1(squared)) / (4 * math.pi), abs=1e-12)
    (*_, z), found = field("xy", lambda x, y, z: np.exp(-z * z) / math.sqrt(math.pi))
    sheet = -(z * np.vectorize(math.erf)(z) + np.exp(-z * z) / math.sqrt(math.pi)) / 2
    assert found == approx(sheet, abs=1e-12)


def test_charges_in_a_crystal_have_a_neutralising_background(backend):
    problem = Problem(grid := grid_for("xyz"), terms=[Charged()], repeats="xyz")
    exact = RIPPLE**2 / 4 / (ripple_vector("xyz", 3) ** 2).sum() / math.prod(PERIODS)
    assert pair_energy(problem, rippled(grid, "xyz"), backend) == approx(exact, rel=1e-12, abs=0)


def test_a_uniform_gas_feels_the_kernel_at_rest(backend):
    state = solve(Problem(cube(10, 16, 16), terms=[Soft(400)], repeats="xy"), backend=backend)
    assert number(state.energy) == approx(0.5, abs=1e-12)
    assert not state.warnings


def test_a_convolution_stays_symmetric_on_the_nyquist_planes(backend):
    for shape, repeats in [((6, 4, 5), "z"), ((4, 6, 4), "xz"), ((4, 4, 3), "xyz")]:
        problem = Problem(cube(3, *shape), terms=[Dipolar(1, TILT)], repeats=repeats)
        a, b = np.random.default_rng(0).normal(size=(2, math.prod(shape)))
        ours, theirs = (
            hamiltonian_of(problem, backend),
            hamiltonian_of(problem, becalm.get_backend()),
        )
        of_a, of_b = (host(ours.long_range_field(flat(ours, n))).ravel() for n in (a, b))
        assert b @ of_a == approx(a @ of_b, abs=1e-12)
        assert of_a == approx(theirs.long_range_field(flat(theirs, a)).ravel(), abs=1e-13)


def test_only_the_open_axes_have_images(backend):
    def images(repeats):
        grid = grid_for(repeats, 2)
        hamiltonian = hamiltonian_of(Problem(grid, terms=[Soft(1, 9)], repeats=repeats), backend)
        term = hamiltonian.terms[-1]
        return term.traits.open_axes, term.image_energies(
            flat(hamiltonian, rippled(grid, repeats, 0) ** 2)
        )

    # Two Gaussian lines, 24 apart: their variances add to that of U.
    variance = 9**2 + WIDTHS[0] ** 2
    pair = math.exp(-(24**2) / 2 / variance) / math.sqrt(math.tau * variance) / PERIODS[1]
    open_axes, energies = images("y")
    assert (open_axes, energies[0].tolist()) == ((0,), approx([pair, 0], rel=1e-9))
    assert images("xy") == ((), None)


def test_near_pairs_keep_the_period(backend):
    problem = Problem(grid := grid_for("z"), terms=[Dipolar(50, TILT)], repeats="z")
    hamiltonian, used = hamiltonian_of(problem, backend), []
    psi = flat(hamiltonian, rippled(grid, "z"))
    (periods,) = periods_for(hamiltonian.basis, psi)
    assert periods == (48, 48, 12)
    exact = number(hamiltonian(psi).energy)
    assert 0 < abs(number(with_periods(hamiltonian, periods)(psi).energy) - exact) < 1e-7

    def descend(near, psi, items):
        used.append(near.terms[-1]._periods)
        return psi, np.zeros(1)

    descend_with_near_pairs(hamiltonian, psi, psi, descend)
    assert used == [(48, 48, 6)]


def test_a_tube_is_squeezed_with_its_period(backend):
    """Dipoles along a uniform tube have Û = −λ. The wave k = 0 is left out."""
    problem = Problem(grid := grid_for("z"), terms=[Dipolar(1)], repeats="z")
    hamiltonian = hamiltonian_of(problem, backend)
    found = hamiltonian.terms[-1].squeezed_energy(flat(hamiltonian, rippled(grid, "z", 0)), 10.0)
    across = 1 / (math.tau * WIDTHS[0] * WIDTHS[1]) - 1 / (4 * grid.lengths[0] * grid.lengths[1])
    assert number(found) == approx(-(10.0**3) / 2 * across / PERIODS[2], rel=1e-12)


def dysprosium_tube(shape):
    """W. K. Wong's DipGPE data, doi 10.5281/zenodo.23181065."""
    length = 0.6409971
    bohr, atoms, cell = 5.29177210903e-5 / length, 6250 * 2.76, 2.76 / length
    a, a_dd = 90 * bohr, 130.8 * bohr
    u, weights = np.polynomial.legendre.leggauss(400)
    q5 = weights @ ((1 + a_dd / a * (3 * u * u - 1) + 0j) ** 2.5).real / 2
    fluctuations = 128 / 3 * math.sqrt(math.pi) * atoms**1.5 * a**2.5 * q5
    return Problem(
        Grid([(-6, 6), (-12, 12), (-cell / 2, cell / 2)], shape),
        "(x^2 + y^2) / 2",
        4 * math.pi * atoms * a,
        terms=[Dipolar(4 * math.pi * atoms * a_dd, (0, 1, 0)), LeeHuangYang(fluctuations)],
        repeats="z",
    )


def field_within_a_cylinder(grid, density, radius=27.0):
    """Of unit dipoles along y, from the transform of 1/4πr cut off outside a cylinder."""
    shape = 4 * grid.shape[0], 3 * grid.shape[1], grid.shape[2]
    each = (math.tau * np.fft.fftfreq(n, h) for n, h in zip(shape, grid.spacing, strict=True))
    kx, ky, kz = np.meshgrid(*each, indexing="ij", sparse=True)
    u, v = np.hypot(kx, ky) * radius, abs(kz) * radius + 1e-100
    # At kz = 0 the logarithm in K₀ is a constant potential, which dipoles do not feel.
    cut = 1 + u * j1(u) * np.where(kz, k0(v), 0) - v * j0(u) * k1(v)
    kernel = 3 * (ky * radius) ** 2 / (u * u + v * v) * cut - 1
    field = np.fft.ifftn(kernel * np.fft.fftn(density, shape, (0, 1, 2))).real
    return field[: grid.shape[0], : grid.shape[1]]


@pytest.mark.reference
def test_a_dysprosium_tube_is_a_supersolid():
    problem = dysprosium_tube((40, 64, 24))
    state = solve(problem, starts=2)
    along = state.density.sum(axis=(0, 1))
    assert 0.05 < along.min() / along.max() < 0.2
    # Finer grids converge to 12.63662, which is 6e-5 of itself above the published value.
    assert state.mu == approx(12.635844, rel=1e-4)
    # Finer grids give 0.67264. Coarser ones, or a cell 0.01 µm shorter, span the published value.
    with pytest.warns(becalm.ResolutionWarning):
        spectrum = becalm.excitations(state, 1, tol=1e-4)
    assert spectrum.frequencies == approx([0.673695], abs=1e-3)
    assert (spectrum.zero_modes, spectrum.is_minimum) == (2, True)
    field = problem.terms[0].strength * field_within_a_cylinder(problem.grid, state.density)
    energy = 0.5 * (field * state.density).sum() * problem.grid.cell_volume
    assert state.energies["dipolar"] == approx(energy, rel=1e-10)


@dataclass(frozen=True)
class SoftCore(PairTerm):
    strength: float

    def kernel(self, waves):
        k = np.sqrt(sum(q * q for q in waves.k)) + 1e-30
        return self.strength * 2 * j1(k) / k

    def bounds(self):
        return -0.14 * self.strength, self.strength


@pytest.mark.slow
def test_a_large_box_finds_the_crystal_of_the_cell_that_tiles_it():
    def energy(columns, rows):
        grid = Grid([(0, 1.51 * columns), (0, 1.51 * 3**0.5 * rows)], (12 * columns, 20 * rows))
        terms = [SoftCore(43 * math.prod(grid.lengths))]
        return solve(Problem(grid, terms=terms, repeats="xy")).energy

    assert energy(6, 4) == approx(energy(2, 1), abs=1e-9)
