"""Pair terms on a basis."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

from becalm._backends import Array, host
from becalm._backends.batch import take
from becalm._backends.fft.transform import padded_shape
from becalm._basis.basis import Basis
from becalm._basis.near_field import Periods, convolve_near, near_kernel
from becalm._basis.radial.basis import RadialBasis
from becalm._basis.radial.convolution import RadialConvolution, RadialWaves
from becalm._basis.spectral import Multiplier
from becalm._basis.waves import PairWaves
from becalm._errors import InputError
from becalm._terms.bound import BoundTerm, Convolution, added
from becalm._terms.coefficient import coefficient, stacked
from becalm._terms.term import as_batch, distinct


class FreeWaves(PairWaves):
    """The waves of a state that has shrunk by a factor, in space with no box."""

    def __init__(self, basis: Basis, factor: float, open_axes: Sequence[int] | None = None) -> None:
        super().__init__(basis, range(basis.grid.ndim) if open_axes is None else open_axes)
        self._factor = factor

    def wavenumbers(self, axis: int) -> Array:
        return self._factor * super().wavenumbers(axis)

    @property
    def reach(self) -> list[float]:
        return [math.inf for _ in self.axes]

    def coulomb(self) -> Array:
        return self.inverse_square()


class _ShiftedWaves(PairWaves):
    """The waves of the doubled box, each moved by a vector.

    The Coulomb kernels are left out: they are cut off in real space, and so have no images.
    """

    def __init__(self, basis: Basis, open_axes: Sequence[int], shift: Sequence[float]) -> None:
        super().__init__(basis, open_axes, real=False)
        self._shift = shift

    def wavenumbers(self, axis: int) -> Array:
        return super().wavenumbers(axis) + self._shift[axis]

    def coulomb(self) -> Array:
        return 0 * self.squared()

    def frozen_coulomb(self, width: Any) -> tuple[Array, Array]:
        return self.coulomb(), self.coulomb()


class BoundPair(BoundTerm):
    _periods: Periods = ()

    def __init__(self, basis: Basis, terms: Sequence[Any], repeats: Sequence[int]) -> None:
        super().__init__(basis)
        self.name, self._terms = terms[0].name, as_batch(terms)
        open_axes = tuple(axis for axis in range(basis.grid.ndim) if axis not in repeats)
        self.traits = terms[0]._traits._replace(open_axes=open_axes)

    @property
    def _exact_periods(self) -> Periods:
        return padded_shape(self.basis.grid.shape, self.traits.open_axes)

    def _multiplier(self, kernel: Callable[[], Array]) -> Callable[[Array], Array]:
        return Multiplier(self.basis, lambda _: kernel(), padded=self.traits.open_axes)

    def _kernel_at(self, waves: Any) -> Array:
        first, *others = terms = distinct(self.basis, self._terms)
        return first._kernels(self.basis, terms, waves) if others else first.kernel(waves)

    @cached_property
    def _kernel(self) -> Array:
        basis, real = self.basis, not self.basis.bloch
        kernel = self._kernel_at(PairWaves(basis, self.traits.open_axes, real))
        return basis.backend.fft.hermitian(kernel, self._exact_periods) if real else kernel

    def on(self, basis: Basis) -> Self:
        twin, kernel = super().on(basis), vars(self).get("_kernel")
        is_alike = (basis.grid, basis.bloch) == (self.basis.grid, self.basis.bloch)
        if kernel is None or not is_alike or not getattr(kernel, "ndim", 0):
            return twin
        return twin.with_attributes(_kernel=basis.backend.asarray(kernel))

    def scaled(self, like: BoundTerm, factor: Array) -> Self:
        assert isinstance(like, BoundPair)
        return self.with_attributes(_kernel=factor * like._kernel)

    def within(self, periods: Periods) -> Self:
        """An axis that repeats keeps its own period."""
        exact, open_axes = self._exact_periods, self.traits.open_axes
        periods = tuple(n if axis in open_axes else exact[axis] for axis, n in enumerate(periods))
        periods = () if periods == exact else periods
        return self.with_attributes(_periods=periods, _kernel=self._kernel)

    @cached_property
    def _near_kernel(self) -> Array:
        zeros = 0 * PairWaves(self.basis, self.traits.open_axes).squared()
        return near_kernel(self.basis, self._kernel + zeros, self._exact_periods, self._periods)

    def take(self, items: Array) -> Self:
        """The kernel costs as much as several iterations, so it is not built again."""
        twin, kernel = super().take(items), self._kernel
        shared = getattr(kernel, "ndim", 0) < self.basis.grid.ndim + 2 or kernel.shape[0] == 1
        return twin.with_attributes(_kernel=kernel if shared else take(kernel, items))

    @cached_property
    def _weights(self) -> Array | None:
        """By item and component. They are on the host unless one is an array of the backend."""
        rows = [term._density_weights() for term in self._terms]
        return None if rows[0] is None else stacked(self.basis, rows)

    @cached_property
    def _weights_of_fields(self) -> Array | None:
        return None if self._weights is None else self.basis.numbers(self._weights)

    @property
    def convolution(self) -> Convolution:
        apply: Callable[[Array], Array] = self._multiplier(lambda: self._kernel)
        if self._periods:
            apply = partial(convolve_near, self.basis, self._near_kernel, self._periods)
        return Convolution(apply, self._greatest, self._weights_of_fields)

    @cached_property
    def _bounds(self) -> Array:
        dimensions = self.basis.dimensions
        return host.array([term._bounds_in(dimensions) for term in self._terms], dtype=float)

    def _greatest(self) -> Array:
        return coefficient(self.basis, self._bounds[:, 1].clip(min=0))

    @property
    def weighs_components(self) -> bool:
        return self._weights is not None

    def least_curvature(self) -> Array:
        """wwᵀ has no negative eigenvalue, so repulsion is convex whatever the weights."""
        least, weights = self._bounds[:, 0, None, None].clip(max=0), self._weights
        return least if weights is None else least * weights[:, :, None] * weights[:, None, :]

    def image_energies(self, density: Array) -> Array | None:
        """Moving the waves by half a step along an axis flips the sign of the nearest images."""
        basis, open_axes = self.basis, list(self.traits.open_axes)
        if not open_axes or not self._terms[0]._may_reach_images():
            return None
        total = self.convolution.density(basis, density)
        half_steps = host.diag(math.pi / 2 / host.array(basis.grid.lengths))[open_axes].tolist()
        shifts = [0.0] * basis.grid.ndim, *half_steps
        energies = basis.backend.fetch(*(self._shifted_energy(total, shift) for shift in shifts))
        found = host.zeros((energies.shape[1], basis.grid.ndim))
        found[:, open_axes] = abs(energies[1:] - energies[0]).T / 2
        return found

    def _shifted_waves(self, shift: Sequence[float]) -> Any:
        return _ShiftedWaves(self.basis, self.traits.open_axes, shift)

    def _squeezed_kernel(self, factor: float) -> Array:
        waves = FreeWaves(self.basis, factor, self.traits.open_axes)
        return waves.with_origin(self._kernel_at(waves) + 0 * waves.squared(), 0.0)

    def _shifted_energy(self, total: Array, shift: Sequence[float]) -> Array:
        basis, waves = self.basis, self._shifted_waves(shift)
        kernel = self._kernel_at(waves) + 0 * waves.squared()
        angle = basis.spread(added([k * basis.coordinate(axis) for axis, k in enumerate(shift)]))
        twisted = total * basis.xp.exp(-1j * basis.backend.as_complex(angle))
        return 0.5 * basis.dot(twisted, self._multiplier(lambda: kernel)(twisted))

    def squeezed_energy(self, psi: Array, factor: float) -> Array:
        """For a state much smaller than the box, which has little weight at k = 0.

        That wave is left out: no shrinking moves it, so it would pass for a contact interaction.
        Any period shrinks with the state, as it does for the local terms; a frozen width does not.
        """
        basis, kernel = self.basis, self._squeezed_kernel(factor)
        total = self.convolution.density(basis, basis.density(psi))
        field = self._multiplier(lambda: kernel)(total)
        return 0.5 * factor**basis.dimensions * basis.dot(total, field)

    def least_squeezed_energy(self, psi: Array, factor: float) -> Array:
        """Stretched along its most attractive direction, it feels the least of the kernel alone."""
        basis, kernel = self.basis, self._squeezed_kernel(factor)
        least = -basis.backend.ranks.max(basis.backend.greatest(-basis.flat(kernel)))
        total = self.convolution.density(basis, basis.density(psi))
        return 0.5 * factor**basis.dimensions * least * basis.dot(total, total)


class RadialPair(BoundPair):
    """Only z can have images, or be open: the radius is a wall."""

    basis: RadialBasis

    def __init__(self, basis: Basis, terms: Sequence[Any], repeats: Sequence[int]) -> None:
        super().__init__(basis, terms, (0, *repeats))
        self._is_open = bool(self.traits.open_axes)

    def _multiplier(self, kernel: Callable[[], Array]) -> Callable[[Array], Array]:
        return RadialConvolution(self.basis, self._is_open, kernel())

    def _kernel_on(self, **how: Any) -> Array:
        waves = RadialWaves(self.basis, self._is_open, **how)
        return self._kernel_at(waves) + 0 * waves.squared()

    @cached_property
    def _kernel(self) -> Array:
        return self._kernel_on()

    def within(self, periods: Periods) -> Self:
        return self

    def _shifted_waves(self, shift: Sequence[float]) -> Any:
        return RadialWaves(self.basis, self._is_open, shift=shift[1])

    def _squeezed_kernel(self, factor: float) -> Array:
        return self._kernel_on(factor=factor)

    def check(self) -> None:
        basis, kernel = self.basis, self._kernel
        slack = 1e3 * basis.backend.eps * (abs(kernel) + basis.xp.mean(abs(kernel)))
        for angle in (1.0, math.pi / 2):
            differs = basis.xp.any(abs(self._kernel_on(angle=angle) - kernel) > slack)
            if basis.backend.ranks.any(bool(differs)):
                raise InputError(
                    f"the kernel of {type(self._terms[0]).__name__} lacks the symmetry of its "
                    "radial grid: use an ordinary Grid"
                )
