"""Redraw the manual's pictures, by the scripts that its pages show or name."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.report import DOCS

EXAMPLES, IMAGES = DOCS.parent / "examples", DOCS / "images"


def main():
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments):
            subprocess.run([sys.executable, *arguments], cwd=folder, check=True)

        for page in ("gallery.md", "tutorial.md"):
            text = (DOCS / page).read_text(encoding="utf-8")
            for script in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
                if "savefig" in script:
                    python("-c", script)
        python("-m", "becalm", "solve", EXAMPLES / "mixture.toml", "--plot", "mixture.png")
        python("-m", "becalm", "sweep", EXAMPLES / "rotation_sweep.toml", "-o", ".")
        for name in ("shape_ramp", "shape_trap", "train_network"):
            python(EXAMPLES / f"{name}.py")
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    main()
