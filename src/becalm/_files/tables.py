"""Tables of numbers as text. Where a table can be read in two ways, the grid's shape decides."""

import math
import re
from pathlib import Path

import numpy as np

from becalm._backends import Array
from becalm._errors import InputError
from becalm._files.text import read_text

SIZE_LIMIT = 512 * 2**20
_MINUS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", '"': None})
_NUMBER = re.compile(r"\(?[-+]?(?:[0-9]|[.,][0-9]|nan\b|inf)[-+0-9.,eEdDijnaf)]*", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|^```.*")  # but not a spreadsheet's #DIV/0!
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+")

Line = tuple[int, str]


def read_table(path: Path, what: str, shape: tuple[int, ...]) -> Array:
    """The rows of the file, which should hold a field of this shape."""
    text = read_text(path, what, SIZE_LIMIT).translate(_MINUS)
    lines = [(n, _COMMENT.sub("", line).strip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip(",; \t") and not line.startswith("%")]
    headings = 0
    while headings < min(len(lines), 10) and _is_heading(lines[headings][1]):
        headings += 1
    try:
        if headings == len(lines):
            raise InputError("it holds no numbers")
        return _parse(lines[headings:], shape)
    except ValueError as error:
        raise InputError(f"{what} {str(path)!r} cannot be read as a table: {error}") from None


def _is_heading(line: str) -> bool:
    """Mostly words. A row of numbers with a slip in it must be reported, not skipped."""
    cells = [cell for cell in re.split(r"[,;\s]+", line) if cell]
    words = sum(not _NUMBER.fullmatch(cell) for cell in cells)
    return 2 * words >= len(cells) and (words > 1 or not _NUMBER.match(cells[0]))


def _parse(lines: list[Line], shape: tuple[int, ...]) -> Array:
    sample = "\n".join(line for _, line in lines)
    if ";" in sample:
        return _numbers(lines, ";")
    if "," not in sample:
        return _numbers(lines, "\t" if "\t" in sample and " " not in sample else None)
    # Commas either part the numbers or are their decimal signs.
    if "." in sample or re.search(r",\s|\s,|,$", sample):
        spaced = re.search(r"[0-9][ \t]+[-+0-9]", sample)
        return _numbers(lines, None if spaced else ",")
    if re.search(r"[ \t]", sample):
        return _numbers(lines, None)
    commas = {line.count(",") for _, line in lines}
    if max(commas) > 1 or len(lines) != math.prod(shape):
        return _numbers(lines, ",")
    if (
        commas == {1}
        and len(set(steps := np.diff(_numbers(lines, ",")[:, 0]))) == 1
        and steps[0] > 0
    ):
        raise InputError(
            f"{lines[0][1]!r} is either x and a value, or one number with a decimal comma. Save "
            "the table with decimal points."
        )
    return _numbers(lines, None)


def _numbers(lines: list[Line], separator: str | None) -> Array:
    rows = [[cell.strip() for cell in line.rstrip(separator).split(separator)] for _, line in lines]
    if separator != "," and any("," in line for _, line in lines):
        _require_decimal_commas(lines, rows)
        rows = [[cell.replace(",", ".") for cell in row] for row in rows]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(row)} numbers, but line {lines[0][0]} has {len(rows[0])}"
            )
    try:
        return np.array(rows, dtype=float)
    except ValueError:
        table = np.array(
            [[_cell(cell, n) for cell in row] for (n, _), row in zip(lines, rows, strict=True)]
        )
    return table if table.imag.any() else table.real


def _require_decimal_commas(lines: list[Line], rows: list[list[str]]) -> None:
    marked = [cell for row in rows for cell in row if "," in cell]
    if any("." in line for _, line in lines) or all(map(_GROUPED.fullmatch, marked)):
        raise InputError(
            f"in {marked[0]!r} the comma could be a decimal sign or could group thousands. Save "
            "the table with decimal points, and without separators of thousands."
        )


def _cell(cell: str, line: int) -> complex:
    """Also complex numbers, and Fortran's exponents."""
    try:
        if re.fullmatch(r"\([^ij]*\)", cell):  # an accountant's minus sign, which complex() drops
            raise InputError(cell)
        return complex(re.sub(r"i(?=\)?$)", "j", re.sub("[dD]", "e", cell)))
    except ValueError:
        what = f"{cell[:40]!r}, which is not a number" if cell else "an empty cell"
        raise InputError(f"line {line} has {what}") from None
