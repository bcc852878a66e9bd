"""Interactions between pairs of atoms at a distance, ½∫n(U∗n)."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, Self

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._basis.waves import PairWaves
from becalm._terms.bound import BoundTerm, Traits
from becalm._terms.pairs.bound import BoundPair, RadialPair
from becalm._terms.term import System, Term


class Waves(Protocol):
    """The spectrum on which a `PairTerm` states its kernel."""

    @property
    def k(self) -> list[Array]:
        """The components of the wave vector, which broadcast."""

    def coulomb(self) -> Array:
        """1/k² in 3D, cut off in real space beyond the box so that it has no pole.

        Along an axis that repeats it is not cut off. What then diverges at k = 0 is left out.
        """

    def frozen_coulomb(self, width: Any) -> tuple[Array, Array]:
        """On a 2D or 1D grid: the means of 1/k² and of q²/k² over the missing axes, cut off alike.

        q is the wavenumber along one of them, and each has the weight exp(−q²·width²/2).
        """


class PairTerm(Term):
    """An energy ½∫n(U∗n) of the total density n, in free space but for the axes that repeat.

    Subclass it as a frozen dataclass whose fields are its parameters.
    """

    _traits = Traits(keeps_mirrors=False, long_range=True, self_binding=True)
    _may_be_timed = ("strength",)

    @abstractmethod
    def kernel(self, waves: Waves) -> Array:
        """The Fourier transform of U, at the wave vectors whose components are `waves.k`."""

    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value of the kernel."""

    def _bounds_in(self, dimensions: int) -> tuple[float, float]:
        """`bounds` on a grid of so many axes, which may be tighter."""
        return self.bounds()

    def _density_weights(self) -> Any:
        """The w of n = Σwᵢρᵢ, or None if all are 1."""
        return None

    def _structure(self) -> Hashable:
        return type(self), self._density_weights() is None

    @classmethod
    def _may_reach_images(cls) -> bool:
        """The convolution doubles the box, so a U of longer range meets the cloud's images."""
        return True

    @classmethod
    def _bind(cls, basis: Basis, terms: Sequence[Self], system: System) -> BoundTerm:
        return (RadialPair if basis.radial else BoundPair)(basis, terms, system.repeats)

    @classmethod
    def _kernels(cls, basis: Basis, terms: Sequence[Self], waves: PairWaves) -> Array:
        """Those of a batch whose items differ. A user's code may not take arrays of parameters."""
        zeros = 0 * waves.squared()  # a kernel may lack some axes
        return basis.xp.concat([term.kernel(waves) + zeros for term in terms])
