"""Everything that knows an array library by name.

`host` is the namespace for small tables (coordinates, wavenumbers, stencils), and for the numbers
that steer each item of a batch. Both are in double precision, on the CPU.
"""

import numpy as host

from becalm._backends.base import Backend
from becalm._backends.fft.transform import Transform
from becalm._backends.kernels.pointwise import (
    Array,
    Pass,
    abs2,
    is_complex,
    overlap,
    parts,
    positive,
    tiny,
)
from becalm._backends.space import Space

__all__ = [
    "Array",
    "Backend",
    "Pass",
    "Space",
    "Transform",
    "abs2",
    "host",
    "is_complex",
    "overlap",
    "parts",
    "positive",
    "tiny",
]
