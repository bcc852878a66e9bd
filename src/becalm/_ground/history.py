"""What a solve records at each iteration."""

from dataclasses import dataclass, fields
from typing import Self

from becalm._backends import Array, host


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """NumPy arrays with an entry for each iteration, which is NaN where nothing was measured.

    Attributes:
        energy: The true energy. SLP samples it at steps 1, 2, 4, 8, … and last of each τ.
        relaxed_energy: SLP's own energy.
        tau: SLP's τ.
        step_size: ‖Δψ‖∞/τ in SLP, and ‖Δψ‖₂ otherwise.
        residual: ‖Hψ − μψ‖₂, wherever the true energy is known.
        points: The size of the grid, or of the part of it, that the iteration ran on.
    """

    energy: Array
    relaxed_energy: Array
    tau: Array
    step_size: Array
    residual: Array
    points: Array

    @classmethod
    def _of(cls, table: Array) -> Self:
        """From a row for each iteration, with a column for each of `COLUMNS`."""
        *measured, points = table.T.copy()
        columns = [*measured, points.astype(int)]
        return cls(*columns)

    def _table(self) -> Array:
        return host.stack([getattr(self, name) for name in COLUMNS], axis=1)

    @property
    def iteration(self) -> Array:
        """1, 2, 3, …"""
        return host.arange(1, len(self) + 1)

    def __len__(self) -> int:
        return len(self.energy)

    def __repr__(self) -> str:
        return f"History({len(self)} iterations of {', '.join(COLUMNS)})"


COLUMNS = tuple(field.name for field in fields(History))
