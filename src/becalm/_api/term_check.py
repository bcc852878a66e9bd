"""The finite-difference check that every term should pass."""

import numpy as np

from becalm._backends import Array
from becalm._backends.registry import get_backend
from becalm._basis.basis import Basis
from becalm._basis.spectral import Spectrum
from becalm._errors import InputTypeError
from becalm._model.checks import shown
from becalm._model.grid import Grid
from becalm._model.problem import Problem, with_parameters
from becalm._model.terms import CouplingTerm, LocalTerm, PairTerm, Term
from becalm._operators.hamiltonian import Hamiltonian

_STEP, _TOLERANCE = 1e-5, 1e-6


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
    beta = [[0, 0], [0, 0]] if isinstance(term, CouplingTerm) else 0
    problem = with_parameters(Problem(grid, beta=beta, terms=[term]), float)
    (term,) = problem.terms
    if isinstance(term, LocalTerm):
        _check_local(term)
    operator = Hamiltonian(problem, get_backend())
    if isinstance(term, PairTerm):
        _check_bounds(term, operator.basis)
    without = Hamiltonian(problem.replace(terms=()), get_backend())
    psi, change = np.random.default_rng(0).normal(
        size=(2, operator.basis.components, operator.basis.points)
    )

    def energy(psi: Array) -> Array:
        return operator(psi).energy - without(psi).energy

    slope = 2 * operator.basis.inner(change, operator(psi).values - without(psi).values)
    numerical = (energy(psi + _STEP * change) - energy(psi - _STEP * change)) / (2 * _STEP)
    _compare("its action on ψ", np.array([slope]), "the gradient of its energy", numerical, 100)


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
    class Uncut(Spectrum):
        def coulomb(self) -> Array:
            squared = self.squared()
            return 1 / np.where(squared > 0, squared, np.inf)

    kernel, (least, greatest) = term.kernel(Uncut(basis, real=True, padded=True)), term.bounds()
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
