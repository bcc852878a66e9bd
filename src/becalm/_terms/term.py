"""A term as the user states it: a frozen dataclass of parameters."""

import copy
import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import is_
from typing import Any, ClassVar, NamedTuple, Self

from becalm._backends import Array, host
from becalm._backends.registry import is_device_array
from becalm._basis.basis import Basis
from becalm._model.checks import map_leaves
from becalm._model.fields import is_field
from becalm._model.grid import Grid
from becalm._model.timing import is_timed
from becalm._terms.bound import BoundTerm, Traits
from becalm._terms.coefficient import Coefficient


class System(NamedTuple):
    """What a term may need to know of its problem, beyond the grid and the components."""

    spin: int | None = None
    repeats: tuple[int, ...] = ()  # the axes along which the system is periodic
    rotates: bool = False
    masses: Array = None  # of a batch that is being bound, by item and component


class Term(ABC):
    _traits = Traits()
    _may_vary: ClassVar[tuple[str, ...]] = ()  # the parameters that may be fields
    _may_be_timed: ClassVar[tuple[str, ...]] = ()  # those that may depend on t alone

    @property
    def _keeps_populations(self) -> bool:
        return self._traits.keeps_populations

    @property
    def name(self) -> str:
        """The key of this term in `GroundState.energies`."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    def check(self, grid: Grid, components: int) -> None:
        """Raise ValueError if the term has no meaning in such a problem."""
        return

    def _check(self, grid: Grid, components: int, system: System) -> None:
        self.check(grid, components)

    def _check_beside(self, others: Sequence["Term"]) -> None:
        return

    def _fields(self) -> list[str]:
        """The parameters that are given as fields."""
        return [name for name in self._may_vary if is_field(getattr(self, name))]

    def _schedules(self) -> list[str]:
        """The parameters that are the same everywhere, and depend on t."""
        return [n for n in self._may_be_timed if is_timed(n, getattr(self, n, None), 0)]

    @property
    def _is_linear_in_strength(self) -> bool:
        """If so, its bound term can be `scaled`, which spares binding it anew at each time."""
        return False

    def _inherited(self, name: str, owner: type) -> Any:
        """A parameter of `owner`'s, or None if a subclass has one of that name for its own ends."""
        declared = (getattr(kind, "__dataclass_fields__")[name] for kind in (self, owner))  # noqa: B009
        return getattr(self, name) if is_(*declared) else None

    def _with(self, **changes: Any) -> Self:
        """A copy, whose parameters are not checked."""
        twin = copy.copy(self)
        for name, value in changes.items():
            object.__setattr__(twin, name, value)
        return twin

    def _structure(self) -> Hashable:
        """What the terms of a batch must share."""
        return type(self)

    @classmethod
    @abstractmethod
    def _bind(cls, basis: Basis, terms: Sequence[Self], system: System) -> BoundTerm:
        """The terms of a batch, one for each item, as one term on a basis."""

    def _parameters(self) -> dict[str, Any]:
        instance: Any = self
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(instance)}

    def _converted(self, convert: Callable[[Any], Any]) -> Self:
        """A copy in which each parameter has been passed through `convert`."""
        return self._with(**{name: convert(value) for name, value in self._parameters().items()})

    def _validate(self, **checks: Callable[[str, Any], Any]) -> None:
        for name, check in checks.items():
            value = check(f"{type(self).__name__} {name}", getattr(self, name))
            object.__setattr__(self, name, value)


def coefficients(
    basis: Basis, terms: Sequence[Term], names: Sequence[str]
) -> tuple[Coefficient, ...]:
    return tuple(Coefficient(basis, [getattr(term, name) for term in terms]) for name in names)


def as_batch(terms: Sequence[Term]) -> Array:
    """The terms as a host vector, so that items can be taken from it."""
    batch = host.empty(len(terms), object)
    batch[:] = terms
    return batch


def distinct(basis: Basis, terms: Sequence[Any]) -> list[Any]:
    """The terms with parameters in the basis's precision: all, or just one if they are alike."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, tuple) and isinstance(b, tuple):
            return len(a) == len(b) and all(map(same, a, b))
        return a is b or (isinstance(a, float | int | str) and type(a) is type(b) and a == b)

    def placed(value: Any) -> Any:
        return basis.backend.asarray(value) if is_device_array(value) else value

    first = terms[0]._parameters()
    alike = all(same(first[k], v) for term in terms[1:] for k, v in term._parameters().items())
    return [
        term._converted(partial(map_leaves, placed)) for term in (terms[:1] if alike else terms)
    ]
