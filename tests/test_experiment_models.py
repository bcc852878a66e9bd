"""Dipoles, fluctuations, potentials and mixtures, against SI formulas and outside values."""

import math
import warnings

import numpy as np
import pytest
from helpers import cube
from pytest import approx
from scipy.constants import atomic_mass, h, hbar, mu_0, physical_constants
from scipy.integrate import quad
from scipy.special import hyp2f1, mathieu_a

from becalm import Experiment, Grid, load, save, solve

BOHR, MAGNETON = (physical_constants[name][0] for name in ("Bohr radius", "Bohr magneton"))
RB87, K41 = 86.90918053 * atomic_mass, 40.96182526 * atomic_mass
CUBE, TUBE = cube(8, 8, 8, 8), (20, 3000, 3000)


def dipolar_length(experiment):
    strength = experiment.problem(3, CUBE).terms[0].strength
    return strength / (4 * math.pi * experiment.atoms) * experiment.length_um * 1e-6 / BOHR


def fluctuation_energy(experiment, densities):
    """In J/m³, at densities in m⁻³."""
    problem = experiment.problem(3, CUBE)
    term, cell = problem.terms[-1], (experiment.length_um * 1e-6) ** 3 / problem.units.atoms
    weighted = np.dot(term.weights or np.ones(len(densities)), densities) * cell
    return 0.4 * term.strength * weighted**2.5 * h * experiment.energy_hz / cell


def test_the_supersolid_of_ultracold():
    problem = Experiment(
        164,
        4e4,
        92,
        (110, 90, 30),
        dipolar_length_bohr=132,
        dipole_axis=(3, 0, 0),
        fluctuations=True,
    ).problem()
    dipoles, fluctuations = problem.terms
    found = problem.beta, dipoles.strength, fluctuations.strength
    assert found == approx((3269.29, 4690.72, 8902.92), abs=0.005)
    assert dipoles.axis == (1, 0, 0)


def test_the_dipolar_length_of_dysprosium():
    """As in Wong's DipGPE data, from a moment of 9.93 Bohr magnetons."""
    experiment = Experiment("Dy164", 1, 100, 50, dipolar_length_bohr="species")
    assert dipolar_length(experiment) == approx(130.8, abs=0.1)


@pytest.mark.parametrize(
    ("species", "mass", "spin", "orbit"),
    [
        ("Rb87", 87, 0.5, 0),
        ("He4", 4, 1, 0),
        ("Cr52", 52, 3, 0),
        ("Eu151", 151, 3.5, 0),
        ("Dy162", 162, 2, 6),
        ("Er166", 166, 1, 5),
        ("Tm169", 169, 0.5, 3),
    ],
)
def test_moments_are_close_to_hunds_rules(species, mass, spin, orbit):
    moment = (orbit + 2 * spin) * MAGNETON
    expected = mu_0 * moment**2 * mass * atomic_mass / (12 * math.pi * hbar**2) / BOHR
    experiment = Experiment(species, 1, 100, 50, dipolar_length_bohr="species")
    assert dipolar_length(experiment) == approx(expected, rel=0.015)


def test_a_species_with_no_moment_has_no_dipolar_term():
    assert Experiment("Sr84", 1e3, 123, 50, dipolar_length_bohr="species").problem().terms == ()


@pytest.mark.parametrize("ratio", [0, 0.3, 1, 1.45, 4, -0.3, -2])
def test_the_fluctuations_of_dipoles(ratio):
    a, density = 100 * BOHR, 1e20
    q5 = quad(lambda u: (complex(1 + ratio * (3 * u * u - 1)) ** 2.5).real, 0, 1, epsabs=1e-12)[0]
    if abs(ratio) < 0.5:
        assert q5 == approx((1 - ratio) ** 2.5 * hyp2f1(-2.5, 0.5, 1.5, 3 * ratio / (ratio - 1)))
    mean_field = 2 * math.pi * hbar**2 * a / RB87 * density**2
    expected = mean_field * 128 / 15 * math.sqrt(density * a**3 / math.pi) * q5
    experiment = Experiment(
        "Rb87", 1e4, 100, 50, dipolar_length_bohr=100 * ratio, fluctuations=True
    )
    assert fluctuation_energy(experiment, [density]) / expected == approx(1, rel=1e-7)


def bogoliubov_energy(masses, couplings, densities):
    """The zero-point energy of both branches, where g₁₂² = g₁₁g₂₂, less its Born terms. ħ = 1."""
    mu, reduced = couplings * densities, masses.prod() / masses.sum()

    def integrand(k):
        free = k * k / (2 * masses)
        squares = free * (free + 2 * mu)
        product = free.prod() * (free.prod() + 2 * free @ mu[::-1])
        branches = math.sqrt(squares.sum() + 2 * math.sqrt(product))
        born = masses @ mu**2 + 4 * reduced * mu.prod()
        return (k * k * (branches - free.sum() - mu.sum()) + born) / (4 * math.pi**2)

    far = 100 * math.sqrt(masses @ mu)  # beyond which the integrand falls as 1/k²
    return quad(integrand, 0, far, epsrel=1e-6)[0] + far * integrand(far)


@pytest.mark.parametrize("second", [K41, RB87], ids=["K41", "Rb87"])
@pytest.mark.parametrize("ratio", [0.2, 1.15, 5])
def test_the_fluctuations_of_a_mixture(second, ratio):
    """Petrov's form is exact for equal masses, and Minardi's is up to 5% high for these two."""
    masses, lengths, densities = np.array([K41, second]), np.array([62, 100]), np.array([1, ratio])
    couplings = 4 * math.pi * lengths * BOHR * 1e6 / (masses / K41)  # with ħ, K41 and µm as 1
    between = -math.sqrt(lengths.prod() * masses.prod()) * 2 / masses.sum()
    matrix = [[62, between], [between, 100]]
    experiment = Experiment(list(masses), [1e4, 3e4], matrix, 50, fluctuations=True)
    found = fluctuation_energy(experiment, 1e20 * densities) / (hbar**2 / K41 * 1e30)
    published = (
        8 / (15 * math.pi**2) * ((masses / K41) ** 0.6 @ (couplings * 100 * densities)) ** 2.5
    )
    assert found == approx(published, rel=1e-7)
    excess = found / bogoliubov_energy(masses / K41, couplings, 100 * densities) - 1
    assert abs(excess) < 1e-5 if second == K41 else 0 < excess < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "between", "message"),
    [("Rb87", 10, "the ratio is 0.1,"), ("Na23", -85, "mass ratio of 3.78")],
)
def test_fluctuations_beyond_their_form_warn(first, between, message):
    lengths = [[100, between], [between, 100]]
    with pytest.warns(UserWarning, match=message):
        Experiment([first, "Rb87"], [1e3] * 2, lengths, 50, fluctuations=True).problem()


def test_the_couplings_of_a_mixture():
    lengths, moments = np.array([[62, 163], [163, 100]]), np.array([3, 7]) * MAGNETON
    masses = np.array([K41, RB87])
    dipolar = mu_0 * moments**2 * masses / (12 * math.pi * hbar**2) / BOHR
    experiment = Experiment(["K41", "Rb87"], [1e3, 3e3], lengths, 70, dipolar_length_bohr=dipolar)
    problem = experiment.problem(3, CUBE)
    unit = h * 70 * (hbar / (K41 * 2 * math.pi * 70)) ** 1.5 / 4e3
    contact = 2 * math.pi * hbar**2 * lengths * BOHR * np.add.outer(1 / masses, 1 / masses)
    assert np.array(problem.beta) == approx(contact / unit, rel=1e-7)
    (term,) = problem.terms
    pairs = term.strength * np.outer(term.weights, term.weights)
    assert pairs == approx(mu_0 * np.outer(moments, moments) / 3 / unit, rel=1e-7)
    assert (problem.populations, problem.units.atoms) == ((0.25, 0.75), 4e3)


def test_ideal_species_each_have_their_own_oscillator():
    traps = [(130, 150, 3000), (90, 70, 2000)]
    experiment = Experiment(["K41", "Rb87"], [1, 3], [[0, 0], [0, 0]], traps)
    state = solve(experiment.problem(2))
    assert np.asarray(state.mu) * experiment.energy_hz == approx([140, 80], rel=1e-7)
    x = state.problem.grid.axes[0][:, None] * experiment.length_um * 1e-6
    squares = np.sum(state.density * x * x, axis=(1, 2)) / np.sum(state.density, axis=(1, 2))
    assert squares * 4 * math.pi * np.array([K41 * 130, RB87 * 90]) / hbar == approx([1, 1], 1e-5)


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("fluctuations", [False, True])
def test_a_reduced_mixture_is_the_integral_over_its_frozen_axes(dimensions, fluctuations):
    traps = np.array([(10, 4000, 5000), (10, 1500, 6000)])
    experiment = Experiment(
        ["K41", "Rb87"], [2, 3], [[62, -80], [-80, 100]], traps, fluctuations=fluctuations
    )
    full = experiment.problem(3, CUBE)
    z, step = np.linspace(-0.5, 0.5, 201, retstep=True)
    tightness = traps * [[1], [RB87 / K41]] / 10
    along = np.sqrt(tightness[..., None] / math.pi) * np.exp(-tightness[..., None] * z * z)
    frozen = np.array([np.kron(y, z) if dimensions == 1 else z for _, y, z in along])
    cell = step ** (3 - dimensions)
    with warnings.catch_warnings(action="ignore"):  # y is tight, and so should not be kept
        reduced = experiment.problem(dimensions, cube(8, *[8] * dimensions))
    assert np.array(reduced.beta) == approx(full.beta * (frozen @ frozen.T) * cell, rel=1e-9)
    if fluctuations:
        (flat,), (solid,), shares = reduced.terms, full.terms, np.array([0.4, 0.6])
        rows = np.array(solid.weights)[:, None] * frozen
        potentials = solid.strength * rows @ (shares @ rows) ** 1.5 * cell
        found = flat.strength * np.array(flat.weights) * (shares @ flat.weights) ** 1.5
        assert found == approx(potentials, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("trap", "dimensions"), [((50, 60, 3000), 2), ((50, 3000, 3000), 1)])
def test_reduced_dipoles_and_fluctuations_agree_with_3d(trap, dimensions):
    experiment = Experiment(
        "Dy164",
        3,
        140,
        trap,
        dipolar_length_bohr="species",
        dipole_axis=(1, 0, 3),
        fluctuations=True,
    )
    reduced, full = (solve(experiment.problem(d), starts=1, tol=1e-5) for d in (dimensions, 3))
    for name in ("interaction", "dipolar", "lee_huang_yang"):
        assert reduced.energies[name] == approx(full.energies[name], rel=0.02)


@pytest.mark.parametrize(
    ("trap", "frequency"), [((0, 40, 90), 40), ((0, 0, 90), 90), (0, hbar**2 / RB87 * 1e12 / h)]
)
def test_the_units_without_a_trap(trap, frequency):
    experiment = Experiment("Rb87", 100, 100, trap)
    assert experiment.energy_hz == approx(frequency)
    assert experiment.length_um == approx(1e6 * math.sqrt(hbar / (RB87 * 2 * math.pi * frequency)))


def test_a_soliton_with_no_trap():
    experiment = Experiment("Rb87", 200, -10, (0, 700, 700))
    coupling = 2 * h * 700 * 10 * BOHR * 200
    expected = -RB87 * coupling**2 / (24 * hbar**2) / h
    assert solve(experiment.problem(1)).energy * experiment.energy_hz == approx(expected, rel=1e-6)


HZ_PER_UM2 = 0.5 * RB87 * (2 * math.pi * 20e-6) ** 2 / h  # of a trap of 20 Hz


@pytest.mark.parametrize(
    "potential",
    [
        f"{HZ_PER_UM2} * (x - 7)² + 5 + y + exp(z) - 1",
        f"{HZ_PER_UM2} * r^2 + 5 + inf * (z > 1)",
        lambda x, y, z: HZ_PER_UM2 * x**2 + 5 * np.cos(y + z),
    ],
)
def test_a_potential_in_hertz_is_the_trap_that_it_spells(potential):
    added = Experiment("Rb87", 100, 100, (0, 3000, 3000), potential_hz=potential)
    expected = 20 * solve(Experiment("Rb87", 100, 100, TUBE).problem(1)).energy + 5
    assert solve(added.problem(1)).energy * 3000 == approx(expected, rel=1e-7)


def test_a_function_runs_on_the_arrays_of_the_backend(backend):
    def potential(x, y, z):
        return 3 * HZ_PER_UM2 * x * x + y * z

    problem = Experiment("Rb87", 1, 0, TUBE, potential_hz=potential).problem(1)
    assert float(solve(problem, backend=backend).energy) == approx(1, rel=1e-7)


def test_each_species_may_have_its_own_potential():
    experiment = Experiment(
        ["Rb87"] * 3, [1] * 3, np.zeros((3, 3)), [TUBE] * 3, potential_hz=[None, 7, "10 * x"]
    )
    expected = [10, 17, 10 - 25 / HZ_PER_UM2]
    assert np.asarray(solve(experiment.problem(1)).mu) * 20 == approx(expected, rel=1e-7)


def test_a_formula_is_stored_and_refined(tmp_path):
    problem = Experiment("Rb87", 100, 100, TUBE, potential_hz="300 * sin(x)^2").problem(1)
    state = solve(problem.replace(grid=Grid((-5, 5), 32)), accuracy=1e-8)
    assert state.energy == approx(solve(problem).energy, rel=1e-7)
    save(state, tmp_path / "lattice.nc")
    assert load(tmp_path / "lattice.nc").problem.potential == problem.potential


def test_a_lattice_sets_the_period_of_a_repeating_axis():
    recoil = h / (8 * RB87 * 0.532e-6**2)
    lattice = f"{10 * recoil} * sin(pi * x / 0.532 + 1)^2"
    experiment = Experiment("Rb87", 1, 0, (0, 9e4, 9e4), potential_hz=lattice)
    problem = experiment.problem(1, repeats="x")
    assert problem.repeats == "x"
    assert problem.grid.lengths[0] * experiment.length_um == approx(0.532, rel=1e-12)
    assert solve(problem).energy * 9e4 / recoil == approx(mathieu_a(0, 2.5) + 5, rel=1e-8)


def test_the_cell_of_a_triangular_lattice():
    lattice = "cos(4 * x) + cos(2 * x + sqrt(12) * y) + cos(2 * x - sqrt(12) * y)"
    experiment = Experiment("Rb87", 1, 100, (0, 0, 9000), potential_hz=lattice)
    lengths = np.array(experiment.problem(2, repeats="xy").grid.lengths) * experiment.length_um
    assert lengths == approx([math.pi, math.pi / math.sqrt(3)], rel=1e-12)


def test_a_uniform_gas_on_a_given_grid():
    experiment = Experiment("Rb87", 1e3, 100, 0)
    state = solve(experiment.problem(3, cube(2, 8, 8, 8), repeats="xyz"))
    expected = 4 * math.pi * hbar**2 * 100 * BOHR / RB87 * 1e3 / 64e-18 / h
    assert state.mu * experiment.energy_hz == approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "potential", [None, "0.01 * r^4", lambda x, y, z: np.hypot(x, y) ** 4 / 100]
)
@pytest.mark.parametrize(
    ("dimensions", "grid"),
    [(2, Grid.radial(8, 48)), (3, Grid.cylindrical(8, (-0.5, 0.5), (48, 32)))],
)
def test_a_round_trap_on_a_radial_grid(potential, dimensions, grid):
    experiment = Experiment("Rb87", 300, 100, (20, 20, 3000), potential_hz=potential)
    expected = solve(experiment.problem(dimensions)).energy
    assert solve(experiment.problem(dimensions, grid)).energy == approx(expected, rel=1e-7)
