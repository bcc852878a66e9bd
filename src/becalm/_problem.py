"""The physics to be solved."""

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple, Self

from becalm._backends import Array
from becalm._backends.derivatives import is_variable
from becalm._backends.registry import is_array
from becalm._errors import InputError, InputTypeError, unknown_name
from becalm._model.checks import leaves, map_leaves, positive_number, sequence, shown, variable_or
from becalm._model.fields import checked_field, field_or_parameter, is_field
from becalm._model.grid import Grid
from becalm._model.timing import is_schedule
from becalm._terms.contact import checked_matrix, is_matrix
from becalm._terms.kinetic import checked_masses
from becalm._terms.rotation import checked_omega, is_rotating
from becalm._terms.spin.matrices import checked_magnetisation, checked_spin
from becalm._terms.term import System, Term


class Units(NamedTuple):
    """The laboratory's measure of one oscillator length and one oscillator energy."""

    length_um: float
    energy_hz: float
    energy_nk: float
    atoms: float

    @property
    def time_ms(self) -> float:
        return 1e3 / (2 * math.pi * self.energy_hz)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ∫ ½|∇ψ|² + V|ψ|² + (β/2)|ψ|⁴ − Ω ψ̄Lzψ, and any further terms, with ∫|ψ|² = 1.

    Args:
        grid: Where the state lives.
        potential: V, as a number, an array, a formula in x, y, z and r, or a function of the
            backend's coordinate arrays. A mixture may have a list, with one for each component.
            Any field may also use the time `t`: in a formula, or as a function's keyword.
        beta: The contact interaction: a number, or a field that is given as the potential is. A
            symmetric n×n matrix of those makes a mixture of n components.
        omega: The angular velocity about the z axis through the origin. It may depend on t.
        terms: Further terms, such as `Dipolar`, `LeeHuangYang` and `Rabi`.
        populations: The norms of a mixture's components, which sum to 1. By default they are equal.
        masses: The mass of each component, or one for all. The kinetic energy is −Δ/2m.
        spin: 1 or 2 makes a spinor, with components m = F … −F. Then `beta` acts on the total
            density, and only the total norm is fixed.
        magnetisation: Fixes ⟨Fz⟩ of a spinor too.
        repeats: The axes along which the system is periodic, such as "z". Pair terms are periodic
            along them, and their box is never changed or warned about.
    """

    grid: Grid
    potential: Any = 0
    beta: Any = 0
    omega: Any = 0
    _: KW_ONLY
    terms: Any = ()
    populations: Any = None
    masses: Any = None
    spin: int | None = None
    magnetisation: Any = None
    repeats: str = ""
    _mixed: ClassVar[bool]  # whether beta is a matrix; each instance has its own

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise InputTypeError(f"grid must be a becalm.Grid, got {shown(self.grid)}")
        grid, keep = self.grid, vars(self).update
        keep(spin=checked_spin(self.spin), repeats=_checked_repeats(self.repeats, grid))
        keep(**_checked_beta(self))
        count = mixture_size(self)
        keep(
            potential=checked_field("potential", self.potential, grid, count, real=True),
            omega=checked_omega(self.omega, grid, self.repeats),
            masses=checked_masses(self.masses, count or 1),
        )
        keep(terms=_checked_terms(self.terms, grid, count or 1, system_of(self)))
        keep(populations=_checked_populations(self), magnetisation=_checked_magnetisation(self))
        fields = fields_of(self)
        checked = {name: checked_field(name, v, grid, None, True) for name, v in fields.items()}
        keep(**vars(with_fields(self, checked)))

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""
        names = [field.name for field in dataclasses.fields(Problem)]
        for name in changes.keys() - set(names):
            raise unknown_name("argument of Problem", name, names)
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        extras = {name: getattr(self, name) for name in OPTIONS}
        extras |= {"terms": self.terms or None, "repeats": self.repeats or None}
        listed = "".join(f", {k}={v!r}" for k, v in extras.items() if v is not None)
        beta = shown(self.beta) if is_field(self.beta) and not self._mixed else self.beta
        return (
            f"Problem({self.grid}, potential={shown(self.potential)}, beta={beta}, "
            f"omega={self.omega}{listed})"
        )


# The arguments that files and the layer pass on as they are.
OPTIONS = ("populations", "masses", "spin", "magnetisation", "repeats")
_NUMERIC = ("beta", "omega", "populations", "masses", "magnetisation")


@dataclass(frozen=True, eq=False, repr=False)
class LabProblem(Problem):
    """A problem that remembers its laboratory units."""

    units: Units | None = None


def units_of(problem: Problem) -> Units | None:
    return problem.units if isinstance(problem, LabProblem) else None


def mixture_size(problem: Problem) -> int | None:
    """The number of components, or None if states have no axis for them."""
    if problem.spin:
        return 2 * problem.spin + 1
    if not problem._mixed:
        return None
    return len(problem.beta) if isinstance(problem.beta, tuple) else int(problem.beta.shape[0])


def masses_of(problem: Problem) -> Any:
    """One for each component, or None."""
    masses = problem.masses
    listed = masses is None or isinstance(masses, tuple) or getattr(masses, "ndim", 0) > 0
    return masses if listed else (masses,) * (mixture_size(problem) or 1)


def system_of(problem: Problem) -> System:
    repeats = tuple(map(problem.grid._names.index, problem.repeats))
    return System(problem.spin, repeats, is_rotating(problem.omega))


def has_fixed_total_only(problem: Problem) -> bool:
    """Whether atoms pass between the components, if only as far as the magnetisation allows."""
    return bool(problem.spin) or not all(term._keeps_populations for term in problem.terms)


def parameters(problem: Problem) -> list[Any]:
    """Every number, array or field in the problem but the potential."""
    of_terms = [value for term in problem.terms for value in term._parameters().values()]
    own = [value for name in _NUMERIC if (value := getattr(problem, name)) is not None]
    return list(leaves((own, of_terms)))


def with_arrays(problem: Problem, convert: Callable[[Array], Any], potential: Any) -> Problem:
    """The problem with this potential, and with its other arrays passed through `convert`."""
    if potential is problem.potential and not any(map(is_array, parameters(problem))):
        return problem

    def apply(value: Any) -> Any:
        return map_arrays(convert, value)

    # Terms are built anew so that they check the values that they could not read before.
    terms = [dataclasses.replace(term._converted(apply)) for term in problem.terms]
    own = {name: apply(getattr(problem, name)) for name in _NUMERIC}
    return dataclasses.replace(problem, potential=potential, terms=terms, **own)


def fields_of(problem: Problem) -> dict[str, Any]:
    """The parameters that are fields, by the names that errors and files give them."""
    found: dict[str, Any] = {}
    _map_fields(problem, found.setdefault)
    return found


def with_fields(problem: Problem, fields: Mapping[str, Any]) -> Problem:
    """With these in place of its own, unchecked."""
    return _map_fields(problem, lambda name, _: fields[name]) if fields else problem


def schedules_of(problem: Problem) -> dict[str, Any]:
    """The parameters that depend on t alone, and cannot be fields, by name."""
    found: dict[str, Any] = {}
    map_schedules(problem, found.setdefault)
    return found


def map_schedules(problem: Problem, convert: Callable[[str, Any], Any]) -> Problem:
    """With each of its `schedules_of` converted, unchecked."""
    omega = convert("omega", problem.omega) if is_schedule(problem.omega) else problem.omega
    terms = _map_terms(problem, lambda term: term._schedules(), convert)
    return unchecked(problem, omega=omega, terms=terms)


def unchecked(problem: Problem, **changes: Any) -> Problem:
    twin = copy.copy(problem)
    vars(twin).update(changes)
    return twin


def _map_fields(problem: Problem, convert: Callable[[str, Any], Any]) -> Problem:
    def entry(name: str, value: Any) -> Any:
        return convert(name, value) if is_field(value) else value

    beta = problem.beta
    if isinstance(beta, tuple):
        rows = enumerate(beta)
        beta = tuple(tuple(entry(f"beta_{i}_{j}", b) for j, b in enumerate(r)) for i, r in rows)
    elif not problem._mixed:
        beta = entry("beta", beta)
    return unchecked(problem, beta=beta, terms=_map_terms(problem, lambda t: t._fields(), convert))


def _map_terms(
    problem: Problem, chosen: Callable[[Term], list[str]], convert: Callable[[str, Any], Any]
) -> tuple[Term, ...]:
    terms, seen = [], Counter[str]()
    for term in problem.terms:
        if names := chosen(term):
            seen[term.name] += 1
            prefix = f"{term.name}{seen[term.name] if seen[term.name] > 1 else ''}"
            term = term._with(**{n: convert(f"{prefix}_{n}", getattr(term, n)) for n in names})
        terms.append(term)
    return tuple(terms)


def map_arrays(convert: Callable[[Array], Any], value: Any) -> Any:
    return map_leaves(lambda entry: convert(entry) if is_array(entry) else entry, value)


def _checked_beta(problem: Problem) -> dict[str, Any]:
    given = problem.potential, problem.populations, problem.masses
    listed = [len(value) for value in given if isinstance(value, list | tuple)]
    of_a_spinor = problem.spin and getattr(problem.beta, "shape", None) == problem.grid.shape
    if of_a_spinor or not is_matrix(problem.beta, problem.grid, listed):
        return {"beta": field_or_parameter("beta", problem.beta), "_mixed": False}
    beta = checked_matrix(problem.beta)
    if problem.spin:
        raise InputError(
            "beta cannot be a matrix when spin is given, as it then acts on the total density. "
            "Give one beta, and put the rest into SpinExchange."
        )
    return {"beta": beta, "_mixed": True}


def _checked_magnetisation(problem: Problem) -> Any:
    value = checked_magnetisation(problem.magnetisation, problem.spin)
    if value is not None and (cause := _mixing_term(problem)):
        raise InputError(
            f"magnetisation cannot be fixed under {cause}, which turns the spin: leave it out"
        )
    return value


def _mixing_term(problem: Problem) -> str | None:
    return next((type(t).__name__ for t in problem.terms if not t._keeps_populations), None)


def _checked_repeats(repeats: Any, grid: Grid) -> str:
    if not isinstance(repeats, str):
        raise InputTypeError(f'repeats must name axes, as "z" or "xy" do, got {shown(repeats)}')
    names, wanted = grid._names, set(repeats.lower()) - set(", ")
    for name in sorted(wanted):
        if name not in names:
            raise InputError(
                f"repeats must name axes of the grid, among {names!r}, got {repeats!r}"
            )
        if (kind := grid.boundary[names.index(name)]) != "periodic":
            raise InputError(
                f"repeats names {name}, but the grid has {kind} walls there: make it periodic"
            )
    return "".join(sorted(wanted))


def _checked_terms(terms: Any, grid: Grid, components: int, system: System) -> tuple[Term, ...]:
    checked = [terms] if isinstance(terms, Term) else sequence("terms", terms, "a list of terms")
    for term in checked:
        if not isinstance(term, Term):
            raise InputTypeError(f"terms must hold terms like Dipolar(80), got {shown(term)}")
        if not dataclasses.is_dataclass(term):
            raise InputTypeError(
                f"terms must be dataclasses: decorate {type(term).__name__} as one"
            )
        term._check(grid, components, system)
    for place, term in enumerate(checked):
        term._check_beside(checked[:place])
    return tuple(checked)


def _checked_populations(problem: Problem) -> Any:
    if problem.populations is None:
        return None
    if problem.spin:
        raise InputError("populations cannot be fixed when spin is given: fix the magnetisation")
    if cause := _mixing_term(problem):
        raise InputError(f"populations cannot be fixed under {cause} coupling: leave them out")
    given = sequence("populations", problem.populations, "a list of numbers")
    values = tuple(variable_or(positive_number, "each of populations", value) for value in given)
    count = mixture_size(problem) or 1
    if len(values) != count:
        raise InputError(
            f"populations must have one entry for each of beta's {count} components, got {values}"
        )
    if any(map(is_variable, values)):  # a solve checks them
        return problem.populations if is_array(problem.populations) else values
    total = sum(values)
    if abs(total - 1) > 1e-6:  # wide enough for numbers in single precision
        raise InputError(f"populations must sum to 1, got {values} with sum {total:.10g}")
    return values if abs(total - 1) < 1e-14 else tuple(value / total for value in values)
