"""TOML as people write it, with keys checked so that none is ever ignored."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from becalm._errors import InputError, unknown_name
from becalm._files.inputs.text import read_text
from becalm._model.checks import shown

SIZE_LIMIT = 2**20
_TYPOGRAPHY = str.maketrans(
    {
        **dict.fromkeys(
            "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}"
            "\N{DOUBLE LOW-9 QUOTATION MARK}",
            '"',
        ),
        **dict.fromkeys("\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}", "'"),
        **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-"),
        **dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " "),
        **dict.fromkeys("\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"),
    }
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, "the problem file", SIZE_LIMIT)
    # The text as it is comes first, so that a file name with such a sign in it is left alone.
    for attempt in (text, text.translate(_TYPOGRAPHY)):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
    raise InputError(f"{str(path)!r} is not valid TOML: {cause}{_advice(text, cause)}")


def _advice(text: str, cause: str) -> str:
    if not (place := re.search(r"at line (\d+)", cause)):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    if "\\" in line:
        remedy = "Write paths with / or in 'single quotes'."
    else:
        remedy = "Formulas and words go in quotes, and numbers take a decimal point."
    return f". That line is {line[:80]!r}. {remedy}"


def folded(name: str) -> str:
    return re.sub(r"[-\s]", "_", name.strip().lower())


def checked_table(
    table: Any, where: str, known: Iterable[str], required: Iterable[str] = ()
) -> dict[str, Any]:
    """The table with its keys in their proper spelling."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys, got {shown(table)}")
    known, checked = list(known), {}
    for key, value in table.items():
        if (name := folded(key)) not in known:
            raise InputError(f"in {where}: {unknown_name('key', name, known)}")
        if name in checked:
            raise InputError(f"{where} gives {name} twice, in different spellings: keep one")
        checked[name] = value
    if missing := [name for name in required if name not in checked]:
        raise InputError(f"{where} lacks {' and '.join(missing)}")
    return checked
