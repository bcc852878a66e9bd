"""Formulas of the form b·c or a ± b·c, which PyTorch does in one pass and with no temporary.

Most passes of a linear solve are such updates. In blocks they take longer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from becalm._backends.kernels.pointwise import Array


@dataclass(frozen=True)
class _Field:
    values: Array

    def __mul__(self, other: "Array | _Field") -> "_Update":
        factor = other.values if isinstance(other, _Field) else other
        return _Update(self.values, factor) if torch.is_tensor(factor) else NotImplemented

    __rmul__ = __mul__

    def __add__(self, other: object, sign: int = 1) -> "_Update":
        if not isinstance(other, _Update) or other.start is not None:
            return NotImplemented
        return _Update(other.field, other.factor, self.values, sign)

    def __sub__(self, other: object) -> "_Update":
        return self.__add__(other, -1)


@dataclass(frozen=True)
class _Update:
    field: Array
    factor: Array
    start: Array = None
    sign: int = 1


def as_update(formula: Callable[..., Array], fields: Sequence[Array]) -> Array | None:
    """The formula's value, or None if it has another form."""
    try:
        found = formula(*(_Field(field) if field.shape[2] > 1 else field for field in fields))
    except (TypeError, AttributeError):
        return None
    if not isinstance(found, _Update):
        return None
    if found.start is None:
        return found.field * found.factor
    if found.start.dtype != found.factor.dtype:  # a complex field would need a copy of the factor
        return None
    return torch.addcmul(found.start, found.field, found.factor, value=found.sign)
