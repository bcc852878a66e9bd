"""H in parts whose motion is known exactly. Each gives exp(−iτ·part) of a state, at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from becalm._backends import Array, abs2
from becalm._basis.basis import Basis
from becalm._basis.spectral import Modes
from becalm._dynamics.chebyshev import Chebyshev
from becalm._dynamics.driving import Driven, Key, Timed
from becalm._operators.hamiltonian import Hamiltonian
from becalm._terms.bound import BoundTerm, added

Flow = Callable[[Array, complex, float], Array]  # from ψ, τ and t

_KEPT = 48  # factors of a dispersion; a step and its two halves have up to 33 different ones
_SMALL = 2**18  # points, up to which each factor is worth a field of memory


class Parts(NamedTuple):
    """Those that act point by point, and those that move the gas."""

    pointwise: list[Flow]
    spatial: list[Flow]


def chosen(driven: Driven, wanted: Callable[[BoundTerm], object]) -> list[Key]:
    return [key for key, term in driven.first.items() if wanted(term)]


def is_nonlinear(term: BoundTerm) -> bool:
    return bool(term.local or term.convolution or term.exchange)


def is_diagonal(term: BoundTerm) -> bool:
    """Whether it multiplies each component by a real field."""
    return not (term.dispersion or term.drift or term.flow)


def split(driven: Driven) -> Parts:
    phase = partial(_phase, driven.part(chosen(driven, is_diagonal)))
    return Parts([phase, *own_flows(driven, lambda term: not term.drift)], spatial_flows(driven))


def own_flows(driven: Driven, wanted: Callable[[BoundTerm], object]) -> list[Flow]:
    def flow(at: Timed, psi: Array, tau: complex, time: float) -> Array:
        own = at(time).terms[0].flow
        assert own
        return own(psi, tau)

    keys = chosen(driven, lambda term: term.flow and wanted(term))
    return [partial(flow, driven.part([key])) for key in keys]


def spatial_flows(driven: Driven) -> list[Flow]:
    """Hard walls and gauge fields have no known motion, so they take a series."""
    if driven.support is not None or chosen(driven, lambda term: term.drift and not term.flow):
        return [Chebyshev(driven.part(chosen(driven, lambda term: term.dispersion or term.drift)))]
    keys, axes = chosen(driven, lambda term: term.dispersion), range(driven.basis.grid.ndim)
    groups: list[Sequence[int]] = [axes]
    if not all(driven.first[key].traits.uniform for key in keys):
        groups = [[0], axes[1:]]  # rotation is diagonal in y and kx, and in x and ky
    at = driven.part(keys)
    waves: list[Flow] = [_Dispersion(driven.basis, at, group) for group in groups]
    return [*own_flows(driven, lambda term: term.drift), *waves]


def _phase(at: Timed, psi: Array, tau: complex, time: float) -> Array:
    """The density does not change under it, and so neither does any mean field."""
    hamiltonian = at(time)
    basis, coupling = hamiltonian.basis, hamiltonian.coupling

    def formula(psi: Array, background: Array) -> Array:
        field = background + hamiltonian.mean_field.potential(abs2(psi))
        field = field if coupling is None else field + coupling.diagonal()
        return basis.backend.turned(psi, field, -tau)

    return basis.backend.update(formula, (psi, hamiltonian.background(psi).values))


class _Dispersion:
    """Along some axes. Its parts along them commute."""

    def __init__(self, basis: Basis, at: Timed, axes: Sequence[int]) -> None:
        grid, backend = basis.grid, basis.backend
        self._in_slabs = (
            backend.fft.works_in_slabs(basis.points * basis.components)
            and grid.ndim > 1
            and set(grid.boundary) == {"periodic"}
            and backend.ranks.size == 1
        )
        groups = [axes[1:], axes[:1]] if self._in_slabs and len(axes) == grid.ndim else [axes]
        self._basis, self._at = basis, at
        self._groups = [Modes(basis, False, group) for group in groups]
        self._factors: dict[complex, list[list[Array]]] = {}
        self._of: Hamiltonian | None = None

    def __call__(self, psi: Array, tau: complex, time: float) -> Array:
        hamiltonian, array = self._at(time), self._basis.unflat(psi)
        if hamiltonian is not self._of or len(self._factors) > _KEPT:
            self._of, self._factors = hamiltonian, {}
        if tau not in self._factors:
            self._factors[tau] = [self._built(hamiltonian, tau, modes) for modes in self._groups]
        for modes, factors in zip(self._groups, self._factors[tau], strict=True):
            array = self._filtered(array, modes, factors)
        return self._basis.flat(array)

    def _filtered(self, array: Array, modes: Modes, factors: list[Array]) -> Array:
        backend = self._basis.backend
        if self._in_slabs:
            return backend.fft.filtered(array, tuple(axis + 2 for axis in modes.axes), *factors)
        spectrum = modes.transform.forward(array)
        for factor in factors:
            spectrum = backend.scale(spectrum, factor)
        return modes.transform.inverse(spectrum)

    def _built(self, hamiltonian: Hamiltonian, tau: complex, modes: Modes) -> list[Array]:
        basis = self._basis
        symbols = [term.dispersion for term in hamiltonian.terms if term.dispersion]
        energies = (added([along(modes, axis) for along in symbols]) for axis in modes.axes)
        first, *others = (basis.xp.exp(-1j * tau * basis.backend.as_complex(e)) for e in energies)
        while others and (basis.points <= _SMALL or self._in_slabs or len(others) > 1):
            first = first * others.pop(0)
        return [first, *others]
