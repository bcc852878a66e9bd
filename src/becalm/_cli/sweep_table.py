"""The observables of a sweep, as a CSV file and a picture."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from becalm._files.paths import replacing


@dataclass
class Row:
    point: dict[str, Any]
    file: str = ""
    facts: dict[str, Any] = field(default_factory=dict)
    remark: str = "not run yet"
    met_bug: bool = False

    def take(self, facts: dict[str, Any], warnings: Sequence[Warning]) -> None:
        self.facts = facts
        self.remark = " ".join(f"{type(warning).__name__}: {warning}" for warning in warnings)

    def cells(self) -> dict[str, Any]:
        cells = {
            k: json.dumps(v) if isinstance(v, list | dict) else v for k, v in self.point.items()
        }
        for name, value in self.facts.items():
            if isinstance(value, dict):
                cells |= {f"energy_{part}": energy for part, energy in value.items()}
            elif name == "minima":
                cells[name] = len(value)
            elif name == "box":
                for axis, (lo, hi) in zip("xyz", value, strict=False):
                    cells |= {f"box_{axis}_lo": lo, f"box_{axis}_hi": hi}
            elif isinstance(value, list):
                labels = "xyz" if name.startswith(("rms", "shape")) else range(len(value))
                cells |= {
                    f"{name}_{label}": entry for label, entry in zip(labels, value, strict=False)
                }
            else:
                cells.setdefault(name, value)
        return cells


def write_table(path: Path, rows: Sequence[Row]) -> None:
    cells = [row.cells() for row in rows]
    names = dict.fromkeys([*rows[0].point, "energy", "converged", *(k for c in cells for k in c)])
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow([*names, "file", "remark"])
        for row, known in zip(rows, cells, strict=True):
            values = [
                *(known.get(name, "") for name in names),
                row.file * bool(row.facts),
                row.remark,
            ]
            writer.writerow(map(_inert, values))


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    risky = isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    )
    return f"'{value}" if risky else value


def draw_table(path: Path, rows: Sequence[Row]) -> None:
    """Observables against the longest parameter, with a line for each setting of the others."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    table, swept = [row.cells() for row in rows], list(rows[0].point)
    across = max(swept, key=lambda name: len({cells[name] for cells in table}))
    solved = [cells for cells in table if "energy" in cells]
    lines: dict[str, list[dict[str, Any]]] = {}
    for cells in solved:
        lines.setdefault(", ".join(f"{k} = {cells[k]}" for k in swept if k != across), []).append(
            cells
        )
    turning = any(cells["vortices"] for cells in solved)
    choices = [
        ("energy_hz", "energy"),
        ("mu_hz", "mu", "mu_0"),
        ("vortices",) if turning else ("rms_um_x", "rms_x"),
    ]
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for axes, names in zip(figure.subplots(1, 3), choices, strict=True):
        name = next((name for name in names if all(name in cells for cells in solved)), "energy")
        for label, line in lines.items():
            if not any(isinstance(cells[across], str) for cells in line):
                line.sort(key=lambda cells: cells[across])
            x = [_literal(cells[across]) for cells in line]
            axes.plot(x, [cells[name] for cells in line], "o-", ms=4, label=_literal(label))
        axes.set(xlabel=across, ylabel=name)
        if name == "vortices":
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if 1 < len(lines) <= 12:
        figure.axes[0].legend(fontsize=8)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def _literal(value: Any) -> Any:
    """matplotlib would typeset what stands between dollar signs."""
    return value.replace("$", r"\$") if isinstance(value, str) else value
