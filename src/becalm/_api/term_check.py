"""The finite-difference check that every term should pass."""

from typing import Any

import numpy as np

from becalm._algorithms.objective import Point
from becalm._backends import Array
from becalm._backends.registry import choose_backend, get_backend, is_device_array
from becalm._basis.basis import Basis
from becalm._basis.radial.basis import RadialBasis
from becalm._basis.radial.convolution import RadialWaves
from becalm._errors import InputTypeError
from becalm._model.checks import shown
from becalm._model.grid import Grid
from becalm._operators.assembly import assemble, basis_of, sample_fields, sampled
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.hessian import Cache, second_variation
from becalm._operators.instant import at_start
from becalm._problem import Problem, with_arrays
from becalm._terms.local import LocalTerm
from becalm._terms.pairs.bound import FreeWaves
from becalm._terms.pairs.term import PairTerm
from becalm._terms.term import Term

_STEP, _TOLERANCE = 1e-5, 1e-6  # central differences are then good to about 1e-10


def check_term(term: Term, grid: Grid | None = None) -> None:
    """Check, by finite differences on NumPy, that a term's methods agree with each other.

    Args:
        term: An instance, with parameters that are not zero.
        grid: Where to test it. By default, a small 3D grid.

    Raises:
        AssertionError: Naming the method that is wrong.
    """
    if not isinstance(term, Term):
        raise InputTypeError(f"term must be an instance of a term, got {shown(term)}")
    grid = grid or Grid([(-3, 3)] * 3, (12, 10, 14))
    problem = with_arrays(at_start(_simplest_problem(grid, term)), _plain, 0.0)
    (term,), basis = problem.terms, basis_of(problem, get_backend())
    fields = sample_fields(problem, basis)
    if isinstance(term, LocalTerm):
        _check_local(term._with(**dict.fromkeys(term._fields(), 1.0)))
    if isinstance(term, PairTerm):
        _check_bounds(term, basis)
    whole = assemble([sampled(problem, fields)], basis, None)
    psi, change = np.random.default_rng(0).normal(size=(2, 1, basis.components, basis.points))
    if not whole.real:
        psi, change = psi + 1j * change[..., ::-1], change + 1j * psi[..., ::-1]
    check_derivatives(whole.with_attributes(terms=whole.terms[-1:]), psi, change)


def _simplest_problem(grid: Grid, term: Term) -> Problem:
    if isinstance(term, LocalTerm | PairTerm):
        weights = term._weights() if isinstance(term, LocalTerm) else term._density_weights()
        beta = 0 if weights is None else np.zeros((len(weights),) * 2).tolist()
        return Problem(grid, beta=beta, terms=[term])
    return Problem(grid, spin=2, terms=[term])


def _plain(array: Array) -> Any:
    return (
        choose_backend(None, [array]).to_host(array).tolist() if is_device_array(array) else array
    )


def check_derivatives(hamiltonian: Hamiltonian, psi: Array, change: Array) -> None:
    """That the energy, the action and the linearisation agree, along a change of ψ."""
    basis, to_host = hamiltonian.basis, hamiltonian.basis.backend.to_host
    action, up, down = (hamiltonian(psi + step * change) for step in (0.0, _STEP, -_STEP))
    parts = sum(term.energy(psi, basis.density(psi)) for term in hamiltonian.terms)
    _compare("its energy", to_host(parts), "the energy in its action", to_host(action.energy))
    slope, numerical = (
        2 * basis.inner(change, action.values),
        (up.energy - down.energy) / (2 * _STEP),
    )
    _compare(
        "its action on ψ", to_host(slope), "the gradient of its energy", to_host(numerical), 100
    )
    point = Point(psi, None, 0.0, None, None, Cache(None, hamiltonian.background(psi).values))
    formula, fields = second_variation(hamiltonian, point, change, hamiltonian.linear(change))
    bent, numerical = basis.field(formula, *fields), (up.values - down.values) / (2 * _STEP)
    _compare(
        "its linearisation", to_host(bent), "the derivative of its action", to_host(numerical), 1e4
    )


def _check_local(term: LocalTerm) -> None:
    n = np.geomspace(1e-3, 10, 41)
    up, down = n * (1 + _STEP), n * (1 - _STEP)
    slope = (term.energy_density(up) - term.energy_density(down)) / (up - down)
    _compare("potential", term.potential(n), "the derivative of energy_density", slope)
    bend = n * (term.potential(up) - term.potential(down)) / (up - down)
    _compare("stiffness", term.stiffness(n), "n times the derivative of potential", bend)
    if term.convex and bend.min() < -_TOLERANCE * abs(bend).max():
        raise AssertionError("convex is True, but the stiffness is negative at some densities")
    with np.errstate(all="ignore"):
        at_zero = [f(np.zeros(1)) for f in (term.energy_density, term.potential, term.stiffness)]
    if not np.isfinite(at_zero).all():
        raise AssertionError("the term must be finite where the density is zero")


def _check_bounds(term: PairTerm, basis: Basis) -> None:
    waves = (
        RadialWaves(basis, True, 1.0) if isinstance(basis, RadialBasis) else FreeWaves(basis, 1.0)
    )
    kernel, (least, greatest) = term.kernel(waves), term.bounds()
    slack = _TOLERANCE * abs(kernel).max()
    if kernel.min() < least - slack or kernel.max() > greatest + slack:
        raise AssertionError(
            f"bounds gives ({least:g}, {greatest:g}), but the kernel reaches "
            f"({kernel.min():g}, {kernel.max():g})"
        )


def _compare(name: str, values: Array, meaning: str, expected: Array, slack: float = 1) -> None:
    size = abs(expected).max()
    if not size > 0:
        raise AssertionError(f"{meaning} is zero or not finite, so nothing was checked")
    allowed = slack * _TOLERANCE * (abs(expected) + 1e-3 * size)
    if not (abs(values - expected) <= allowed).all():
        error = abs(values - expected).max() / size
        raise AssertionError(f"{name} differs from {meaning}, by {error:.1e} of its size")
