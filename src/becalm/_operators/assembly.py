"""From problems to their Hamiltonian."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from becalm._algorithms.section import Section
from becalm._algorithms.sphere import Sphere
from becalm._backends import Array, Backend
from becalm._backends.derivatives import is_transformed
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis, Masses
from becalm._basis.radial.basis import basis_on
from becalm._basis.sampling import sample
from becalm._model.checks import leaves
from becalm._operators.hamiltonian import Hamiltonian
from becalm._problem import (
    Problem,
    fields_of,
    has_fixed_total_only,
    masses_of,
    mixture_size,
    system_of,
    with_fields,
)
from becalm._terms.bound import BoundTerm
from becalm._terms.coefficient import per_component, stacked
from becalm._terms.contact import contact
from becalm._terms.kinetic import Kinetic
from becalm._terms.rotation import Rotation, RotationAtFixedWinding, is_rotating
from becalm._terms.spin.matrices import projections
from becalm._terms.trap import Trap

Fields = Mapping[str, Array]  # the values of a problem's `fields_of`, each a batch of one


def basis_of(problem: Problem, backend: Backend) -> Basis:
    return basis_on(
        problem.grid, backend, mixture_size(problem) or 1, _about(problem.masses, backend)
    )


def _about(masses: Any, backend: Backend) -> Masses:
    """To a power of 4, so that problems of like masses can share a batch."""
    if masses is None or any(map(is_transformed, leaves(masses))):
        return 1.0, 1.0
    values = [backend.to_host(m).tolist() if is_device_array(m) else m for m in leaves(masses)]
    powers = [round(math.log(m, 4)) if 0 < m < math.inf else 0 for m in leaves(values)]
    return 4.0 ** min(powers), 4.0 ** max(powers)


def structure(problem: Problem) -> Hashable:
    """What the problems of one Hamiltonian must share."""
    kinds = tuple(term._structure() for term in problem.terms)
    given = problem.masses is None, problem.magnetisation is None, *fields_of(problem)
    return problem.grid, mixture_size(problem), system_of(problem), kinds, given


def sample_fields(problem: Problem, basis: Basis) -> dict[str, Array]:
    if not (fields := fields_of(problem)):
        return {}
    scalar = basis.for_one_component()
    return {name: sample(name, value, scalar, real=True) for name, value in fields.items()}


def sampled(problem: Problem, fields: Fields) -> Problem:
    """The problem as `assemble` takes it."""
    return with_fields(problem, {name: Slab(values) for name, values in fields.items()})


def assemble(
    problems: Sequence[Problem],
    basis: Basis,
    potential: Array,
    support: Array = None,
    omegas: Sequence[Any] | None = None,
) -> Hamiltonian:
    """`potential` stands for the problems' own potentials, and so does `omegas` if it is given."""
    makers = term_makers(problems, basis, potential, omegas)
    if not any(map(is_rotating, omegas or [problem.omega for problem in problems])):
        del makers["omega"]
    terms, sphere = [make() for make in makers.values()], constraint_of(problems, basis, support)
    return Hamiltonian(basis, terms, sphere, len(problems), system_of(problems[0]).repeats)


def term_makers(
    problems: Sequence[Problem], basis: Basis, potential: Array, omegas: Sequence[Any] | None = None
) -> dict[str | int, Callable[[], BoundTerm]]:
    """What binds each term, by the argument that states it, or by its place among `terms`."""
    first, omegas = problems[0], omegas or [problem.omega for problem in problems]
    masses = None if first.masses is None else stacked(basis, list(map(masses_of, problems)))
    system = system_of(first)._replace(masses=masses)
    rotation = RotationAtFixedWinding if basis.radial else partial(Rotation, masses=masses)
    makers: dict[str | int, Callable[[], BoundTerm]] = {
        "masses": partial(Kinetic, basis, masses),
        "potential": partial(Trap, basis, potential),
        "beta": partial(contact, basis, [problem.beta for problem in problems], bool(first.spin)),
        "omega": partial(rotation, basis, omegas),
    }
    for place, alike in enumerate(zip(*(problem.terms for problem in problems), strict=True)):
        makers[place] = partial(alike[0]._bind, basis, alike, system)
    return makers


def constraint_of(problems: Sequence[Problem], basis: Basis, support: Array) -> Sphere:
    norms, count = None, basis.components
    if problems[0].magnetisation is not None:
        means = per_component(basis, stacked(basis, [p.magnetisation for p in problems]))
        return Section(basis, basis.column(projections(count)) - means, support)
    if count > 1 and not has_fixed_total_only(problems[0]):
        given = [problem.populations for problem in problems]
        norms = stacked(basis, [[1 / count] * count if each is None else each for each in given])
        if is_device_array(norms):  # their sum is 1, and its derivative must be 0
            norms = norms / basis.xp.sum(norms, axis=1, keepdims=True)
    return Sphere(basis, norms, support)
