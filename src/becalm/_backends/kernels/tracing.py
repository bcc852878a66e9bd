"""Record what a pointwise formula does, by running it on symbols.

Arrays and numbers become arguments, so one record serves every grid, batch and value of β or τ.
A formula that does more than can be recorded raises an exception, and is then left to its library.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from becalm._backends.kernels.pointwise import Array, PointwiseFormula

_ANALYTIC = "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"
_REAL = "expm1 log1p log2 log10 asin acos atan asinh floor ceil sign atan2 maximum minimum"
FUNCTIONS = *_ANALYTIC, *_REAL.split()
_TAKE_COMPLEX = {*_ANALYTIC, *"+-*/", "negative", "abs", "real", "imag", "conj", "where"}
_WHOLE = range(1, 101)  # the powers of a complex number that are products, as in NumPy


class Kind(IntEnum):
    TRUTH, REAL, COMPLEX = range(3)


class Stage(IntEnum):
    """When a value can be worked out: before the loop over an item's points, in it, or after it."""

    BEFORE, LOOP, AFTER = range(3)


class Value(NamedTuple):
    """An operation on earlier values. An argument has no operands."""

    operation: str
    operands: tuple[int, ...]
    components: int
    kind: Kind
    stage: Stage


class Axis(NamedTuple):
    """A coordinate as a flat field: each of its values stands for `repeats` points in a row."""

    values: Array  # of shape (1, 1, n)
    repeats: int
    points: int


class Program(NamedTuple):
    values: tuple[Value, ...]
    results: tuple[int, ...]


class Trace(NamedTuple):
    program: Program
    arguments: list[Any]  # an array or a float for each value with no operands
    fields: int  # how many of the results are the pass's fields
    maxima: int  # and how many are its maxima, which come last
    batch: int
    points: int


class _Tape:
    def __init__(self, like: Array) -> None:
        like = like.values if type(like) is Axis else like
        self.array_type, real = type(like), like.dtype.char.lower()
        if real not in "fd":
            raise TypeError("only floating-point arrays can be traced")
        self.dtypes = np.dtype(bool), np.dtype(real), np.dtype(real.upper())
        self.values: list[Value] = []
        self.arguments: list[Any] = []
        self.batch = self.points = 1

    def add(
        self, operation: str, operands: tuple[int, ...], components: int, kind: Kind, stage: Stage
    ) -> "Symbol":
        self.values.append(value := Value(operation, operands, components, kind, stage))
        return Symbol(self, len(self.values) - 1, value)

    def lift(self, value: Any) -> "Symbol":
        if type(value) is Symbol:
            return value
        if isinstance(value, np.ndarray | np.generic) and not value.ndim:
            value = value.item()
        if isinstance(value, float | int):
            self.arguments.append(float(value))
            return self.add("number", (), 1, Kind.REAL, Stage.BEFORE)
        if isinstance(value, complex):
            return self.apply("complex", value.real, value.imag, kind=Kind.COMPLEX)
        if type(value) is Axis:
            self.points = _broadcast(self.points, value.points)
            length = self._argument(value.values).shape[2]
            table = self.add("matrix", (), 1, Kind.REAL, Stage.BEFORE)
            operands = table.place, self.lift(value.repeats).place, self.lift(length).place
            return self.add("axis", operands, 1, Kind.REAL, Stage.LOOP)
        value = self._argument(value)
        if value.shape[2] == 1:
            return self.add("array", (), value.shape[1], self._kind(value), Stage.BEFORE)
        self.points = _broadcast(self.points, value.shape[2])
        return self.add("array", (), value.shape[1], self._kind(value), Stage.LOOP)

    def _argument(self, array: Any) -> Array:
        if type(array) is not self.array_type or array.ndim > 3:
            raise TypeError(f"a {type(array).__name__} cannot be traced")
        if array.ndim < 3:
            array = array.reshape((1,) * (3 - array.ndim) + array.shape)
        self.batch = _broadcast(self.batch, array.shape[0])
        self.arguments.append(array)
        return array

    def _kind(self, array: Array) -> Kind:
        return Kind(self.dtypes.index(array.dtype, Kind.REAL))

    def apply(self, operation: str, *operands: Any, kind: Kind | None = None) -> "Symbol":
        """An operation on each component. With no `kind`, it is that of the widest operand."""
        places, components, widest, stage = [], 1, Kind.TRUTH, Stage.BEFORE
        for operand in operands:
            symbol = operand if type(operand) is Symbol else self.lift(operand)
            places.append(symbol.place)
            _, _, count, its_kind, its_stage = symbol.value
            if count > 1:
                components = _broadcast(components, count)
            if its_stage and its_stage != stage:
                if stage:
                    raise TypeError("a sum cannot be used in the pass that yields it")
                stage = its_stage
            widest = its_kind if its_kind > widest else widest
        of_truths = widest == Kind.TRUTH and kind != Kind.TRUTH
        if of_truths or (widest == Kind.COMPLEX and operation not in _TAKE_COMPLEX):
            raise TypeError(f"{operation} cannot be traced for values of this type")
        return self.add(
            operation, tuple(places), components, widest if kind is None else kind, stage
        )

    def multiply(self, matrix: Array, symbol: "Symbol") -> "Symbol":
        """A real matrix for each item, times the components."""
        matrix, (_, _, components, kind, stage) = self._argument(matrix), symbol.value
        if self._kind(matrix) != Kind.REAL or matrix.shape[2] != components or not kind:
            raise TypeError("this matrix product cannot be traced")
        first = self.add("matrix", (), matrix.shape[1], Kind.REAL, Stage.BEFORE)
        return self.add("@", (first.place, symbol.place), matrix.shape[1], kind, stage)

    def reduce(self, operation: str, value: Any) -> "Symbol":
        """Over the points, and for "max" over the components too."""
        symbol = self.lift(value)
        if symbol.value.kind != Kind.REAL or symbol.value.stage != Stage.LOOP:
            raise TypeError("only a real field can be reduced")
        components = symbol.value.components if operation == "sum" else 1
        return self.add(operation, (symbol.place,), components, Kind.REAL, Stage.AFTER)


def _broadcast(length: int, other: int) -> int:
    if length != other and min(length, other) != 1:
        raise TypeError("these shapes do not broadcast")
    return max(length, other)


def _operator(sign: str, kind: Kind | None = None) -> Callable[..., "Symbol"]:
    return lambda self, *other: self.tape.apply(sign, self, *other, kind=kind)


def _reflected(sign: str) -> Callable[..., "Symbol"]:
    return lambda self, other: self.tape.apply(sign, other, self)


class Symbol:
    """Stands for an array of shape (batch, components, points)."""

    __slots__ = "place", "tape", "value"

    def __init__(self, tape: _Tape, place: int, value: Value) -> None:
        self.tape, self.place, self.value = tape, place, value

    __add__, __radd__ = _operator("+"), _reflected("+")
    __sub__, __rsub__ = _operator("-"), _reflected("-")
    __mul__, __rmul__ = _operator("*"), _reflected("*")
    __truediv__, __rtruediv__ = _operator("/"), _reflected("/")
    __lt__, __le__ = _operator("<", Kind.TRUTH), _operator("<=", Kind.TRUTH)
    __gt__, __ge__ = _operator(">", Kind.TRUTH), _operator(">=", Kind.TRUTH)
    __eq__: Any = _operator("==", Kind.TRUTH)
    __ne__: Any = _operator("!=", Kind.TRUTH)
    __neg__, __abs__, __rpow__ = (
        _operator("negative"),
        _operator("abs", Kind.REAL),
        _reflected("pow"),
    )

    __and__, __or__ = _operator("&&", Kind.TRUTH), _operator("||", Kind.TRUTH)

    def __pow__(self, power: Any) -> "Symbol":
        if isinstance(power, float | int) and power in (2, 0.5, -0.5):
            root = "sqrt" if power > 0 else "rsqrt"
            return self * self if power == 2 else self.tape.apply(root, self)
        if self.value.kind == Kind.COMPLEX and isinstance(power, float | int) and power in _WHOLE:
            return math.prod([self] * (int(power) - 1), start=self)
        return self.tape.apply("pow", self, power)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        """NumPy's functions work on symbols. CuPy's operators come here too."""
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            return NotImplemented
        return _UFUNCS[ufunc.__name__](*operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return SYMBOLS.where(*operands) if function is np.where else NotImplemented

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a symbol has no values")

    def __rmatmul__(self, matrix: Array) -> "Symbol":
        return self.tape.multiply(matrix, self)

    def __bool__(self) -> bool:
        raise TypeError("a formula that branches cannot be traced")

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return SYMBOLS

    @property
    def dtype(self) -> Any:
        return self.tape.dtypes[self.value.kind]

    @property
    def shape(self) -> tuple[None, int, None]:
        """What is not fixed by the record is unknown, as the array API allows."""
        return None, self.value.components, None

    @property
    def real(self) -> "Symbol":
        return self._part("real", Kind.REAL)

    @property
    def imag(self) -> "Symbol":
        return self._part("imag", Kind.REAL) if self.value.kind == Kind.COMPLEX else 0 * self

    def conj(self) -> "Symbol":
        return self._part("conj", Kind.COMPLEX)

    def _part(self, name: str, kind: Kind) -> "Symbol":
        return self.tape.apply(name, self, kind=kind) if self.value.kind == Kind.COMPLEX else self


def _function(name: str, kind: Kind | None = None) -> Callable[..., Symbol]:
    def call(*operands: Any) -> Symbol:
        tape = next(operand.tape for operand in operands if type(operand) is Symbol)
        return tape.apply(name, *operands, kind=kind)

    return call


def _where(condition: Any, chosen: Any, otherwise: Any) -> Symbol:
    tape = next(each.tape for each in (condition, chosen, otherwise) if type(each) is Symbol)
    options = tape.lift(chosen), tape.lift(otherwise)
    kind = max(option.value.kind for option in options)
    return tape.apply("where", tape.lift(condition) != 0, *options, kind=kind)


def _total(symbol: Symbol, axis: int, keepdims: bool) -> Symbol:
    _, _, _, kind, stage = symbol.value
    if (axis, keepdims) != (1, True) or not kind:
        raise TypeError("only a sum over the components can be traced")
    return symbol.tape.add("total", (symbol.place,), 1, kind, stage)


SYMBOLS: Any = ModuleType("symbols", "The part of the array API that works on symbols.")
vars(SYMBOLS).update(
    {name: _function(name) for name in FUNCTIONS},
    where=_where,
    abs=abs,
    pow=pow,
    square=lambda symbol: symbol * symbol,
    sum=_total,
)

_ARITHMETIC = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "negative": "negative"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_TESTS = {"equal": "==", "not_equal": "!=", "bitwise_and": "&&", "bitwise_or": "||"}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(SYMBOLS, name) for name in (*FUNCTIONS, "square")},
    **{f"arc{name[1:]}": _function(name) for name in ("asin", "acos", "atan", "atan2", "asinh")},
    **{name: _function(sign) for name, sign in _ARITHMETIC.items()},
    **{name: _function(sign, Kind.TRUTH) for name, sign in (_COMPARISONS | _TESTS).items()},
    "absolute": abs,
    "positive": lambda symbol: symbol,
    "isinf": lambda symbol: abs(symbol) == math.inf,
    "heaviside": lambda symbol, middle: _where(symbol == 0, middle, 0.5 + 0.5 * np.sign(symbol)),
    "power": lambda a, b: a**b if type(a) is Symbol else b.__rpow__(a),
    "matmul": lambda matrix, symbol: symbol.__rmatmul__(matrix),
}


def trace(formula: PointwiseFormula, fields: Sequence[Array], weight: float = 1.0) -> Trace:
    """Its results are the fields of the pass, and then its numbers."""
    tape = _Tape(fields[0])
    wanted = formula(*map(tape.lift, fields))
    factor = tape.lift(weight) if wanted.dots else None
    sums = [factor * tape.reduce("sum", _summand(tape, a, b)) for a, b in wanted.dots]
    maxima = [tape.reduce("max", values) for values in wanted.maxima]
    if wanted.then:
        sums, maxima = list(wanted.then(*sums, *maxima)), []
    results = [tape.lift(result) for result in (*wanted.fields, *sums, *maxima)]
    if not all(result.value.kind for result in results):
        raise TypeError("a traced formula cannot yield truth values")
    program = Program(tuple(tape.values), tuple(result.place for result in results))
    return Trace(program, tape.arguments, len(wanted.fields), len(maxima), tape.batch, tape.points)


def _summand(tape: _Tape, a: Any, b: Any) -> Symbol:
    a = tape.lift(a)
    product: Symbol = a if b is None else (a.conj() * b).real
    return product
