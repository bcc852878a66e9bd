import numpy as np
import pytest
from helpers import cube, inner, smooth_state
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import becalm
from becalm import RLBFGS, SLP, Problem, solve
from benchmarks.paper_tables import quietly

betas, omegas, seeds = st.floats(0, 60), st.floats(-0.8, 0.8), st.integers(0, 99)
frequencies, sizes = st.floats(1, 1.5), st.integers(48, 60)


def trap(beta, omega=0.0, wx=1.0, wy=1.2, nx=48, ny=50, shift=0.0):
    return Problem(
        cube(7.5, nx, ny), lambda x, y: ((wx * x) ** 2 + (wy * y) ** 2) / 2 + shift, beta, omega
    )


@given(betas, omegas, seeds, st.floats(1e-3, 1), st.sampled_from([1, 2]))
def test_both_methods_keep_the_norm_and_lower_their_energy(beta, omega, seed, tau, order):
    problem = trap(beta, omega)
    for method, name in ((SLP(tau, order), "relaxed_energy"), (RLBFGS(), "energy")):
        state = quietly(problem, method, initial=3 * smooth_state(problem, seed), max_iterations=10)
        assert inner(problem.grid, state.psi, state.psi) == approx(1, abs=1e-13)
        assert np.diff(getattr(state.history, name)).max() < 1e-12


@given(betas, omegas, seeds, st.floats(0, 7))
def test_the_energy_ignores_phase_and_mirrors_with_omega(beta, omega, seed, phase):
    problem = trap(beta, omega, nx=47, ny=49)
    psi = smooth_state(problem, seed, complex_values=True)
    energy = becalm.energy(problem, psi)
    assert becalm.energy(problem, np.exp(1j * phase) * psi) == approx(energy, rel=1e-12)
    assert becalm.energy(problem.replace(omega=-omega), psi.conj()) == approx(energy, rel=1e-12)


@pytest.mark.slow
@given(betas, frequencies, frequencies, sizes, sizes, st.floats(-1e3, 1e3))
def test_swapped_axes_and_a_shifted_potential(beta, wx, wy, nx, ny, shift):
    state, swapped = (
        solve(trap(beta, 0, wx, wy, nx, ny)),
        solve(trap(beta, 0, wy, wx, ny, nx, shift)),
    )
    assert swapped.energy - shift == approx(state.energy, abs=1e-10)
    assert approx(state.psi, abs=1e-7) == swapped.psi.T


@given(st.floats(-1, 60), st.floats(-0.25, 0.25), frequencies)
def test_the_virial_identity(beta, omega, wy):
    parts = solve(trap(beta, omega, wy=wy, nx=64, ny=64), starts=1).energies
    assert parts["kinetic"] - parts["potential"] + parts["interaction"] == approx(0, abs=1e-6)
