"""What writes the generated parts of the manual into its pages. Run `python -m manual`."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"


def pages():
    return [*sorted(ROOT.glob("*.md")), *sorted(DOCS.glob("*.md"))]
