"""Each page is whole as plain Markdown, and what is generated in it is up to date."""

import inspect
import re
from collections import Counter
from urllib.parse import unquote

import pytest

import becalm
from benchmarks.__main__ import run_each
from manual import DOCS, ROOT, api, figures, pages
from manual.figures import Result, Run

REMEDY = "run `python -m manual`"
each_page = pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)


def read(page):
    return page.read_text(encoding="utf-8")


def without_code_blocks(page):
    return re.sub(r"^ *```.*?^ *```", "", read(page), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them. The strict build checks those of the site."""
    found, seen = set(), Counter()
    for title in re.findall(r"^#+ (.*)", without_code_blocks(page), re.M):
        shown = re.sub(r"\]\(.*?\)|<.*?>", "", title)
        slug = re.sub(r"[^\w\- ]", "", shown.lower()).replace(" ", "-")
        found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
        seen[slug] += 1
    return found


def broken_links(page):
    text = re.sub(r"`[^`]*`", "", without_code_blocks(page))
    patterns = (r"\]\(([^)\s]+)", r"^\[[^\]]+\]: +(\S+)", r"(?:src|href)=\"([^\"]+)")
    broken = []
    for link in (link for pattern in patterns for link in re.findall(pattern, text, re.M)):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@each_page
def test_no_line_waits_for_the_site_to_fill_it_in(page):
    assert not re.findall(r"^\s*(?:--8<--|:::).*", read(page), re.M)


@each_page
def test_links_and_pictures_lead_somewhere(page):
    assert not broken_links(page)


def test_broken_links_are_found(tmp_path):
    (tmp_path / "b.md").write_text("# What `τ` costs, now\n```sh\n# comment\n```\n", "utf-8")
    (tmp_path / "a.md").write_text(
        "# Top\n[1](b.md#what-τ-costs-now) [2](#top) [3](https://example.org) `f[0](x)`\n"
        "[4](b.md#comment) [5](#bottom) ![6](none.png) [7](c.md)",
        "utf-8",
    )
    assert broken_links(tmp_path / "a.md") == ["b.md#comment", "#bottom", "none.png", "c.md"]


@each_page
def test_tables_are_the_stored_results(page):
    assert read(page) == figures.filled(read(page), figures.figures()), REMEDY


def test_each_result_stands_once():
    placed = [name for page in DOCS.glob("*.md") for name in figures.PLACE.findall(read(page))]
    tables = sorted(name for name in placed if name != "headline")
    assert tables == sorted(figures.figures().keys() - {"headline"})
    assert "headline" in figures.PLACE.findall(read(ROOT / "README.md"))


def test_only_what_is_between_markers_is_replaced():
    page = "a\n<!-- figure: x -->\n{}<!-- end figure -->\nb\n"
    assert figures.filled(page.format("old\n"), {"x": "new\n"}) == page.format("\nnew\n\n")
    with pytest.raises(ValueError, match="no figure 'x'"):
        figures.filled(page.format(""), {"y": ""})
    with pytest.raises(ValueError, match="end figure"):
        figures.filled("<!-- figure: x -->\nprose\n" + page.format(""), {"x": ""})


def test_a_result_from_another_run_is_named():
    usual = Result(Run("on Monday", "a laptop"), "")
    results = {"a": usual, "b": usual, "c": Result(Run("on Friday", "a server"), "")}
    assert figures.provenance(results).splitlines() == [
        "Measured on Monday, on a laptop.",
        "Measured separately, on Friday, on a server: `c`.",
    ]


@pytest.mark.slow
def test_a_failed_benchmark_does_not_stop_the_next(capfd):
    arguments = ["--within", "now", "here", "--cases", "ideal"]
    assert run_each(["cylinders", "accuracy"], arguments) == ["cylinders"]
    printed = capfd.readouterr()
    assert "no case 'ideal'" in printed.err
    assert "| 1D | 7 | 0 | 7 |" in printed.out


def test_the_api_page_is_not_stale():
    assert read(api.PAGE) == api.page(), REMEDY


@pytest.mark.parametrize("name", [name for name in becalm.__all__ if name != "__version__"])
def test_the_api_page_agrees_with_what_python_sees(name):
    public = getattr(becalm, name)
    entry = read(api.PAGE).partition(f"\n### `{name}`\n")[2].partition("\n##")[0]
    assert public.__doc__.splitlines()[0] in entry
    if call := re.match(rf"\n```text\n{name}\((.*?)\)(?:\s+->\s.*?)?\n```", entry, re.S):
        shown = inspect.signature(eval(f"lambda {' '.join(call[1].split())}: None"))
        assert described(shown) == described(inspect.signature(public))
    else:
        assert inspect.isclass(public)


def described(signature):
    return [(p.name, p.kind, p.default) for p in signature.parameters.values()]
