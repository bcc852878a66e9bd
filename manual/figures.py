"""The results that benchmarks store in docs/figures, and their places in the pages."""

import re
from collections import Counter
from typing import NamedTuple

from manual import DOCS, pages

STORE = DOCS / "figures"
HEADLINES = ("speed", "race", "spinors", "dynamics")  # the benchmarks that the README quotes
PLACE = re.compile(
    r"^<!-- figure: (\S+) -->\n(?:(?!<!-- figure: ).*\n)*?<!-- end figure -->$", re.MULTILINE
)
_STORED = re.compile(r"<!-- run: (.*) -->\n<!-- machine: (.*) -->\n\n((?s:.*))")


class Run(NamedTuple):
    when: str
    machine: str


class Result(NamedTuple):
    run: Run
    text: str


def store(name, text, run):
    head = f"<!-- run: {run.when} -->\n<!-- machine: {run.machine} -->\n\n"
    (STORE / f"{name}.md").write_text(f"{head}{text.strip()}\n", encoding="utf-8")


def stored():
    results = {}
    for path in sorted(STORE.glob("*.md")):
        if not (match := _STORED.fullmatch(path.read_text(encoding="utf-8"))):
            raise ValueError(f"{path} names no run; write it with `python -m benchmarks --write`")
        results[path.stem] = Result(Run(match[1], match[2]), match[3])
    return results


def provenance(results):
    """The run that most results are from, and each one that is from another."""
    usual, *others = (run for run, _ in Counter(r.run for r in results.values()).most_common())
    text = f"Measured {usual.when}, on {usual.machine}.\n"
    for run in others:
        names = ", ".join(f"`{name}`" for name, result in results.items() if result.run == run)
        where = "the same machine" if run.machine == usual.machine else run.machine
        text += f"Measured separately, {run.when}, on {where}: {names}.\n"
    return text


def figures():
    """The text for each name that a page may ask for."""
    results = stored()
    texts = {name: result.text for name, result in results.items()}
    headline = "".join(texts.pop(f"headline-{name}", "") for name in HEADLINES)
    return texts | {"headline": headline, "machine": provenance(results)}


def filled(text, figures):
    def place(match):
        if (name := match[1]) not in figures:
            raise ValueError(f"there is no figure {name!r}; there are {', '.join(figures)}")
        return f"<!-- figure: {name} -->\n\n{figures[name]}\n<!-- end figure -->"

    result, count = PLACE.subn(place, text)
    if count != len(re.findall(r"^<!-- figure: ", text, re.MULTILINE)):
        raise ValueError("a figure has no `<!-- end figure -->` on a line of its own")
    return result


def write_figures():
    texts = figures()
    for page in pages():
        old = page.read_text(encoding="utf-8")
        try:
            new = filled(old, texts)
        except ValueError as error:
            raise ValueError(f"{page.name}: {error}") from None
        if new != old:
            page.write_text(new, encoding="utf-8")
