"""The Hamiltonian at any time. Only the terms that depend on t are bound anew."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any

from becalm._algorithms.sphere import Sphere
from becalm._backends import Array, host
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis
from becalm._basis.sampling import in_time
from becalm._errors import InputError
from becalm._model.checks import leaves
from becalm._model.timing import is_timed, number_at
from becalm._operators.assembly import Fields, sampled, term_makers
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.instant import timed_fields
from becalm._problem import Problem, map_schedules, schedules_of, system_of, unchecked
from becalm._terms.bound import BoundTerm
from becalm._terms.rotation import is_rotating

Key = str | int  # of a term, as `term_makers` has them
Timed = Callable[[float], Hamiltonian]


class Driven:
    """A lone problem on a basis.

    Args:
        problem: With its formulas and functions of t.
        basis: Where it lives.
        potential: Its values at t = 0, and
        fields: those of its other fields.
        support: Where the potential is finite, or None for everywhere.
        plain: Whether to read each number that depends on t, which loses its gradient.
    """

    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        potential: Array,
        fields: Fields,
        support: Array,
        plain: bool,
    ) -> None:
        self.basis, self._problem, self._plain = basis, problem, plain
        self._sphere, self._fields = Sphere(basis, None, support), dict(fields)
        self._potential = self._confined(potential)
        walls, last = support is not None, lru_cache(maxsize=1)
        self._samplers = {
            name: last(in_time(name, value, self._basis_for(name), walls and name == "potential"))
            for name, value in timed_fields(problem).items()
        }
        self._numbers = {
            name: last(partial(self._number, name, schedule))
            for name, schedule in schedules_of(problem).items()
        }
        self._timed = _timed_terms(problem)
        self.signals = lru_cache(maxsize=4096)(self._signals)  # a checkpoint reads them too
        makers = self._makers(0.0)
        if not is_rotating(problem.omega):
            del makers["omega"]
        self.first = {key: make() for key, make in makers.items()}  # the terms at t = 0

    @property
    def is_constant(self) -> bool:
        return not self._timed

    @property
    def support(self) -> Array:
        return self._sphere.support

    @cached_property
    def whole(self) -> Timed:
        return self.part(list(self.first))

    def part(self, keys: Sequence[Key]) -> Timed:
        """The sum of these terms. It is the same object at all times if none depends on t."""
        repeats = system_of(self._problem).repeats

        def at(time: float) -> Hamiltonian:
            makers = self._makers(time) if moving else {}
            terms = [
                self._bound(k, makers[k], time) if k in moving else self.first[k] for k in keys
            ]
            return Hamiltonian(self.basis, terms, self._sphere, 1, repeats)

        if moving := self._timed & set(keys):
            return lru_cache(maxsize=1)(at)
        constant = at(0.0)
        return lambda time: constant

    def check(self, time: float) -> None:
        """The terms that depend on t. The others were checked at the start."""
        for key, term in zip(self.first, self.whole(time).terms, strict=True):
            if key in self._timed:
                term.check()

    def _makers(self, time: float) -> dict[Key, Callable[[], BoundTerm]]:
        fields = self._fields | {name: at(time) for name, at in self._samplers.items()}
        potential = self._potential
        if "potential" in fields:
            potential = self._confined(fields["potential"], time)
        problem = map_schedules(sampled(self._problem, fields), lambda n, _: self._numbers[n](time))
        return term_makers([problem], self.basis, potential)

    def _bound(self, key: Key, make: Callable[[], BoundTerm], time: float) -> BoundTerm:
        if isinstance(key, int) and (term := self._problem.terms[key])._is_linear_in_strength:
            strength = self._number(f"{term.name} strength", term._parameters()["strength"], time)
            return make().scaled(self._unit_term(key), strength)
        return make()

    @cached_property
    def _unit_term(self) -> Callable[[int], BoundTerm]:
        def bound(place: int) -> BoundTerm:
            unit = unchecked(self._problem, terms=(self._problem.terms[place]._with(strength=1.0),))
            return term_makers([unit], self.basis, None)[0]()

        return cache(bound)

    def _basis_for(self, name: str) -> Basis:
        return self.basis if name == "potential" else self.basis.for_one_component()

    def _number(self, name: str, schedule: Any, time: float) -> Any:
        backend = self.basis.backend
        value = number_at(name, schedule, time, [backend])
        return float(backend.to_host(value)) if self._plain and is_device_array(value) else value

    def _confined(self, potential: Array, time: float | None = None) -> Array:
        """With 0 within the hard walls. At a given time, they must be where they were."""
        basis, support = self.basis, self.support
        if support is None:
            return potential
        inside = potential != math.inf
        if time is not None:
            moved = basis.largest(abs, basis.xp.astype(inside, support.dtype) - support)
            if basis.read(moved)[0]:
                raise InputError(
                    f"the potential's hard walls have moved by t = {time:g}, and an infinite wall "
                    "cannot: give the part that moves a finite height"
                )
        return basis.xp.where(inside, potential, basis.xp.zeros_like(potential))

    # What the search for sudden changes follows

    def _signals(self, time: float) -> Array:
        """On the host: a number for each thing that depends on t, which any change of it moves."""
        basis, found = self.basis, []
        for name, at in self._samplers.items():
            values = self._confined(at(time), time) if name == "potential" else at(time)
            found += basis.backend.fetch(basis.dot(values, self._weights))[:, 0].tolist()
        numbers = [at(time) for at in self._numbers.values()]
        found += [basis.backend.to_host(n) if is_device_array(n) else n for n in numbers]
        if not host.isfinite(signals := host.array(found, float)).all():
            names = ", ".join([*self._samplers, *self._numbers])
            raise InputError(f"{names} must be finite, but is not at t = {time:g}")
        return signals

    def sensitivities(self, time: float) -> list[float]:
        """How each of those things would change with the tensors that it is made from."""
        basis = self.basis

        def projected(name: str) -> Array:
            values = self._samplers[name].__wrapped__(time)
            return basis.dot(
                self._confined(values) if name == "potential" else values, self._weights
            )

        makers = [partial(projected, name) for name in self._samplers]
        makers += [partial(at.__wrapped__, time) for at in self._numbers.values()]
        return list(map(basis.backend.sensitivity, makers))

    @cached_property
    def _weights(self) -> Array:
        """Irregular, so that no symmetry hides a change; and the same on every backend and rank."""
        basis = self.basis
        phases = (
            basis.along(axis, (host.arange(1, n + 1) ** 2 * math.sqrt(2 + 3 * axis)) % math.tau)
            for axis, n in enumerate(basis.grid.shape)
        )
        return basis.spread((1.5 + basis.xp.cos(sum(phases))) / basis.volume)


def _timed_terms(problem: Problem) -> set[Hashable]:
    def timed(name: str, value: Any) -> bool:
        return any(is_timed(name, entry, problem.grid.ndim) for entry in leaves(value))

    found: set[Hashable] = {n for n in ("potential", "beta", "omega") if timed(n, vars(problem)[n])}
    for place, term in enumerate(problem.terms):
        if term._schedules() or any(timed(name, getattr(term, name)) for name in term._fields()):
            found.add(place)
    return found
