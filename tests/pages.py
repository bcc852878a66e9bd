"""The Python in the manual's pages, and the check that it prints what the page shows.

A page shows the output of each `print` as a comment: at the end of that statement, or on the lines
right below it. Words must agree but for spaces, whole numbers exactly, and other numbers to the
digits shown. `<1e-6` stands for any number of a smaller size, such as a residual.
"""

import ast
import contextlib
import io
import re
import tokenize
import warnings
from decimal import Decimal
from itertools import takewhile, zip_longest

from helpers import ROOT, code_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"


def scripts():
    """The blocks of a page go on from each other, but those of the gallery each stand alone."""
    for page in PAGES:
        blocks = code_blocks(page, "python")
        if page.name == "gallery.md":
            yield from ((re.search(r'"(\w+)\.png"', block)[1], [block]) for block in blocks)
        elif blocks:
            yield page.name, blocks


def needs_torch(block):
    return "import torch" in block


def shown_output(block):
    tokens = tokenize.generate_tokens(io.StringIO(block).readline)
    comments = {t.start[0]: t.string[1:] for t in tokens if t.type == tokenize.COMMENT}
    lines, shown = block.splitlines(), []
    calls = (node for node in ast.walk(ast.parse(block)) if isinstance(node, ast.Call))
    for end in sorted(call.end_lineno for call in calls if ast.unparse(call.func) == "print"):
        below = takewhile(lambda line: line.lstrip().startswith("#"), lines[end:])
        shown += [comments.get(end, ""), *(line.lstrip()[1:] for line in below)]
    return "\n".join(shown)


def agrees(shown, printed):
    if not (re.fullmatch(f"<?{NUMBER}", shown) and re.fullmatch(NUMBER, printed)):
        return shown == printed
    if shown.startswith("<"):
        return abs(Decimal(printed)) < Decimal(shown[1:])
    whole = re.fullmatch(r"[-+]?\d+\.?", shown)
    last_place = 0 if whole else Decimal(10) ** Decimal(shown).as_tuple().exponent
    return 2 * abs(Decimal(shown) - Decimal(printed)) <= last_place


def check_output(block, printed):
    shown = shown_output(block)
    pieces = (re.findall(rf"<?{NUMBER}|\S", text) for text in (shown, printed))
    for ours, theirs in zip_longest(*pieces, fillvalue=""):
        assert agrees(ours, theirs), (
            f"The page has {ours!r} for {theirs!r}. It shows\n{shown}\n"
            f"but the code prints\n{printed}\nA comment after each print must show its output."
        )


def run_blocks(blocks, folder):
    """Any warning is an error. Returns the names that the blocks have defined."""
    from matplotlib import pyplot

    names = {"__name__": "__main__"}
    with contextlib.chdir(folder), warnings.catch_warnings(action="error", category=UserWarning):
        for block in blocks:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(block, names)
            check_output(block, printed.getvalue())
    pyplot.close("all")
    return names
