"""Bogoliubov modes against exact values, published ones, and a dense solver."""

import itertools
import math
import warnings

import numpy as np
import pytest
from costs import slow, slow_except
from dense_modes import dense_frequencies, jacobian
from helpers import MODELS, OVAL, TRAP, Screened, cube, host
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from recording import quietly, record_calls

from becalm import (
    Dipolar,
    Grid,
    LeeHuangYang,
    PowerLaw,
    Problem,
    Rabi,
    SpinExchange,
    SpinOrbit,
    VectorPotential,
    Zeeman,
    excitations,
    solve,
    stationary,
)
from becalm._api.excitations import condensate_of
from becalm._excitations import modes as search
from becalm._excitations.operator import Bogoliubov


def modes(problem, count=10, **options):
    return excitations(solve(problem), count, **options)


def unwarned(state, count=10, **options):
    """For grids that are too small to resolve anything."""
    with warnings.catch_warnings(action="ignore"):
        spectrum = excitations(state, count, **options)
    assert spectrum.converged
    return spectrum


# Exact spectra


@pytest.mark.parametrize(
    ("grid", "trap"),
    [
        (cube(9, 64), (1,)),
        (cube(9, 128), (1,)),
        (cube(9, 1024), (1,)),
        (cube(8, 48, 48), (1, 1)),
        (cube(8, 48, 56), (1, 1.4)),
        (cube(6.5, 30, 30, 30), (1, 1, 1)),
    ],
)
def test_the_oscillator_has_each_level_as_often_as_it_should(grid, trap):
    potential = " + ".join(f"({w} * {x})^2 / 2" for w, x in zip(trap, "xyz", strict=False))
    levels = sorted(np.dot(n, trap) for n in itertools.product(range(12), repeat=len(trap)))
    spectrum = modes(Problem(grid, potential, 0), 9)
    assert spectrum.frequencies == approx(levels[1:10], abs=1e-7)
    assert (spectrum.zero_modes, spectrum.stable, spectrum.is_minimum) == (1, True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {"beta": 80},
        {"beta": -2},
        {"beta": 20, "terms": [LeeHuangYang(15)]},
        {"beta": 40, "terms": [Dipolar(25, (1, 0, 1), width=0.6)]},
        {"beta": [[40, 20], [20, 30]]},
    ],
)
def test_the_centre_of_mass_swings_at_the_trap_frequencies(more):
    found = modes(Problem(cube(8, 72, 80), "(x^2 + (1.2 * y)^2) / 2", **more), 7).frequencies
    assert [abs(found - trap).min() for trap in (1, 1.2)] == approx([0, 0], abs=1e-7)


def test_rotation_splits_the_dipole_modes(backend):
    state = solve(Problem(cube(7, 44, 44), TRAP, 10, 0.3), backend=backend)
    found = host(excitations(state, 4).frequencies)
    assert [abs(found - omega).min() for omega in (0.7, 1.3)] == approx([0, 0], abs=1e-7)


def test_a_uniform_gas_has_bogoliubovs_dispersion(backend):
    state = solve(Problem(Grid([(0, 5), (0, 3)], (20, 16)), 0, 60), backend=backend)
    for q in [(0, 0), (0.3, -0.5), (7.0, 0), (1e-3, 0)]:
        k = math.tau * np.array(list(itertools.product(range(-9, 9), repeat=2))) / (5, 3) + q
        free = np.sort((k * k).sum(axis=1) / 2)[not any(q) :][:8]
        spectrum = excitations(state, 8, wavevector=q)
        assert host(spectrum.frequencies) == approx((free * (free + 8)) ** 0.5, abs=1e-7)
        assert spectrum.zero_modes == (not any(q))


def test_a_bloch_mode_has_its_plane_wave():
    state = solve(Problem(Grid([(0, 5)], 16), 0, 20))
    for field in (spectrum := excitations(state, 1, wavevector=0.3)).u[0], spectrum.v[0]:
        assert field / field[0] == approx(np.exp(0.3j * state.problem.grid.axes[0]))


def test_a_uniform_dipolar_gas_feels_the_kernel_at_the_bloch_vector(backend):
    problem = Problem(cube(1, 6, 6, 6), 0, 80, terms=[Dipolar(40)], repeats="xyz")
    state = solve(problem, backend=backend)
    for q in np.array([(0.4, 0, 0), (0, 0, 0.4), (0.3, 0.1, -0.2)]):
        free, coupling = q @ q / 2, 80 + 40 * (3 * q[2] ** 2 / (q @ q) - 1)
        exact = (free * (free + 2 * coupling / 8)) ** 0.5
        assert host(excitations(state, 1, wavevector=q).frequencies) == approx([exact], abs=1e-7)


def test_a_flowing_gas_is_doppler_shifted_and_no_minimum_above_the_speed_of_sound():
    ring = Problem(Grid([(0, math.tau)], 32), 0, 2 * math.tau)
    for speed, is_minimum in [(1, True), (2, False)]:
        spectrum = excitations(stationary(ring, f"exp({speed} * i * x)"), 6)
        k = np.delete(np.arange(-9, 10), 9)
        exact = np.sort(speed * k + (k * k / 2 * (k * k / 2 + 4)) ** 0.5)
        assert spectrum.frequencies == approx(exact[:6], abs=1e-7)
        assert (spectrum.stable, spectrum.is_minimum) == (True, is_minimum)


def test_an_attractive_uniform_gas_grows_at_the_modulational_rate(backend):
    ring = Problem(Grid([(0, math.tau)], 160), 0, -1.5 * math.tau)
    spectrum = excitations(stationary(ring, "1", backend=backend), 6)
    free = np.repeat([1, 2, 3], 2) ** 2 / 2
    exact = (free * (free - 3) + 0j) ** 0.5
    assert host(spectrum.frequencies) == approx(exact[[2, 3, 0, 1, 4, 5]], abs=1e-7)
    assert (spectrum.stable, spectrum.is_minimum) == (False, False)


# Values from dense matrices, by an independent solver


def test_the_modes_of_a_line(backend):
    spectrum = excitations(solve(Problem(cube(14, 160), TRAP, 100), backend=backend), 5)
    expected = [1, 1.73534069, 2.46161016, 3.18995793, 3.92336223]
    assert host(spectrum.frequencies) == approx(expected, abs=2e-8)
    assert spectrum.frequencies.dtype == spectrum.u.dtype == backend.complex_dtype


@pytest.mark.slow
def test_the_modes_of_a_disc_and_its_breathing():
    found = modes(Problem(cube(12, 128, 128), TRAP, 2490.8), 9).frequencies
    assert found[[0, 1, 2, 3, 6]] == approx([1, 1, 1.41758335, 1.41758335, 2], abs=1e-7)
    assert found[[4, 5, 7, 8]] == approx([1.74505, 1.74505, 2.03118, 2.03118], abs=5e-6)


def test_a_dark_soliton_is_a_stable_saddle(backend):
    state = stationary(Problem(cube(14, 480), TRAP, 156.855), "x * exp(-x^2/20)", backend=backend)
    spectrum = excitations(state, 3)
    # A grid pins a soliton: the dense solver's, with 384 points over ±16, gives −0.7191.
    assert host(spectrum.frequencies) == approx([-0.718956, 1, 1.75351], abs=1e-6)
    assert (spectrum.stable, spectrum.is_minimum) == (True, False)


def test_a_vortex_precesses(backend):
    state = solve(Problem(Grid.radial(10, 96, winding=1), TRAP, 200), backend=backend)
    spectrum = excitations(state, 2, winding=-1)
    assert host(spectrum.frequencies) == approx([-0.26391922, 1], abs=1e-7)
    assert (spectrum.stable, spectrum.is_minimum) == (True, False)


@pytest.mark.reference
def test_a_double_vortex_splits():
    rate = -2.04268429 + 0.1472693j
    radial = solve(Problem(Grid.radial(8, 64, winding=2), TRAP, 20))
    assert excitations(radial, 1, winding=-2).frequencies == approx([rate], abs=1e-7)
    breathing = excitations(radial, 1)
    assert breathing.frequencies == approx([2], abs=1e-7)
    assert (breathing.stable, breathing.is_minimum) == (False, False)

    state = stationary(Problem(cube(8, 56, 56), TRAP, 20), "(x + i*y)^2 * exp(-r^2/2)")
    spectrum = excitations(state, 12)
    growing = spectrum.frequencies.imag > 0
    assert spectrum.frequencies[growing] == approx([rate, -rate.conjugate()], abs=1e-6)
    norms = abs(spectrum.u) ** 2 + np.where(growing, 1, -1)[:, None, None] * abs(spectrum.v) ** 2
    assert norms.sum(axis=(1, 2)) * state.problem.grid.cell_volume == approx(np.ones(12))
    assert not excitations(state, 1).stable


# Radial grids


def test_the_channels_of_a_sphere_are_the_oscillators_shells():
    state = solve(Problem(Grid.radial(9, 48, dimensions=3), TRAP, 0))
    for shell in range(1, 5):
        found = excitations(state, 3, winding=shell).frequencies
        assert found == approx(shell + np.array([0, 2, 4]), abs=1e-7)


@pytest.mark.reference
def test_the_channels_of_a_dipolar_cylinder_are_the_modes_of_a_box():
    physics = {"potential": "(x^2 + y^2 + 2 * z^2) / 2", "beta": 15, "terms": [Dipolar(9)]}
    box = modes(Problem(cube(6, 32, 32, 36), **physics), 6).frequencies
    state = solve(Problem(Grid.cylindrical(7, (-6, 6), (28, 40)), **physics))
    channels = [excitations(state, 2, winding=n).frequencies for n in range(-2, 3)]
    assert np.sort(np.concatenate(channels))[:6] == approx(box, abs=2e-6)


def test_a_kernel_in_a_sphere_keeps_the_dipole_mode():
    problem = Problem(Grid.radial(9, 48, dimensions=3), TRAP, 5, terms=[Screened(60.0)])
    assert modes(problem, 1, winding=1).frequencies == approx([1], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("winding", "omega", "is_minimum"),
    [(1, 0.2, False), (1, 0.35, True), (0, 0.5, True), (0, 0.7, False)],
)
def test_the_verdict_covers_channels_that_were_not_asked_for(winding, omega, is_minimum):
    """A vortex needs Ω above its precession, 0.264. With none, the surface gives way later."""
    spectrum = modes(Problem(Grid.radial(10, 64, winding=winding), TRAP, 200, omega), 1)
    assert (spectrum.stable, spectrum.is_minimum) == (True, is_minimum)


def test_a_bloch_wave_along_a_dipolar_cylinder_is_a_mode_of_a_longer_cell():
    def tube(cells):
        grid = Grid.cylindrical(7, (0, 3 * cells), (28, 8 * cells))
        physics = {"beta": 60 * cells, "terms": [Dipolar(30 * cells)], "repeats": "z"}
        return solve(Problem(grid, "(x^2 + y^2) / 2", **physics))

    bloch = excitations(tube(1), 1, wavevector=(0, math.tau / 9)).frequencies
    assert excitations(tube(3), 2).frequencies == approx(np.repeat(bloch, 2), abs=1e-7)


# Against a dense solver

LINE = cube(8, 72)
RICHER = {
    "immiscible": (Problem(LINE, TRAP, [[30, 40], [40, 20]], masses=[1, 2]), 2),
    "equal-couplings": (Problem(LINE, TRAP, [[30, 30], [30, 30]]), 3),
    "ferromagnet": (Problem(LINE, TRAP, 30, spin=1, terms=[SpinExchange(-2)]), 3),
    "polar": (Problem(LINE, TRAP, 30, spin=1, terms=[SpinExchange(2)]), 3),
    "polar-in-a-field": (
        Problem(LINE, TRAP, 30, spin=1, magnetisation=0, terms=[SpinExchange(2), Zeeman(q=0.1)]),
        1,
    ),
    "magnetised": (Problem(LINE, TRAP, 30, spin=1, magnetisation=0.4, terms=[SpinExchange(2)]), 2),
    "cyclic": (Problem(cube(7, 48), TRAP, 30, spin=2, terms=[SpinExchange(2, 3)]), 4),
    "spin-orbit": (Problem(LINE, TRAP, [[20, 15], [15, 20]], terms=[SpinOrbit(1), Rabi(3)]), 1),
    "field-beta": (Problem(LINE, TRAP, "20 + 10 * sin(x)"), 1),
    "bright-soliton": (Problem(cube(20, 200), 0, -3), 2),
    "droplet": (Problem(cube(20, 200), 0, -6, terms=[PowerLaw(3, 2.5)]), 2),
    "hard-disc": (Problem(cube(3, 18, 18), "inf * (r > 2.5)", 30), 1),
    "vortex": (Problem(cube(5, 18, 18), OVAL, 30, 0.7), 1),
    "gauge-field": (Problem(cube(5, 16, 18), OVAL, 10, terms=[VectorPotential("0.5 * y", 0)]), 1),
    **{name: (MODELS[name], 1) for name in ("attractive", "power-law", "rabi", "own-terms")},
}


@pytest.mark.parametrize(
    "name", slow_except(RICHER, "immiscible", "field-beta", "hard-disc", "rabi")
)
def test_every_model_has_the_modes_of_its_jacobian(name, backend):
    problem, zero_modes = RICHER[name]
    expected = dense_frequencies(quietly(problem))[:8]
    spectrum = unwarned(quietly(problem, backend=backend), 8)
    assert host(spectrum.frequencies) == approx(expected, abs=1e-6)
    assert (spectrum.zero_modes, spectrum.stable, spectrum.is_minimum) == (zero_modes, True, True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["magnetised", "droplet", "vortex"])
def test_u_and_v_solve_the_linearised_equation(name):
    state = quietly(RICHER[name][0])
    spectrum, matrix = unwarned(state, 4), jacobian(state)
    for omega, u, v in zip(spectrum.frequencies, spectrum.u, spectrum.v, strict=True):
        change, rate = (u + v.conj()).ravel(), (omega * (u - v.conj())).ravel()
        real, imaginary = np.split(matrix @ np.concatenate([change.real, change.imag]), 2)
        assert real + 1j * imaginary == approx(rate, abs=2e-5)
        assert (abs(u) ** 2 - abs(v) ** 2).sum() * state.problem.grid.cell_volume == approx(1)


@pytest.mark.reference
@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    shape=st.sampled_from([(140,), (181,), (14, 14), (16, 13), (6, 6, 6)]),
    beta=st.sampled_from([0, 3, 20, 90]),
    stretch=st.sampled_from([0, 1e-4, 0.37]),
    start=st.sampled_from(["1", "x", "x^2 - 1", "x + i * y", "(x + i * y)^2"]),
    count=st.integers(1, 14),
)
def test_no_mode_is_missed_or_repeated(shape, beta, stretch, start, count):
    problem = Problem(
        cube({1: 8, 2: 4.5, 3: 3}[len(shape)], *shape), f"{TRAP} + {stretch} * x^2", beta
    )
    start = start.replace("y", "0") if len(shape) == 1 else start
    with warnings.catch_warnings(action="ignore"):
        state = stationary(problem, f"({start}) * exp(-r^2 / 2)", tol=1e-10)
    if not state.converged:
        state = quietly(problem)
    found, expected = unwarned(state, count), dense_frequencies(state, zero=0.05)
    listed = found.frequencies[abs(found.frequencies) > 0.05]
    assert listed == approx(expected[: len(listed)], abs=2e-5)
    assert not found.stable or not expected.imag.any()


# Zero modes


@pytest.mark.slow
def test_a_lattice_may_turn_but_not_in_a_trap_that_is_slightly_oval():
    round_state = solve(Problem(cube(8, 80, 80), TRAP, 60, 0.75))
    turning = excitations(round_state, 2)
    assert (turning.zero_modes, turning.stable, turning.is_minimum) == (2, True, True)
    oval = round_state.problem.replace(potential=f"{TRAP} + 1e-5 * x^2")
    pinned = unwarned(solve(oval, initial=round_state, tol=1e-9), 3)
    assert pinned.zero_modes == 1
    assert 0 < abs(pinned.frequencies[0]) < 0.01
    assert pinned.frequencies[1:] == approx(turning.frequencies, abs=1e-3)


@pytest.mark.slow
def test_soft_modes_are_not_taken_for_zero_modes():
    """Kohn's mode in a trap that is barely there, and the Josephson mode of a faint coupling."""
    soliton = solve(Problem(cube(20, 256), "(0.002 * x)^2 / 2", -3), tol=1e-11)
    assert excitations(soliton, 1).frequencies == approx([0.002], rel=1e-4)
    ring = Problem(cube(1, 16), 0, [[30, 20], [20, 30]], terms=[Rabi(1e-5)])
    assert modes(ring, 1).frequencies == approx([(1e-5 * (1e-5 + 5)) ** 0.5], rel=1e-4)


@pytest.mark.slow
def test_a_free_droplet_may_shift_in_the_first_channel():
    state = solve(Problem(Grid.radial(14, 80, dimensions=3), 0, -300, terms=[LeeHuangYang(900)]))
    assert [unwarned(state, 1, winding=n).zero_modes for n in range(3)] == [1, 1, 0]
    assert unwarned(state, 1).is_minimum


def test_a_soliton_on_a_ring_is_no_minimum_though_no_mode_is_negative():
    """It is one at a fixed momentum, which all modes keep."""
    state = stationary(Problem(Grid([(0, 20)], 128), 0, 20), "tanh(x - 10) * exp(i * pi * x / 20)")
    spectrum = excitations(state, 3)
    assert (spectrum.zero_modes, spectrum.stable, spectrum.is_minimum) == (2, True, False)
    assert spectrum.frequencies.real.min() > 0


@pytest.mark.slow
def test_a_soliton_may_tilt_in_a_round_trap():
    for points in (64, 65, 81):
        problem = Problem(Grid.cylindrical(7, (-8, 8), (32, points)), TRAP, 45)
        spectrum = unwarned(stationary(problem, "z * exp(-r^2 / 3)"), 1, winding=1)
        assert (spectrum.zero_modes, spectrum.stable) == (1, True)


@pytest.mark.slow
def test_a_flat_band_does_not_grow():
    state = stationary(Problem(cube(12, 256), TRAP, 30), "x * exp(-x^2 / 6)")
    for q in (0.01, 0.1, 0.2, 0.3):
        spectrum = unwarned(state, 3, wavevector=q)
        assert spectrum.stable
        assert spectrum.frequencies == approx([-0.744, 0, 1], abs=1e-3)


@pytest.mark.reference
def test_a_dysprosium_tube_has_a_roton():
    """W. K. Wong's DipGPE data, doi 10.5281/zenodo.23181065."""
    length = 0.6409971
    bohr, atoms = 5.29177210903e-5 / length, 700 * length
    a, a_dd = 84.6 * bohr, 130.8 * bohr
    u, weights = np.polynomial.legendre.leggauss(400)
    q5 = weights @ ((1 + a_dd / a * (3 * u * u - 1) + 0j) ** 2.5).real / 2
    terms = [
        Dipolar(4 * math.pi * atoms * a_dd, (0, 1, 0)),
        LeeHuangYang(128 / 3 * math.sqrt(math.pi) * atoms**1.5 * a**2.5 * q5),
    ]
    grid, beta = Grid([(-6, 6), (-10, 10), (0, 1)], (40, 64, 4)), 4 * math.pi * atoms * a
    state = solve(Problem(grid, "(x^2 + y^2) / 2", beta, terms=terms, repeats="z"))
    found = [excitations(state, 1, wavevector=(0, 0, k)).frequencies[0] for k in (0.8, 1.25, 1.6)]
    assert found == approx([0.330063, 0.083549, 0.406019], abs=2e-4)


# Parities


@pytest.mark.parametrize(
    ("grid", "potential", "beta"),
    [
        slow(cube(8, 128, 128), TRAP, 100),
        slow(cube(8, 128, 130), "(x^2 + 9 * y^2) / 2", 0),
        slow(cube(8, 128, 129), TRAP, [[60, 60], [60, 60]]),
        slow(cube(8, 128, 128), f"{TRAP} + 12 * exp(-x^2) + 0.3 * y", 30),
        (cube(math.pi, 128, 128), 0, 100),
        slow(cube(5.5, 26, 26, 26), f"{TRAP} + 0.2 * z^2", 20),
    ],
)
def test_modes_by_parity_are_those_of_the_whole_grid(grid, potential, beta, backend, monkeypatch):
    state = quietly(Problem(grid, potential, beta), backend=backend)
    calls = record_calls(monkeypatch, search, "modes_by_parity")
    parted = unwarned(state, 7)
    assert len(calls) == 1
    monkeypatch.setattr(search, "even_axes", lambda *_: ())
    whole = unwarned(state, 7)
    assert host(parted.frequencies) == approx(host(whole.frequencies), abs=1e-7)
    assert (parted.zero_modes, parted.stable, parted.is_minimum) == (whole.zero_modes, True, True)
    operator = Bogoliubov(condensate_of(state, state.problem))
    shape = 7, operator.basis.components, -1
    rows = operator.packed(*(backend.reshape(field, shape) for field in (parted.u, parted.v)))
    left = host(operator(rows)) - host(parted.frequencies)[:, None] * host(operator.signs * rows)
    assert abs(left).max() < 1e-5 * abs(host(rows)).max()
