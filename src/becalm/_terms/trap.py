"""The external potential, ∫V|ψ|²."""

from typing import Self

from becalm._backends import Array, positive
from becalm._basis.basis import Basis
from becalm._basis.resample import resample
from becalm._terms.bound import BoundTerm

# Between its points, a trap that the grid resolves dips by less than this, in units of 1/h².
# A harmonic trap whose oscillator length is 2h dips by 0.008 along each axis.
_DIP = 0.05


class Trap(BoundTerm):
    name = "potential"

    def __init__(self, basis: Basis, values: Array) -> None:
        super().__init__(basis)
        self._values = values

    @property
    def potential(self) -> Array:
        return self._values

    def on(self, basis: Basis) -> Self:
        source, values = self.basis, self._values
        if basis.grid != source.grid:
            # Polynomials overshoot at a hard step, which must not dig a well.
            lowest = -source.largest(lambda v: -v, values) - _DIP / max(source.grid.spacing) ** 2
            values = resample(values, source, basis, spectral=False)
            values = basis.field(lambda v: v + positive(lowest - v), values)
        return self.with_attributes(basis=basis, _values=basis.backend.asarray(values))
