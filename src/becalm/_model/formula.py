"""Formulas in x, y, z, r and t: parsed into a tree of known functions, and never run as code."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NoReturn

import numpy as np

from becalm._backends import Array
from becalm._errors import InputError, unknown_name
from becalm._model.checks import shown

MAX_LENGTH = 10_000
MAX_DEPTH = 50

# A number, or a function of the variables.
Node = float | complex | Callable[["_Variables"], Array]
Operation = Callable[..., Array]


def _indicator(compare: Operation) -> Operation:
    return lambda a, b: 1.0 * compare(a, b)


def _power(base: Array, exponent: Array) -> Array:
    # Unlike Python's **, NumPy's gives NaN for a negative base.
    return (np.asarray(base) if np.isscalar(base) else base) ** exponent


def _multiply_walls(a: Array, b: Array) -> Array:
    """Here 0 × inf is 0, so that inf * (r > 1) is a wall."""
    switched_off = (np.equal(a, 0) & np.isinf(b)) | (np.isinf(a) & np.equal(b, 0))
    return np.where(switched_off, 0.0, np.multiply(a, b))


_CONSTANTS = {"pi": math.pi, "e": math.e, "i": 1j, "inf": math.inf}
_PLAIN = "sin cos tan sinh cosh tanh asin acos atan exp log log10 sqrt abs sign floor ceil"
_FUNCTIONS: dict[str, tuple[int, Operation]] = {
    **{name: (1, getattr(np, name)) for name in _PLAIN.split()},
    "sech": (1, lambda a: 1 / np.cosh(a)),
    "step": (1, lambda a: np.heaviside(a, 0.5)),
    "atan2": (2, np.arctan2),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
# From the loosest binding to the tightest. Signs and powers bind tighter still.
_LEVELS: list[dict[str, Operation]] = [
    {
        "<": _indicator(np.less),
        "<=": _indicator(np.less_equal),
        ">": _indicator(np.greater),
        ">=": _indicator(np.greater_equal),
    },
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, "/": np.divide},
]
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?j?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*)|\*\*|[<>]=|\S"
)
_TYPOGRAPHY = str.maketrans(
    {
        **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"),
        **dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "*"),
        **dict.fromkeys("\N{DIVISION SIGN}\N{DIVISION SLASH}", "/"),
        "\N{ASTERISK OPERATOR}": "*",
        "π": " pi ",
        "√": " sqrt ",
        "½": " (1/2) ",
        "≤": "<=",
        "≥": ">=",
    }
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")


def _plain(text: str) -> str:
    """With typographic signs and raised digits spelled out."""
    lowered = re.sub(f"[{_RAISED}]+", lambda m: f"^({m[0].translate(_LOWERED)})", text)
    return lowered.translate(_TYPOGRAPHY)


def substituted(text: str, formulas: Mapping[str, str]) -> str:
    """A valid formula, with other formulas in place of some of its variables."""
    return _TOKEN.sub(lambda m: f"({formulas[m[0]]})" if m[0] in formulas else m[0], _plain(text))


def names_in(text: str) -> set[str]:
    return {token[0] for token in _TOKEN.finditer(_plain(text)) if token.lastgroup == "name"}


class _Variables:
    """The coordinates and the time, with the values of those parts that do not change with it."""

    def __init__(self, coordinates: Sequence[Array] = (), t: float = 0.0) -> None:
        self._coordinates, self.t = coordinates, t
        self.kept: dict[Node, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name == "r":
            return np.sqrt(sum(x * x for x in self._coordinates))
        return self._coordinates["xyz".index(name)]


class _Timed:
    """A node that depends on t."""

    def __init__(self, evaluate: Callable[[_Variables], Array]) -> None:
        self._evaluate = evaluate

    def __call__(self, variables: _Variables) -> Array:
        return self._evaluate(variables)


class _Parser:
    def __init__(self, text: str, variables: Sequence[str]) -> None:
        self._tokens = list(_TOKEN.finditer(_plain(text)))[::-1]
        self._variables = variables
        self._depth = 0
        self._levels = _LEVELS
        if any(token[0] == "inf" for token in self._tokens):
            self._levels = [*_LEVELS[:-1], _LEVELS[-1] | {"*": _multiply_walls}]

    def parse(self) -> Node:
        node = self._chain(0)
        if self._tokens:
            self._unexpected("an operator (write products with *, and decimals with a point)")
        return node

    def _unexpected(self, wanted: str) -> NoReturn:
        found = repr(self._tokens[-1][0]) if self._tokens else "the end"
        raise InputError(f"expected {wanted}, found {found}")

    def _take(self, *signs: str) -> str | None:
        return self._tokens.pop()[0] if self._tokens and self._tokens[-1][0] in signs else None

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            self._unexpected(repr(sign))

    def _chain(self, level: int) -> Node:
        """Operands joined from left to right, kept flat so that a long sum is not a deep tree."""
        if level == len(_LEVELS):
            return self._signed()
        first, rest = self._chain(level + 1), []
        while sign := self._take(*self._levels[level]):
            rest.append((self._levels[level][sign], self._chain(level + 1)))
        if level == 0 and len(rest) > 1:
            raise InputError("comparisons cannot be chained: write (a < x) * (x < b)")
        if not rest:
            return first

        def joined(values: Iterator[Array]) -> Array:
            value = next(values)
            for operation, _ in rest:
                value = operation(value, next(values))
            return value

        return _node(joined, [first, *(operand for _, operand in rest)])

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise InputError(f"it is nested too deeply; the limit is a depth of {MAX_DEPTH}")
        if sign := self._take("+", "-"):
            node = _call(np.negative if sign == "-" else np.positive, self._signed())
        else:
            node = self._atom()
            if self._take("^", "**"):
                node = _call(_power, node, self._signed())
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self._take("("):
            node = self._chain(0)
            self._expect(")")
            return node
        if not self._tokens or not self._tokens[-1].lastgroup:
            self._unexpected("a number, a name or '('")
        token = self._tokens.pop()
        word = token[0]
        if token.lastgroup == "number":
            return _finite(complex(word) if word.endswith("j") else float(word))
        if self._take("."):
            raise InputError(f"attributes are not allowed: drop the '{word}.'")
        if word == "t":
            return _Timed(lambda variables: variables.t)
        if word in self._variables:
            return lambda variables: variables[word]
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        if word not in _FUNCTIONS:
            raise unknown_name("name", word, [*self._variables, *_CONSTANTS, *_FUNCTIONS])
        count, function = _FUNCTIONS[word]
        arguments = []
        for separator in "(" + "," * (count - 1):
            self._expect(separator)
            arguments.append(self._chain(0))
        self._expect(")")
        return _call(function, *arguments)


def _value(node: Node, variables: _Variables) -> Array:
    return node(variables) if callable(node) else node


def _kept_value(node: Node, variables: _Variables) -> Array:
    if isinstance(node, _Timed) or not callable(node):
        return _value(node, variables)
    if node not in variables.kept:
        variables.kept[node] = node(variables)
    return variables.kept[node]


def _call(function: Operation, *arguments: Node) -> Node:
    return _node(lambda values: function(*values), arguments)


def _node(combine: Callable[[Iterator[Array]], Array], operands: Sequence[Node]) -> Node:
    """Constants are worked out while parsing, so that an overflow is refused at once."""
    timed = any(isinstance(operand, _Timed) for operand in operands)
    read = _kept_value if timed else _value

    def node(variables: _Variables) -> Array:
        return combine(read(operand, variables) for operand in operands)

    if any(map(callable, operands)):
        return _Timed(node) if timed else node
    value: float | complex = _evaluate(node, _Variables()).item()
    return value if value == math.inf and math.inf in operands else _finite(value)


def _finite(value: float | complex) -> float | complex:
    if not np.isfinite(value):
        raise InputError("a constant in it overflows or is undefined; it must be finite")
    return value


def _evaluate(node: Node, variables: _Variables) -> Array:
    try:
        with np.errstate(all="ignore"):  # whoever uses the values checks that they are finite
            value = _value(node, variables)
            return np.asarray(value) if np.isscalar(value) else value
    except TypeError as error:
        raise InputError("a function of real numbers was given a complex one") from error


class Formula:
    """A function of host coordinates or symbols, and of the time."""

    def __init__(self, tree: Node) -> None:
        self._tree = tree

    def __call__(self, *coordinates: Array, t: float = 0.0) -> Array:
        return _evaluate(self._tree, _Variables(coordinates, t))

    def on(self, *coordinates: Array) -> Callable[[float], Array]:
        """As a function of the time, which works out the parts without t only once."""
        variables = _Variables(coordinates)

        def at(t: float) -> Array:
            variables.t = t
            return _evaluate(self._tree, variables)

        return at


def may_have_walls(field: object) -> bool:
    """In a formula that names neither inf nor a region, infinity is a pole or an overflow."""
    return not isinstance(field, str) or bool(re.search("inf|step|[<>≤≥]", field))


@lru_cache(maxsize=64)
def parse_formula(name: str, text: str, dimensions: int) -> Formula:
    """What the argument called `name` spells out. In 0 dimensions it may use only t."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{name} is a formula of {len(text)} characters, too long for the length limit of "
            f"{MAX_LENGTH}: pass an array or a function instead"
        )
    try:
        tree = _Parser(text, [*"xyz"[:dimensions], *"r" * bool(dimensions), "t"]).parse()
    except ValueError as error:
        raise InputError(f"{name} {shown(text)} is not a valid formula: {error}") from None
    return Formula(tree)
