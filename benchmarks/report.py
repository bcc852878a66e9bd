"""Where benchmarks put their tables and pictures, which the manual includes."""

import os
import platform
import time
from pathlib import Path

import becalm

DOCS = Path(__file__).parent.parent / "docs"


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    threads = becalm.get_backend().threads
    return f"{processor}, {threads} of {os.cpu_count()} cores, Python {platform.python_version()}"


def publish(name, text, write):
    """Print a table. With `write`, also replace the manual's copy."""
    print(text, flush=True)
    if write:
        (DOCS / "figures" / f"{name}.md").write_text(text, encoding="utf-8")


def publish_timings(name, text, write):
    publish(name, f"{text}\nMeasured on {hardware()}.\n", write)


def publish_picture(name, figure, write):
    path = (DOCS / "images" if write else Path()) / f"{name}.png"
    figure.savefig(path, dpi=90)
    print(f"wrote {path}", flush=True)


def add_write_option(parser):
    parser.add_argument("--write", action="store_true", help="replace the manual's figures")
