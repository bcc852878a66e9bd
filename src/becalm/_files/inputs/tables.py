"""Tables of numbers as text, perhaps under headings and beside columns of labels.

Where a table can be read in two ways, the grid's shape decides, or the table is refused.
"""

import math
import re
from collections import Counter
from itertools import groupby, takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from becalm._backends import Array
from becalm._errors import InputError
from becalm._files.inputs.text import read_text

SIZE_LIMIT = 512 * 2**20
_SAMPLE = 100  # lines, from which the layout is judged
_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "∞": "inf"})
_REAL = r"(?:(?:[0-9]+(?:[.,][0-9]+)*\.?|[.,][0-9]+)(?:[ed][-+]?[0-9]+)?|inf(?:inity)?)"
_COMPLEX = rf"[-+]?(?:{_REAL}[-+])?{_REAL}[ij]"
_NUMBER = re.compile(rf"[-+]?{_REAL}|{_COMPLEX}|\({_COMPLEX}\)", re.IGNORECASE)
_MISSING = re.compile(r"NA|(?i:#?n/a|n\.a\.|[-+]?nan|null|none|missing)|#[A-Z/0]+[!?]")
_QUOTED = re.compile(r'"(?:[^"\n]|"")*"')
_KEPT_COMMA = "\0"  # stands for a comma within a cell, since no text file holds it
# The first kind are no comments: a spreadsheet's #DIV/0!, an old compiler's 1.#INF, and "site #3".
_COMMENT = re.compile(r"(#N/A|#[A-Z/0]+[!?]|1\.#[A-Z]|(?:[A-Za-z] ?|[,;\t])#[0-9])|#.*|^```.*")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+")
_ANY_SEPARATOR = re.compile(r"[,;\s]+")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def places(self) -> tuple[int, ...]:
        """Where its numbers are."""
        return tuple(place for place, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell))

    def texts(self) -> list[str]:
        return [cell for cell in self.cells if cell and not _NUMBER.fullmatch(cell)]


def read_table(path: Path, what: str, shape: tuple[int, ...]) -> Array:
    """The file's columns of numbers, which should hold a field of this shape."""
    lines = _lines(read_text(path, what, SIZE_LIMIT))
    try:
        separator = _separator(list(lines.values()), shape)
        rows = [_Row(number, _split(line, separator)) for number, line in lines.items()]
        return _numbers(_body(rows, shape, separator), shape)
    except InputError as error:
        raise InputError(f"{what} {str(path)!r} cannot be read as a table: {error}") from None


def _lines(text: str) -> dict[int, str]:
    """Those that hold something, by number, without their quotes and comments."""
    text = _QUOTED.sub(_unquoted, text.translate(_SIGNS)).replace('"', "")
    lines = {
        number: _COMMENT.sub(r"\1", line) if "#" in line or "`" in line else line
        for number, line in enumerate(text.split("\n"), 1)
    }
    return {n: line for n, line in lines.items() if line.strip(",; \t").strip()[:1] not in "%"}


def _unquoted(match: re.Match[str]) -> str:
    """Text in quotes stays one cell, whatever signs are in it."""
    inside = match[0][1:-1].strip()
    text, (start, end) = match.string, match.span()
    beside = text[start - 1 : start] + text[end : end + 1]
    if _NUMBER.fullmatch(inside):
        return inside.replace(",", _KEPT_COMMA) if "," in beside else inside
    if inside.startswith("#") or all(map(_NUMBER.fullmatch, _tokens(inside))):
        return inside
    return re.sub(r"[,;\s#]+", "_", inside)


def _tokens(text: str) -> list[str]:
    return [token for token in _ANY_SEPARATOR.split(text) if token]


def _split(line: str, separator: str | None) -> list[str]:
    if separator:
        return [cell.strip().replace(_KEPT_COMMA, ",") for cell in line.split(separator)]
    if not re.search(r"[^-+0-9.,eE\s]", line):
        return line.split()
    # Words that follow each other are one label.
    runs = groupby(line.split(), lambda c: not (_NUMBER.fullmatch(c) or _MISSING.fullmatch(c)))
    return [cell for words, run in runs for cell in ([" ".join(run)] if words else run)]


def _sample_size(count: int) -> int:
    """So many of the last lines are surely not headings."""
    return min(max(count // 2, 1), _SAMPLE)


def _separator(lines: list[str], shape: tuple[int, ...]) -> str | None:
    """The sign that parts numbers on most lines, since labels may hold any. None means spaces."""
    sample = lines[-_sample_size(len(lines)) :]

    def parts_numbers(line: str, sign: str) -> bool:
        row = _Row(0, _split(line, sign))
        uncut = any(all(map(_NUMBER.fullmatch, _tokens(text))) for text in row.texts())
        return sign in line.strip() and bool(row.places()) and (sign == ";" or not uncut)

    for sign in ";\t,":
        if 2 * sum(parts_numbers(line, sign) for line in sample) >= len(sample):
            if sign == "\t" and _is_padded(lines):
                return None
            return None if sign == "," and _has_decimal_commas(lines, sample, shape) else sign
    return None


def _is_padded(lines: list[str]) -> bool:
    """Whether tabs and spaces only line up the numbers, so that two tabs are no empty cell."""
    body = [line for line in lines if not _is_wordy(_tokens(line))]
    spaced = any(" " in line for line in body)
    last = lines[-_sample_size(len(lines)) :]
    return spaced and not any(_Row(0, line.split()).texts() for line in body[:_SAMPLE] + last)


def _has_decimal_commas(lines: list[str], sample: list[str], shape: tuple[int, ...]) -> bool:
    """Whether commas that could part numbers are their decimal signs."""
    pair = re.compile(r"([-+]?[0-9]+),[0-9]+(?:[eEdD][-+]?[0-9]+)?")
    marked = [word for line in sample for word in line.split() if "," in word]
    if not all(map(pair.fullmatch, marked)):
        return False
    body = [line.strip() for line in lines if not _is_wordy(_tokens(line))]
    if all(len(line.split()) == 1 for line in sample):
        if len(shape) > 1 and len(body) != math.prod(shape):
            return False
        if len(body) < shape[0] / 2 or any("." in line for line in body):
            return False
        firsts = [float(match[1]) for match in map(pair.fullmatch, body) if match]
        steps = set(np.diff(firsts))
        if len(firsts) < len(body) or len(steps) != 1 or min(steps) <= 0:
            return True
    raise InputError(
        f"{marked[0]!r} is either two cells, or one number with a decimal comma. Save the table "
        "with decimal points."
    )


def _is_wordy(cells: list[str]) -> bool:
    words = sum(not _NUMBER.fullmatch(cell) for cell in cells)
    return 2 * words >= len(cells) and (words > 1 or not (cells and _NUMBER.match(cells[0])))


def _body(rows: list[_Row], shape: tuple[int, ...], separator: str | None) -> list[_Row]:
    """The rows beneath the headings. A row with a slip in it must be reported, not skipped."""
    sample = [row for row in rows[-_sample_size(len(rows)) :] if row.places()]
    sample = sample or [row for row in rows if row.places()][-_SAMPLE:]
    if not sample:
        raise InputError("it holds no numbers")
    ((places, _),) = Counter(row.places() for row in sample).most_common(1)
    labelled = any(row.texts() for row in sample)

    def is_heading(row: _Row) -> bool:
        found = [row.cells[place] if place < len(row.cells) else "" for place in places]
        if all(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell) for cell in found):
            if labelled or separator or any(map(_MISSING.fullmatch, found)):
                return False
        elif separator and all(found) and _NUMBER.fullmatch(found[0]):
            return False
        return is_wordy(row)

    def is_wordy(row: _Row) -> bool:
        return bool(row.texts()) and _is_wordy(_tokens(" ".join(row.cells)))

    # A title such as "Run 7" looks like a labelled row, but for the heading beneath it.
    top = enumerate(takewhile(is_wordy, rows[: -_sample_size(len(rows))][:_SAMPLE]), 1)
    headings = max((n for n, row in top if is_heading(row) and not row.places()), default=0)
    headings += len(list(takewhile(is_heading, rows[headings:-1])))
    count, wanted = len(rows) - headings, math.prod(shape[:-1] or shape)
    if count * len(places) == math.prod(shape) or not 0 < wanted - count <= headings:
        return rows[headings:]
    # The grid needs these lines, so they are rows after all.
    for row in rows[-wanted:headings]:
        if not set(places) <= set(row.places()):
            raise InputError(
                f"{_slip(row, next(p for p in places if p not in row.places()))}. If that line is "
                f"a heading, the table has {count} rows, but the grid's shape is {shape}."
            )
    return rows[-wanted:]


def _slip(row: _Row, place: int) -> str:
    """In words, why a row has no number in this place."""
    if place < len(row.cells) and not row.cells[place]:
        return f"line {row.line} has an empty cell in column {place + 1}"
    if place < len(row.cells):
        cell = row.cells[place][:40]
        return f"line {row.line} has {cell!r} in column {place + 1}, which is not a number"
    beside = "".join(f" and the text {text[:40]!r}" for text in row.texts()[:1])
    return f"line {row.line} has {len(row.places())} numbers{beside}, but other lines have more"


def _numbers(rows: list[_Row], shape: tuple[int, ...]) -> Array:
    columns, labels = {}, {}
    for place, cells in enumerate(zip_longest(*(row.cells for row in rows), fillvalue="")):
        if (values := _plain_numbers(cells)) is not None:
            columns[place] = values
        elif any(map(_NUMBER.fullmatch, cells)):
            _refuse_a_number_among_words(rows, place, cells)
            columns[place] = cells
        elif any(cells):
            labels[place] = cells
    unread = {place: cells for place, cells in columns.items() if isinstance(cells, tuple)}
    for row in rows if unread else ():
        for place in unread:
            if place >= len(row.cells) or not _NUMBER.fullmatch(row.cells[place]):
                raise InputError(_slip(row, place))
    if marked := [cell for cells in unread.values() for cell in cells if "," in cell]:
        pointed = any("." in row.cells[place] for row in rows for place in columns)
        if pointed or all(map(_GROUPED.fullmatch, marked)):
            raise InputError(
                f"in {marked[0]!r} the comma could be a decimal sign or could group thousands. "
                "Save the table with decimal points, and without separators of thousands."
            )
    for place in unread:
        columns[place] = [_value(row, place) for row in rows]
    _require_mere_labels(rows, labels, list(columns), shape)
    table = np.array(list(columns.values())).T
    return np.ascontiguousarray(table if table.imag.any() else table.real)


def _plain_numbers(cells: tuple[str, ...]) -> Array | None:
    try:
        values = np.array(cells, dtype=float)
    except ValueError:
        return None
    return None if np.isnan(values).any() else values


def _refuse_a_number_among_words(rows: list[_Row], place: int, cells: tuple[str, ...]) -> None:
    """It may be half of a value that a stray comma or space has cut in two."""
    filled = [(row, cell) for row, cell in zip(rows, cells, strict=True) if cell]
    words = [row for row, cell in filled if not _NUMBER.fullmatch(cell)]
    if 2 * len(words) > len(filled):
        row, number = next(pair for pair in filled if _NUMBER.fullmatch(pair[1]))
        raise InputError(
            f"{_slip(words[0], place)}, but line {row.line} has {number!r} there. A column must "
            "hold only numbers, or only text."
        )


def _require_mere_labels(
    rows: list[_Row], labels: dict[int, tuple[str, ...]], kept: list[int], shape: tuple[int, ...]
) -> None:
    """What was taken for labels could be the values, such as 1.5 nK beside a running index."""
    fits = len(rows) * len(kept) % math.prod(shape) == 0
    if fits and len(kept) > 1 and len(rows) > 1:  # the grid's shape or its x vouches for the rest
        return
    for place, cells in labels.items():
        amid = len(rows) == 1 and (not fits or kept[0] < place < kept[-1])
        for row, cell in zip(rows, cells, strict=True):
            like_a_value = re.match(r"[-+(<>~=$]*[.,]?[0-9]", cell) or _MISSING.fullmatch(cell)
            if cell and (amid or like_a_value):
                raise InputError(_slip(row, place))


def _value(row: _Row, place: int) -> complex:
    """Also decimal commas, complex numbers, and Fortran's exponents."""
    cell = row.cells[place].lower().replace(",", ".").replace("d", "e")
    try:
        return complex(re.sub(r"i(?=\)?$)", "j", cell))
    except ValueError:
        raise InputError(_slip(row, place)) from None
