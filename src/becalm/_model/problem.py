"""The physics to be solved."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from becalm._backends import Array, is_complex
from becalm._backends.registry import is_device_array
from becalm._errors import InputError, InputTypeError, unknown_name
from becalm._model.checks import number, parameter, positive_number, sequence, shown
from becalm._model.fields import checked_field
from becalm._model.grid import Grid
from becalm._model.terms import CouplingTerm, LocalTerm, PairTerm, Term


class Units(NamedTuple):
    """The laboratory's measure of one oscillator length and one oscillator energy."""

    length_um: float
    energy_hz: float
    energy_nk: float
    atoms: float


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ∫ ½|∇ψ|² + V|ψ|² + (β/2)|ψ|⁴ − Ω ψ̄Lzψ, and any further terms, with ∫|ψ|² = 1.

    Args:
        grid: Where the state lives.
        potential: V, as a number, an array, a formula in x, y, z and r, or a function of the
            backend's coordinate arrays. A mixture may have a list, with one for each component.
        beta: The contact interaction. A symmetric n×n matrix makes a mixture of n components.
        omega: The angular velocity about the z axis through the origin.
        terms: Further terms, such as `Dipolar`, `LeeHuangYang` and `Rabi`.
        populations: The norms of a mixture's components, which sum to 1. By default they are equal.
    """

    grid: Grid
    potential: Any = 0
    beta: Any = 0
    omega: Any = 0
    _: KW_ONLY
    terms: Any = ()
    populations: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise InputTypeError(f"grid must be a becalm.Grid, got {shown(self.grid)}")
        object.__setattr__(self, "beta", _checked_beta(self.beta))
        count = mixture_size(self)
        checked = {
            "potential": checked_field("potential", self.potential, self.grid, count, real=True),
            "omega": _checked_omega(self.omega, self.grid),
            "terms": _checked_terms(self.terms, self.grid, count or 1),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "populations", _checked_populations(self))

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""
        names = [field.name for field in dataclasses.fields(Problem)]
        for name in changes.keys() - set(names):
            raise unknown_name("argument of Problem", name, names)
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        extras = {"terms": self.terms, "populations": self.populations}
        return (
            f"Problem({self.grid}, potential={shown(self.potential)}, beta={self.beta}, "
            f"omega={self.omega}{''.join(f', {k}={v}' for k, v in extras.items() if v)})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class LabProblem(Problem):
    """A problem that remembers its laboratory units."""

    units: Units | None = None


def units_of(problem: Problem) -> Units | None:
    return problem.units if isinstance(problem, LabProblem) else None


def mixture_size(problem: Problem) -> int | None:
    """The number of components, or None if states have no axis for them."""
    beta = problem.beta
    if isinstance(beta, tuple):
        return len(beta)
    return int(beta.shape[0]) if getattr(beta, "ndim", 0) else None


def has_fixed_total_only(problem: Problem) -> bool:
    return any(isinstance(term, CouplingTerm) for term in problem.terms)


def leaves(value: Any) -> Iterator[Any]:
    """The entries of nested tuples."""
    if isinstance(value, tuple):
        for entry in value:
            yield from leaves(entry)
    else:
        yield value


def parameters(problem: Problem) -> list[Any]:
    """Every number or array in the problem but the potential."""
    of_terms = tuple(value for term in problem.terms for value in term._parameters().values())
    return list(leaves((problem.beta, problem.omega, of_terms)))


def with_parameters(problem: Problem, convert: Callable[[Array], Any]) -> Problem:
    """The problem without its potential, and with its device arrays passed through `convert`."""

    def apply(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(apply, value))
        return convert(value) if is_device_array(value) else value

    # Terms are built anew so that they check the values that they could not read before.
    terms = [dataclasses.replace(term._converted(apply)) for term in problem.terms]
    return problem.replace(
        potential=0.0, beta=apply(problem.beta), omega=apply(problem.omega), terms=terms
    )


def _checked_beta(beta: Any) -> Any:
    wanted = "a number, or a symmetric n×n matrix for n components"
    if not isinstance(beta, list | tuple) and not getattr(beta, "ndim", 0):
        return parameter("beta", beta)
    if is_device_array(beta):
        if beta.ndim != 2 or beta.shape[0] != beta.shape[1] or is_complex(beta):
            raise InputError(f"beta must be {wanted}, got {shown(beta)}")
        return beta
    rows = [sequence("beta", row, wanted) for row in sequence("beta", beta, wanted)]
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError(f"beta must be {wanted}, got {shown(beta)}")
    matrix = tuple(tuple(parameter("beta", entry) for entry in row) for row in rows)
    if not any(map(is_device_array, leaves(matrix))):
        values = np.array(matrix)
        if not np.allclose(values, values.T, rtol=1e-12, atol=0):
            raise InputError(f"beta must be a symmetric matrix, got {values.tolist()}")
    return matrix


def _checked_omega(omega: Any, grid: Grid) -> Any:
    if grid.ndim > 1 and grid.boundary[:2] == ("periodic", "periodic"):
        return parameter("omega", omega)
    if number("omega", omega) == 0:
        return 0.0
    if grid.ndim == 1:
        raise InputError(f"omega must be 0 in 1D, got {omega}: rotation needs a 2D or 3D grid")
    raise InputError(
        f"omega must be 0 with a wall along x or y, got {omega} and boundary {grid.boundary}: "
        "rotation turns a sine series into a cosine series, which breaks the boundary condition. "
        "Use periodic x and y, and put a steep wall into the potential."
    )


def _checked_terms(terms: Any, grid: Grid, components: int) -> tuple[Term, ...]:
    checked = [terms] if isinstance(terms, Term) else sequence("terms", terms, "a list of terms")
    for term in checked:
        if not isinstance(term, LocalTerm | PairTerm | CouplingTerm):
            raise InputTypeError(f"terms must hold terms such as Dipolar(80), got {shown(term)}")
        if not dataclasses.is_dataclass(term):
            raise InputTypeError(
                f"terms must be dataclasses: decorate {type(term).__name__} as one"
            )
        term.check(grid, components)
    return tuple(checked)


def _checked_populations(problem: Problem) -> tuple[float, ...] | None:
    if problem.populations is None:
        return None
    if has_fixed_total_only(problem):
        raise InputError("populations cannot be fixed under Rabi coupling: leave them out")
    given = sequence("populations", problem.populations, "a list of numbers")
    values = tuple(positive_number("each of populations", value) for value in given)
    count = mixture_size(problem) or 1
    if len(values) != count:
        raise InputError(
            f"populations must have one entry for each of beta's {count} components, got {values}"
        )
    total = sum(values)
    if abs(total - 1) > 1e-6:  # wide enough for numbers in single precision
        raise InputError(f"populations must sum to 1, got {values} with sum {total:.10g}")
    return values if abs(total - 1) < 1e-14 else tuple(value / total for value in values)
