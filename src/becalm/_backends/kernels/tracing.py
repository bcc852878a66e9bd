"""Turn a pointwise formula into the source of a scalar loop, by running it on symbols.

Only operator signs and generated names reach the source. Numbers become arguments, so one compiled
loop serves every value of β, τ or the step.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from becalm._backends.kernels.pointwise import Array, PointwiseFormula, is_complex


class Loop(NamedTuple):
    """Source of `loop(*fields, *outputs, *numbers)`, which returns its sums, then its maxima."""

    source: str
    numbers: list[Any]
    output_dtypes: list[Any]
    sums: int


class _Tape:
    def __init__(self, real_dtype: Any) -> None:
        self.real_dtype = real_dtype
        self.lines: list[str] = []
        self.numbers: list[Any] = []

    def emit(self, expression: str, dtype: Any) -> "_Symbol":
        name = f"t{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return _Symbol(self, name, dtype)

    def lift(self, value: Any) -> "_Symbol":
        if isinstance(value, _Symbol):
            return value
        if np.size(value) != 1 or np.iscomplexobj(value):
            raise TypeError("only real numbers can enter a fused loop")
        self.numbers.append(self.real_dtype.type(np.ravel(value)[0]))
        return _Symbol(self, f"c{len(self.numbers) - 1}", self.real_dtype)


def _operator(sign: str, reflected: bool = False) -> Callable[["_Symbol", Any], "_Symbol"]:
    def apply(self: "_Symbol", other: Any) -> "_Symbol":
        left, right = self, self.tape.lift(other)
        if reflected:
            left, right = right, left
        dtype = np.promote_types(left.dtype, right.dtype)
        return self.tape.emit(f"{left.name} {sign} {right.name}", dtype)

    return apply


class _Symbol:
    __array_ufunc__ = None  # makes NumPy scalars defer to the reflected operators

    def __init__(self, tape: _Tape, name: str, dtype: Any) -> None:
        self.tape, self.name, self.dtype = tape, name, dtype

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)

    def __pow__(self, power: Any) -> "_Symbol":
        if power == 0.5:
            return self.tape.emit(f"sqrt({self.name})", self.dtype)
        return _operator("**")(self, power)

    def __neg__(self) -> "_Symbol":
        return self.tape.emit(f"-{self.name}", self.dtype)

    def __abs__(self) -> "_Symbol":
        return self.tape.emit(f"abs({self.name})", self.tape.real_dtype)

    def __eq__(self, other: object) -> bool:
        raise TypeError("a comparison cannot enter a fused loop")

    @property
    def real(self) -> "_Symbol":
        return self.tape.emit(f"{self.name}.real", self.tape.real_dtype)

    @property
    def imag(self) -> "_Symbol":
        return self.tape.emit(f"{self.name}.imag", self.tape.real_dtype)


def _summand(a: _Symbol, b: _Symbol | None) -> str:
    if b is None:
        return a.name
    if is_complex(a):
        return f"{a.name}.real * {b.name}.real + {a.name}.imag * {b.name}.imag"
    return f"{a.name} * {b.name}"


def trace(formula: PointwiseFormula, fields: Sequence[Array]) -> Loop:
    """Raises TypeError or AttributeError if the formula is more than arithmetic."""
    tape = _Tape(fields[0].real.dtype)
    wanted = formula(*(tape.emit(f"f{n}[i]", field.dtype) for n, field in enumerate(fields)))
    sums = [f"s{n}" for n in range(len(wanted.dots))]
    maxima = [f"m{n}" for n in range(len(wanted.maxima))]
    body = [
        *tape.lines,
        *(f"o{n}[i] = {field.name}" for n, field in enumerate(wanted.fields)),
        *(f"{s} += {_summand(*pair)}" for s, pair in zip(sums, wanted.dots, strict=True)),
        *(f"{m} = max({m}, {a.name})" for m, a in zip(maxima, wanted.maxima, strict=True)),
    ]
    counts = {"f": len(fields), "o": len(wanted.fields), "c": len(tape.numbers)}
    arguments = [f"{letter}{n}" for letter, count in counts.items() for n in range(count)]
    lines = [
        f"def loop({', '.join(arguments)}):",
        *(f"    {name} = 0.0" for name in sums),
        *(f"    {name} = -inf" for name in maxima),
        "    for i in range(f0.size):",
        *(f"        {line}" for line in body),
        f"    return ({''.join(f'{name}, ' for name in sums + maxima)})",
    ]
    dtypes = [field.dtype for field in wanted.fields]
    return Loop("\n".join(lines) + "\n", tape.numbers, dtypes, len(sums))
