"""The code in the README, the manual and examples/ runs. So do the rest, in libraries/."""

import json
import re
import shlex

import pytest
from helpers import ROOT, code_blocks, run_python
from test_cli import run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_ELSEWHERE = ("pytorch.md", "clusters.md")


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if code_blocks(p, "python") and p.name not in RUN_ELSEWHERE],
    ids=lambda p: p.name,
)
def test_python_in_the_pages(page, tmp_path):
    strict = "import warnings\nwarnings.simplefilter('error', UserWarning)\n"
    assert run_python(strict + "\n".join(code_blocks(page, "python")), cwd=tmp_path)


@pytest.mark.parametrize(
    "text", [text for page in PAGES for text in code_blocks(page, "toml")], ids=lambda t: t[-20:]
)
def test_problem_files_in_the_pages(text, tmp_path):
    (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
    assert run("sweep" if "[sweep]" in text else "solve", tmp_path / "problem.toml").exit_code == 0


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda p: p.name)
def test_examples(path, tmp_path):
    verb, output = (
        ("sweep", tmp_path) if "sweep" in path.name else ("solve", tmp_path / "result.nc")
    )
    done = run(verb, path, "--json", "-o", output, "--plot", tmp_path / "picture.png")
    assert (done.exit_code, json.loads(done.stdout)["warnings"]) == (0, [])


def test_the_readmes_commands_are_the_ones_that_are_tested():
    solving, testing = (block.strip() for block in code_blocks(ROOT / "README.md", "sh")[:2])
    assert testing in (ROOT / ".ci" / "run").read_text()
    arguments = shlex.split(re.search(r"becalm (solve .*)", solving)[1])
    assert (ROOT / arguments[1]).is_file()
