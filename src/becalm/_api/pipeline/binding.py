"""From jobs of one kind to their Hamiltonian."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from becalm._algorithms.sphere import Sphere
from becalm._analysis.aliasing import Sampler, field_warning
from becalm._analysis.diagnostics import FieldCheck
from becalm._analysis.observables import Observables
from becalm._api.pipeline.jobs import Job
from becalm._backends import Array, Pass, host
from becalm._backends.batch import join
from becalm._basis.basis import Basis
from becalm._basis.sampling import sample
from becalm._errors import InputError
from becalm._model.checks import finite_values, leaves
from becalm._operators.assembly import Fields, assemble, sampled
from becalm._operators.hamiltonian import Hamiltonian
from becalm._problem import Problem, fields_of, has_fixed_total_only
from becalm._result import GroundState


class Assembly(NamedTuple):
    """A batch of plain numbers, with no graph. `take` applies to it."""

    hamiltonian: Hamiltonian
    start: Array | None  # normalised
    walled: Array  # on the host, as is the next: whether each item has hard walls
    offsets: Array  # taken off V, for each item and fixed norm

    @property
    def energy_offsets(self) -> Array:
        norms = self.hamiltonian.sphere.norms
        return (self.offsets * (1.0 if norms is None else norms)).sum(axis=1)

    def with_offsets(self, seen: Observables) -> Observables:
        """What was observed, for the potential that the user gave."""
        if not self.offsets.any():
            return seen
        basis = self.hamiltonian.basis
        return with_offsets(seen, basis.numbers(self.offsets), basis.numbers(self.energy_offsets))


def with_offsets(seen: Observables, of_mu: Array, of_energy: Array) -> Observables:
    return seen._replace(
        energy=seen.energy + of_energy,
        mu=seen.mu + of_mu,
        energies=seen.energies | {"potential": seen.energies["potential"] + of_energy},
    )


def bind(jobs: Sequence[Job]) -> Assembly:
    basis, problems = jobs[0].basis, [sampled(job.plain, job.detached_fields) for job in jobs]
    for name in jobs[0].fields:
        values = join([job.detached_fields[name] for job in jobs])
        if not host.isfinite(basis.read(basis.largest(abs, values))).all():
            _require_finite(name, basis, values)
    potential = join([basis.backend.detach(job.potential) for job in jobs])
    least, greatest = _range(basis, potential)
    if not (least > -math.inf).all() or host.isnan(greatest).any():
        _require_finite("potential", basis, potential)
    if (least == math.inf).any():
        raise InputError("potential is infinite at every point, so there is no room for the gas")
    walled, support = (greatest == math.inf).any(axis=1), None
    if walled.any():
        potential, support = without_walls(basis, potential)
        greatest = _range(basis, potential)[1]
    if has_fixed_total_only(problems[0]):
        least = least.min(axis=1, keepdims=True)
    # A constant in V costs digits once it exceeds the kinetic energies, whose round-off is there
    # in any case. Such a one is taken off exactly, and put back on the results.
    offsets = host.where(abs(least) > basis.highest_kinetic, least, 0.0)
    hamiltonian = assemble(problems, basis, lowered(basis, potential, offsets), support)
    for term in hamiltonian.terms:
        term.check()
    extremes = (least - offsets).min(axis=1), (greatest - offsets).max(axis=1)
    hamiltonian = hamiltonian.with_attributes(potential_range=extremes)
    start = (
        None
        if jobs[0].start is None
        else normalised(join([job.start for job in jobs]), basis, hamiltonian.sphere)
    )
    return Assembly(hamiltonian, start, walled, offsets)


def bind_again(state: GroundState, plain: Problem) -> Assembly:
    """For a state's problem, with plain numbers, from the fields that the state keeps."""
    origin = state._origin
    job = Job(plain, plain, origin.basis, origin.potential, None, False, False, origin.fields)
    return bind([job])


def samplers(jobs: Sequence[Job], assembly: Assembly) -> list[Sampler | None]:
    """For each job whose potential has a formula or a function: that, less its offset."""

    def is_continuous(field: Any) -> bool:
        return isinstance(field, str) or callable(field)

    def between_points(
        potential: Any, offsets: Array, basis: Basis, implied: Array
    ) -> Array | None:
        try:
            with basis.backend.ranks.together():
                if not isinstance(potential, tuple):
                    return lowered(basis, sample("potential", potential, basis, real=True), offsets)
                rows = [entry if is_continuous(entry) else 0.0 for entry in potential]
                values = lowered(basis, sample("potential", tuple(rows), basis, real=True), offsets)
        except Exception:  # a function may be tied to the grid, as by an array that it closes over
            return None
        if all(map(is_continuous, potential)):
            return values
        known = basis.column([float(is_continuous(entry)) for entry in potential]) > 0
        return basis.xp.where(known, values, implied)

    def sampler(potential: Any, offsets: Array) -> Sampler | None:
        fields = list(leaves(potential))
        if not any(map(is_continuous, fields)):
            return None
        formulas = [field for field in fields if isinstance(field, str)]
        made = Sampler(partial(between_points, potential, offsets), formulas)
        key = tuple(field if isinstance(field, str) else id(field) for field in fields)
        return shared.setdefault(key, made)

    shared: dict[tuple[Any, ...], Sampler] = {}
    return [
        sampler(job.problem.potential, assembly.offsets[n : n + 1]) for n, job in enumerate(jobs)
    ]


def field_check(job: Job) -> FieldCheck | None:
    """None if the problem has no formula or function but its potential."""
    values = job.detached_fields
    fields = {name: (given, values[name]) for name, given in fields_of(job.problem).items()}
    if not any(isinstance(given, str) or callable(given) for given, _ in fields.values()):
        return None

    def energy(basis: Basis, psi: Array, values: Fields) -> float:
        terms = assemble([sampled(job.plain, values)], basis, None).terms
        density = basis.density(psi)
        return float(basis.read(sum(t.energy(psi, density) for t in terms if t.varies))[0])

    return lambda psi, scale: field_warning(job.basis, psi, scale, fields, energy)


def without_walls(basis: Basis, potential: Array) -> tuple[Array, Array]:
    """V with its greatest finite value in place of +inf, and a field that is 0 there, else 1."""
    xp, inside = basis.xp, potential != math.inf
    values = basis.backend.detach(potential)
    finite = xp.where(inside, values, -values)
    height = basis.backend.ranks.max(xp.max(finite, axis=2, keepdims=True))
    return xp.where(inside, potential, height), xp.astype(inside, potential.dtype)


def lowered(basis: Basis, potential: Array, offsets: Array) -> Array:
    return potential - basis.numbers(offsets) if offsets.any() else potential


def _range(basis: Basis, field: Array) -> tuple[Array, Array]:
    """The least and the greatest value in each component of each item."""
    rows = basis.backend.reshape(field, (-1, 1, field.shape[2]))
    depth, height = basis.backend.fetch(*basis.map(lambda v: Pass(maxima=[-v, v]), rows).maxima)
    return -depth.reshape(field.shape[:2]), height.reshape(field.shape[:2])


def _require_finite(name: str, basis: Basis, field: Array) -> None:
    with basis.backend.ranks.together():
        for values in basis.backend.to_host(basis.unflat(field)):
            finite_values(name, values[0] if len(values) == 1 else values, name == "potential")


def normalised(psi: Array, basis: Basis, sphere: Sphere) -> Array:
    psi = sphere.confine(psi)
    peaks = basis.read(basis.largest(abs, psi))
    if not host.isfinite(peaks).all():
        _require_finite("initial", basis, psi)
    psi = psi / basis.numbers(host.where(peaks > 0, peaks, 1.0))  # so that no square overflows
    norms = basis.backend.fetch(sphere.per_norm(basis.dot(psi, psi))).min(axis=1)
    if not norms.min() > 0:
        where = f" in component {norms.argmin()}" * (len(norms) > 1)
        where += " where the potential is finite" * (sphere.support is not None)
        raise InputError(
            f"initial is zero everywhere on the grid{where}, so it cannot be normalised: give a "
            "start that is not zero"
        )
    return sphere.normalise(psi)
