"""What benchmarks share: timing, tables, the peer's import, and the name of the machine."""

import os
import platform
import subprocess
import sys
import time
from datetime import UTC, datetime
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from statistics import median

import psutil

import becalm
from manual import DOCS as DOCS
from manual import ROOT

_LIBRARIES = {"numpy": "NumPy", "scipy": "SciPy", "torch": "PyTorch", "pygpe": "PyGPE"}


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def median_time(function, runs):
    return median(timed(function)[0] for _ in range(runs))


def table(header, rows, note=""):
    """The note is for how many runs the times are of."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    return f"{text}\n{note}\n" if note else text


def gain(ratio):
    return f"{ratio:.0f}×" if ratio >= 9.95 else f"{ratio:.1f}×"


def import_pygpe(system):
    """PyGPE on NumPy. It would take CuPy wherever that is installed, even with no GPU."""
    sys.modules["cupy"] = None
    try:
        return import_module(f"pygpe.{system}")
    finally:
        del sys.modules["cupy"]


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = [f"Python {platform.python_version()}"]
    for package, name in _LIBRARIES.items():
        try:
            versions.append(f"{name} {version(package)}")
        except PackageNotFoundError:
            continue
    return (
        f"{becalm.get_backend().threads} of {os.cpu_count()} cores of "
        f"{names[0] if names else platform.processor()} with "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, under {', '.join(versions)}"
    )


def now():
    """The time, and which becalm this is."""
    text = f"from {datetime.now(UTC):%Y-%m-%d %H:%M} UTC with becalm {becalm.__version__}"
    if not (ROOT / ".git").exists():
        return text
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True)
    return f"{text} ({commit.strip()})"
