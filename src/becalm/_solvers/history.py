"""What a solve records at each iteration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

from becalm._backends import Array, host


class Record(NamedTuple):
    energy: float = math.nan
    relaxed_energy: float = math.nan
    tau: float = math.nan
    step_size: float = math.nan
    residual: float = math.nan
    points: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """NumPy arrays with an entry for each iteration, which is NaN where nothing was measured.

    Attributes:
        energy: The true energy. SLP samples it at steps 1, 2, 4, 8, … and last of each τ.
        relaxed_energy: SLP's own energy.
        tau: SLP's τ.
        step_size: ‖Δψ‖∞/τ in SLP, and ‖Δψ‖₂ otherwise.
        residual: ‖Hψ − μψ‖₂, wherever the true energy is known.
        points: The size of the grid that the iteration ran on.
    """

    energy: Array
    relaxed_energy: Array
    tau: Array
    step_size: Array
    residual: Array
    points: Array

    @classmethod
    def _of(cls, records: Sequence[Record]) -> Self:
        *measured, points = host.array(records, dtype=float).reshape(-1, len(Record._fields)).T
        columns = [*measured, points.astype(int)]
        return cls(*columns)

    def _records(self) -> list[Record]:
        columns = [getattr(self, field.name).tolist() for field in fields(self)]
        return [Record(*row) for row in zip(*columns, strict=True)]

    @property
    def iteration(self) -> Array:
        """1, 2, 3, …"""
        return host.arange(1, len(self) + 1)

    def __len__(self) -> int:
        return len(self.energy)

    def __repr__(self) -> str:
        return f"History({len(self)} iterations of {', '.join(Record._fields)})"
