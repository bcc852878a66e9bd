"""A first guess at the shape of the cloud, from the trap and the interactions alone."""

from becalm._backends import Array, Pass, positive
from becalm._operators.hamiltonian import Hamiltonian


def trapped_cloud(hamiltonian: Hamiltonian) -> Array:
    """A profile that falls as the trap rises, as wide as pressure and kinetic energy make it."""
    space, interactions = hamiltonian.space, hamiltonian.interactions
    backend, dimensions = space.backend, space.grid.ndim
    trap = hamiltonian.effective_trap()
    rows = [trap[n : n + 1, :] for n in range(trap.shape[0])]
    heights = [row + space.largest(lambda v: -v, row) for row in rows]
    height = heights[0] if len(heights) == 1 else space.xp.concat(heights)
    shares = space.column([1 / space.components] * space.components)
    depth = backend.asarray([[1.0]])  # how far up the trap the gas reaches
    for _ in range(6):

        def weight(height: Array, depth: Array = depth) -> Pass:
            return Pass(dots=[(_profile(height / depth) ** 2, None)])

        volume = space.map(weight, height).sums[0][:, None]
        pressure = positive(interactions.potential(shares / volume))
        # In a harmonic trap the wanted depth falls as 1/depth, so this mean settles at once.
        depth = (depth * (pressure + 2 * volume ** (-2 / dimensions))) ** 0.5
    psi = space.field(lambda height: _profile(height / depth), height)
    return hamiltonian.sphere.normalise(psi)


def _profile(height: Array) -> Array:
    """Much as Thomas–Fermi near 0, with a tail that reaches every well. The cap averts overflow."""
    height = height / (1 + 1e-3 * height)
    square = height * height
    return 1 / (1 + 0.5 * height + square * square)
