"""The linear response of a ground state: a solve with its Hessian, by conjugate gradients."""

import math
from typing import NamedTuple

from becalm._backends import Array
from becalm._basis.resample import resample
from becalm._basis.tails import Spectra
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.hessian import Hessian
from becalm._operators.landscape import evaluate
from becalm._solvers.driver import Snapshot
from becalm._solvers.levels import Ladder, carry
from becalm._solvers.linear import REDUCTION, ConjugateGradients, in_single_precision
from becalm._solvers.trial import shaping_energy

_STEPS, _COARSE_STEPS = 5000, 100
_WORTH_COARSENING = 2**15


class Response(NamedTuple):
    solution: Array
    doubt: str | None


def respond(hamiltonian: Hamiltonian, psi: Array, source: Array) -> Response:
    """The Hessian's inverse times the source, away from the zero modes."""
    basis = hamiltonian.basis
    (peak,) = basis.backend.fetch(basis.largest(abs, source))
    if not 0 < peak < math.inf:
        return Response(source, None)
    source = source / peak  # squares of a loss's gradient can leave the range of single precision
    size = math.sqrt(basis.inner(source, source))
    tolerance = max(1e-8, 50 * basis.backend.eps)
    hessian, doubt, guess = Hessian(hamiltonian, evaluate(hamiltonian, psi)), None, None
    if not character_of(hamiltonian.problem).convex:
        hessian.find_zero_modes(
            max(1e-6, 1e3 * basis.backend.eps) * shaping_energy(hamiltonian, psi)
        )
        along = math.hypot(*(basis.inner(mode, source) for mode in hessian.zero_modes))
        if along > 1e-3 * size:
            doubt = (
                "the state can shift or turn at no cost in energy, and the loss changes when it "
                f"does ({along / size:.1e} of its gradient). That part was left out. Use a loss "
                "with the problem's symmetry, or break that symmetry in the potential"
            )
    elif basis.points >= _WORTH_COARSENING:
        guess = _from_coarse_grids(hamiltonian, psi, source, tolerance)
    solution, left = _solve(hessian, source, guess, tolerance, _STEPS)
    if not left <= tolerance:
        doubt = (
            f"the linear solve failed, at a relative residual of {left:.1e}: the state is not a "
            "strict minimum. Lower tol, or break the problem's symmetry"
        )
    return Response(peak * solution, doubt)


def _from_coarse_grids(finest: Hamiltonian, psi: Array, source: Array, tolerance: float) -> Array:
    ladder, spectra = Ladder(finest), Spectra(finest.basis, psi)
    scale, guess = shaping_energy(finest, psi), None
    for level in range(ladder.top):
        hamiltonian = ladder[level]
        basis = hamiltonian.basis
        hessian = Hessian(
            hamiltonian, evaluate(hamiltonian, carry(Snapshot(finest.basis, psi), hamiltonian))
        )
        wanted = min(
            max(0.01 * spectra.truncation(basis.grid.shape) / scale, 0.3 * tolerance), 0.01
        )
        start = guess and resample(guess.psi, guess.basis, basis)
        coarse = resample(source, finest.basis, basis)
        guess = Snapshot(basis, _solve(hessian, coarse, start, wanted, _COARSE_STEPS)[0])
        if wanted < tolerance:
            break
    return guess and resample(guess.psi, guess.basis, finest.basis)


def _solve(
    hessian: Hessian, source: Array, guess: Array | None, tolerance: float, steps: int
) -> tuple[Array, float]:
    """The solution, and its residual relative to the source."""
    basis = hessian.basis
    size = math.sqrt(basis.inner(source, source)) or 1.0
    source = hessian.project(hessian.project(source))  # twice, as it may be all but normal
    solution, remainder = 0 * source, source
    if guess is not None:
        guess = hessian.project(guess)
        left = source - hessian(guess)
        if basis.inner(guess, source + left) > 0:  # a rough source aliases on coarse grids
            solution, remainder = guess, left
    # Rounds in single precision go first while they pay, each on what the last one left.
    working = in_single_precision(hessian.hamiltonian, hessian.point) or hessian
    residual = math.sqrt(basis.inner(remainder, remainder))
    while residual > tolerance * size:
        exact = working is hessian
        aim = max(tolerance * size / residual, 0.0 if exact else REDUCTION)
        solver = ConjugateGradients(working, working.basis.backend.asarray(remainder) / residual)
        for _ in range(steps if exact else _COARSE_STEPS):
            solver.advance()
            if solver.broke_down or solver.residual <= (aim if exact else 0.8 * aim):
                break
        solution = basis.plus(solution, residual, basis.backend.asarray(solver.solution))
        if exact:
            return solution, residual * solver.residual / size
        solution = hessian.project(solution)
        remainder, before = source - hessian(solution), residual
        residual = math.sqrt(basis.inner(remainder, remainder))
        working = working if residual < 0.3 * before else hessian
    return solution, residual / size
