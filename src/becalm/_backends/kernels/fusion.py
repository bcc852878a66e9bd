"""Pointwise formulas compiled by Numba into single vectorised loops, and cached on disk."""

import hashlib
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from typing import Any

import numpy as np

from becalm._backends.kernels.blocks import in_blocks
from becalm._backends.kernels.pointwise import Array, Mapped, PointwiseFormula
from becalm._backends.kernels.tracing import trace
from becalm._backends.machine import cache_folder, write_cache

# Below this many points, a whole solve takes less time than Numba takes to start.
_WORTH_STARTING, _WORTH_STARTING_IN_A_LONG_RUN = 2**19, 2**17
_BLOCK = 2**16

# Reordering lets sums be vectorised. The other fast-math flags would hide a NaN.
_PREAMBLE = """\
from math import inf
from numba import njit
from numpy import sqrt

@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
"""


@cache
def numba_installed() -> bool:
    return find_spec("numba") is not None


def fusion_pays(points: int, long_run: bool) -> bool:
    """Never depends on what ran before, so that a solve's round-off can be reproduced."""
    choice = os.environ.get("BECALM_FUSE")
    least = _WORTH_STARTING_IN_A_LONG_RUN if long_run else _WORTH_STARTING
    return choice != "never" and (choice == "always" or points >= least)


@cache
def _compile(source: str) -> Callable[..., tuple[float, ...]] | None:
    text = (_PREAMBLE + source).encode()
    name = f"becalm_loop_{hashlib.sha256(text).hexdigest()[:20]}"
    path = cache_folder() / "loops" / f"{name}.py"  # Numba caches only functions that have a file
    try:
        if not path.exists() or path.read_bytes() != text:
            write_cache(path, text)
        spec: Any = spec_from_file_location(name, path)
        sys.modules[name] = module = module_from_spec(spec)
        spec.loader.exec_module(module)
    except (OSError, ImportError):  # a read-only home, or a Numba too old for this NumPy
        return None
    loop: Callable[..., tuple[float, ...]] = module.loop
    return loop


def fused_map(formula: PointwiseFormula, fields: Sequence[Array], threads: int) -> Mapped | None:
    """The formula's result, or None if it has to be left to NumPy."""
    if not numba_installed() or any(field.shape[:2] != (1, 1) for field in fields):
        return None
    try:
        traced = trace(formula, fields)
    except (TypeError, AttributeError):  # a user's term that calls its array library
        return None
    loop = _compile(traced.source)
    if loop is None:
        return None
    outputs = [np.empty(fields[0].shape, dtype) for dtype in traced.output_dtypes]
    rows = [array[0, 0] for array in (*fields, *outputs)]
    partial = in_blocks(
        lambda span: loop(*(row[span] for row in rows), *traced.numbers),
        rows[0].size,
        _BLOCK,
        threads,
    )
    table, real = np.array(partial), fields[0].real.dtype
    sums = table[:, : traced.sums].sum(axis=0).astype(real)
    maxima = table[:, traced.sums :].max(axis=0).astype(real)
    return Mapped(outputs, list(sums.reshape(-1, 1, 1, 1)), list(maxima.reshape(-1, 1, 1, 1)))
