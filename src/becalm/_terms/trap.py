"""The external potential, ∫V|ψ|²."""

from functools import cached_property
from typing import Self

from becalm._backends import Array, positive
from becalm._backends.batch import choose
from becalm._basis.basis import Basis
from becalm._basis.noise import band_limited, is_noisy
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

    @cached_property
    def noisy(self) -> Array:
        return is_noisy(self.basis, self._values)

    def take(self, items: Array) -> Self:
        return super().take(items).with_attributes(noisy=self.noisy[items])

    def on(self, basis: Basis) -> Self:
        source, values = self.basis, self._values
        if basis.grid != source.grid:
            # Polynomials overshoot at a hard step, which must not dig a well.
            lowest = -source.largest(lambda v: -v, values) - _DIP / max(source.grid.spacing) ** 2
            if self.noisy.any():  # a sample of noise would be other noise, with other wells
                values = choose(self.noisy, band_limited(values, source, basis), values)
            values = resample(values, source, basis, spectral=False)
            values = basis.field(lambda v: v + positive(lowest - v), values)
        elif basis.mirrored != source.mirrored:
            values = resample(values, source, basis)
        return self.with_attributes(
            basis=basis, _values=basis.backend.asarray(values), noisy=self.noisy
        )
