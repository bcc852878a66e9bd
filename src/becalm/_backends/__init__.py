"""Everything that knows an array library by name.

`host` is the namespace for small tables (coordinates, wavenumbers, stencils), which are built in
double precision on the CPU and then moved to the backend.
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
)

__all__ = [
    "Array",
    "Backend",
    "Pass",
    "Transform",
    "abs2",
    "host",
    "is_complex",
    "overlap",
    "parts",
    "positive",
]
