import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from becalm._model.formula import parse_formula


def value(text, x=3.0, y=4.0):
    return parse_formula("potential", text, 2)(np.array(x), np.array(y))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2 * x^2 + 1", 19),
        ("x**-1", 1 / 3),
        ("12 / x / 2 - 1 - 1", 0),
        ("r", 5),
        ("x² − 2 × π", 9 - 2 * math.pi),
        ("max(x, y) * (x < y) + step(-x)", 4),
        ("1e-1 * .5E+1", 0.5),
        (" + ".join(["x"] * 2000), 6000),
    ],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x.__class__", "attributes"),
        ("__import__('os')", "unknown name"),
        ("sine(x)", "Did you mean 'sin'"),
        ("9^9^9^9", "overflows"),
        ("(" * 200 + "x" + ")" * 200, "depth"),
        ("-" * 5000 + "x", "depth"),
        ("x + " * 3000 + "x", "length"),
        ("2 x", "products with"),
        ("0,5 * x", "decimals with a point"),
        ("", "found the end"),
    ],
    ids=lambda text: text[:20],
)
def test_refusal(text, message):
    with pytest.raises(ValueError, match=message):
        value(text)


PIECES = [*"xyri0129.+-*/^(),<= ²−", "sin(", "min(", "where(", "e9", "1e308"]


@pytest.mark.slow
@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_number_or_a_value_error(text):
    try:
        outcome = value(text).dtype.kind
    except ValueError:
        outcome = "refused"
    assert outcome in ("f", "c", "refused")
