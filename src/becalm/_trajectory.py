"""What `evolve` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from becalm._backends import Array
from becalm._basis.basis import Basis
from becalm._dynamics.options import Options
from becalm._problem import Problem

SERIES = ("energy", "norm", "populations", "centre", "rms", "angular_momentum")


class Source(NamedTuple):
    """What files need beyond what users see. The fields are those at t = 0, with no graph."""

    basis: Basis
    potential: Array  # as a batch of one
    fields: dict[str, Array]
    options: Options


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The motion of a state, in the user's array library and on the user's device.

    Each array but `psi` has a leading axis of time. A run that was stopped has only the times that
    it reached.

    Attributes:
        times: The times that were reported.
        psi: The state at the last of them, complex and in the grid's shape. A mixture has a leading
            axis of components. Under MPI it is this rank's slab.
        frames: The state at each time, with `keep=True`; and otherwise None.
        energy: The energy, with the fields of that time.
        norm: ∫|ψ|².
        populations: The norm of each component.
        centre: The centre of the density, along x, y and z.
        rms: The root-mean-square width of the cloud about its centre, along x, y and z.
        angular_momentum: ⟨Lz⟩.
        error: An estimate of the L² error that the steps leave in `psi`; NaN for a given `dt`.
        steps: The number of steps that led to `psi`.
        warnings: The warnings that were issued.
        problem: What was evolved, with its own copy of any arrays.
    """

    times: Array
    psi: Array
    frames: Array | None
    energy: Array
    norm: Array
    populations: Array
    centre: Array
    rms: Array
    angular_momentum: Array
    error: float
    steps: int
    warnings: tuple[Warning, ...]
    problem: Problem
    _origin: Source

    def __repr__(self) -> str:
        to_host = self._origin.basis.backend.to_host
        times, doubts = to_host(self.times), ", ".join(type(w).__name__ for w in self.warnings)
        return (
            f"Trajectory({len(times)} time{'s' * (len(times) != 1)} up to {times[-1]:g}, "
            f"steps={self.steps}, error={self.error:.1e}, shape={self.problem.grid.shape}"
            f"{f', warnings=[{doubts}]' if doubts else ''})"
        )
