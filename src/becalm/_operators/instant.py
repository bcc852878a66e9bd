"""A problem that depends on the time, at its start: as all but `evolve` take it."""

from collections.abc import Mapping
from typing import Any

from becalm._model.timing import field_at_start, is_timed, number_at
from becalm._problem import (
    Problem,
    fields_of,
    map_schedules,
    schedules_of,
    unchecked,
    with_fields,
)


def timed_fields(problem: Problem) -> dict[str, Any]:
    """By name. The potential is among them if any component's depends on t."""
    fields = {"potential": problem.potential} | fields_of(problem)
    return {name: v for name, v in fields.items() if is_timed(name, v, problem.grid.ndim)}


def with_named_fields(problem: Problem, fields: Mapping[str, Any]) -> Problem:
    """With some fields replaced, of which the potential may be one. They are not checked."""
    problem = with_fields(problem, fields_of(problem) | dict(fields))
    return unchecked(problem, potential=fields.get("potential", problem.potential))


def at_start(problem: Problem) -> Problem:
    """At t = 0, or at each function's own default."""
    axes = problem.grid.ndim
    if fields := timed_fields(problem):
        fields = {name: field_at_start(name, value, axes) for name, value in fields.items()}
        problem = with_named_fields(problem, fields)
    if schedules_of(problem):
        problem = map_schedules(problem, lambda name, value: number_at(name, value, None, []))
    return problem


def with_times_of(stated: Problem, problem: Problem) -> Problem:
    """What `at_start` made of a problem, with all that depends on t put back."""
    if fields := timed_fields(stated):
        problem = with_named_fields(problem, fields)
    if not (schedules := schedules_of(stated)):
        return problem
    terms = tuple(
        term._with(**{name: getattr(own, name) for name in own._schedules()})
        for term, own in zip(problem.terms, stated.terms, strict=True)
    )
    return unchecked(problem, omega=schedules.get("omega", problem.omega), terms=terms)
