"""The manual's scripts that need PyTorch print what their pages show."""

import pytest
from pages import needs_torch, run_blocks, scripts

SCRIPTS = {name: blocks for name, blocks in scripts() if any(map(needs_torch, blocks))}


@pytest.mark.parametrize("name", SCRIPTS)
def test_python_in_the_pages(name, tmp_path):
    run_blocks(SCRIPTS[name], tmp_path)
