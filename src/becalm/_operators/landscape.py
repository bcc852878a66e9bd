"""The true energy on the sphere, as an optimiser sees it."""

from typing import NamedTuple

from becalm._backends import Array, Pass, abs2, overlap
from becalm._operators.hamiltonian import Hamiltonian


class Point(NamedTuple):
    """A normalised state. Its scalars are small arrays on the device."""

    psi: Array
    linear: Array  # Lψ, carried from point to point to save a transform
    background: Array
    gradient: Array  # Hψ − μψ, which is half the gradient of the energy
    mu: Array
    energy: Array
    squared_residual: Array


class Line(NamedTuple):
    """Along ψ − t·direction, normalised, the energy changes by −2t·slope + t²·curvature."""

    direction: Array
    linear: Array
    slope: Array
    curvature: Array
    norms: Array  # of ψ, as fractions of what they should be; they drift by round-off
    lengths: Array  # the squared norms of the direction, as such fractions


def evaluate(hamiltonian: Hamiltonian, psi: Array, linear: Array | None = None) -> Point:
    basis = hamiltonian.basis
    linear = hamiltonian.linear(psi) if linear is None else linear
    background = hamiltonian.background(psi)
    action = hamiltonian.act(psi, linear, background)
    mu = hamiltonian.sphere.per_norm(action.expectation)

    def formula(action: Array, psi: Array) -> Pass:
        gradient = action - mu * psi
        return Pass([gradient], [(gradient, gradient)])

    (gradient,), (squares,), _ = basis.map(formula, action.values, psi)
    return Point(psi, linear, background.values, gradient, mu, action.energy, basis.total(squares))


def survey(hamiltonian: Hamiltonian, point: Point, direction: Array) -> Line:
    """The line from a point along a tangent direction."""
    basis, interactions = hamiltonian.basis, hamiltonian.interactions
    linear = hamiltonian.linear(direction)

    def formula(d: Array, linear: Array, psi: Array, gradient: Array, trap: Array) -> Pass:
        density, change, square = abs2(psi), overlap(psi, d), abs2(d)
        field = trap + interactions.potential(density) - point.mu
        response = interactions.response(density, change)
        bends = [(d, linear), (square, field), (change, response)]
        return Pass(dots=[(d, gradient), (psi, psi), (d, d), *bends])

    fields = direction, linear, point.psi, point.gradient, point.background
    slope, norms, lengths, kinetic, potential, response = basis.map(formula, *fields).sums
    curvature = basis.total(kinetic + potential + 2 * response)
    if interactions.pairs:
        change = basis.total(basis.field(overlap, point.psi, direction))
        curvature = curvature + 2 * basis.dot(change, interactions.long_range(change))
    per_norm = hamiltonian.sphere.per_norm
    return Line(
        direction, linear, basis.total(slope), curvature, per_norm(norms), per_norm(lengths)
    )


def retract(hamiltonian: Hamiltonian, point: Point, line: Line, t: Array) -> tuple[Array, Array]:
    """ψ and Lψ at a step t along the line, back on the sphere."""
    keep = (line.norms + t * t * line.lengths) ** -0.5
    move = keep * t

    def formula(psi: Array, linear: Array, direction: Array, change: Array) -> Pass:
        return Pass([keep * psi - move * direction, keep * linear - move * change])

    swept = hamiltonian.basis.map(formula, point.psi, point.linear, line.direction, line.linear)
    return swept.fields[0], swept.fields[1]
