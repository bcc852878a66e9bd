"""Text files in whichever encoding an editor or a spreadsheet chose."""

import codecs
from pathlib import Path

from becalm._errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_file(path: Path, what: str, limit: int | None = None) -> None:
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{what} {str(path)!r} {problem}")
    if limit and (size := path.stat().st_size) > limit:
        raise InputError(
            f"{what} {str(path)!r} is too large: {size / 2**20:,.0f} MiB, where the limit is "
            f"{limit // 2**20:,} MiB. Keep large arrays in a .npy file."
        )


def read_text(path: Path, what: str, limit: int) -> str:
    """The text, with plain line ends and no byte-order mark."""
    require_file(path, what, limit)
    text = _decode(path.read_bytes())
    if text is None or "\0" in text:
        raise InputError(f"{what} {str(path)!r} is not a text file: save it as UTF-8")
    text = text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str | None:
    marked = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)]
    # In UTF-16 with no mark, every other byte of a Latin text is zero.
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    unmarked = ["utf-16-le" if odd > even else "utf-16-be"] if even + odd else []
    # Windows-1252 has × and ², and any other code page can only garble a comment, or be refused.
    for encoding in marked[:1] or unmarked or ["utf-8", "cp1252", "latin-1"]:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
