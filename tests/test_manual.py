"""The code in the README, the manual and examples/ runs, and prints what the pages show.

What needs PyTorch or MPI runs in libraries/.
"""

import json
import re
import shlex
import tomllib
from itertools import takewhile

import pytest
from helpers import ROOT, code_blocks
from pages import PAGES, check_output, needs_torch, run_blocks, scripts
from test_cli import run

from becalm._backends.fft import providers

PLAIN = {
    name: plain
    for name, blocks in scripts()
    if name != "clusters.md" and (plain := list(takewhile(lambda b: not needs_torch(b), blocks)))
}
EXAMPLES = sorted(path.name for path in ROOT.glob("examples/*.toml"))
LONG = ("droplet_array.toml", "dysprosium.toml", "example3.toml", "potassium_rubidium.toml")


def by_cost(names):
    """A plain run takes the pages of the guide, and leaves out the gallery and the examples."""
    for name in names:
        cost = pytest.mark.reference if name in LONG else pytest.mark.slow
        yield pytest.param(name, marks=() if name.endswith(".md") else cost)


@pytest.mark.parametrize("name", list(by_cost(PLAIN)))
def test_python_in_the_pages(name, tmp_path, monkeypatch):
    monkeypatch.setattr(providers, "_USERS", {})  # a page registers an FFT
    run_blocks(PLAIN[name], tmp_path)


@pytest.mark.parametrize(
    ("block", "printed"),
    [
        ("print(e)  # E = 3.142 Hz", "E = 3.14159 Hz"),
        ("print(e)  # [0.700 0.000] 2.4e-3", "[ 0.7 -1.2e-17] 0.00243"),
        ("a = 1  # 5\nprint(\n    e\n)\n# 1 <1e-6\n# 2\n\n# 7", "1 2.0e-07\n2"),
    ],
)
def test_output_may_be_shown_rounded_or_bounded(block, printed):
    check_output(block, printed)


@pytest.mark.parametrize(
    ("comment", "printed"),
    [
        ("", "3.14159"),
        ("# 3.142", "3.14159 2"),
        ("# 3.142 2", "3.14159"),
        ("# 3.141", "3.14159"),
        ("# 3.1400", "3.14159"),
        ("# -3.142", "3.14159"),
        ("# 3", "3.14159"),
        ("# 2e-3", "0.0026"),
        ("# <1e-6", "-2e-06"),
        ("# 0.0", "nan"),
        ("# stable", "unstable"),
    ],
)
def test_output_that_is_missing_or_wrong_fails(comment, printed):
    with pytest.raises(AssertionError, match="The page has"):
        check_output(f"print(e)  {comment}", printed)


def run_problem_file(path, folder):
    tables = tomllib.loads(path.read_text(encoding="utf-8"))
    verb = next((verb for verb in ("sweep", "evolve") if verb in tables), "solve")
    output = folder if verb == "sweep" else folder / "result.nc"
    done = run(verb, path, "--json", "-o", output, "--plot", folder / "picture.png")
    assert (done.exit_code, json.loads(done.stdout)["warnings"]) == (0, [])


@pytest.mark.parametrize(
    "text",
    [pytest.param(text, id=page.name) for page in PAGES for text in code_blocks(page, "toml")],
)
@pytest.mark.slow
def test_problem_files_in_the_pages(text, tmp_path):
    (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
    run_problem_file(tmp_path / "problem.toml", tmp_path)


@pytest.mark.parametrize("name", list(by_cost(EXAMPLES)))
def test_examples(name, tmp_path):
    run_problem_file(ROOT / "examples" / name, tmp_path)


def test_every_picture_is_shown():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [p.name for p in ROOT.glob("docs/images/*") if f"images/{p.name})" not in text] == []


def test_the_readmes_commands_are_the_ones_that_are_tested():
    solving, testing = (block.strip() for block in code_blocks(ROOT / "README.md", "sh")[:2])
    assert testing in (ROOT / ".ci" / "run").read_text()
    arguments = shlex.split(re.search(r"becalm (solve .*)", solving)[1])
    assert (ROOT / arguments[1]).is_file()
