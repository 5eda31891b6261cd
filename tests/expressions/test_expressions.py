"""The parser and interval arithmetic, against Python's own reading of the same text."""

import contextlib

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from safe_gym import SafeGymError
from safe_gym.expressions.graph import ordered, variable
from safe_gym.expressions.interval import Interval
from safe_gym.expressions.parser import parse

from cases.formulas import NUMPY

SYMBOLS = {"x": variable(0), "y": variable(1)}
UNARY = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "exp", "log", "sqrt", "abs"]

expressions = st.recursive(
    st.sampled_from(["x", "y", "x", "y", "2.0", "0.3", "1.5e0"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("-({})**{}".format, inner, st.sampled_from([2, 3, -1, 0.5])),
        st.builds("{}({})".format, st.sampled_from(UNARY), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(expressions, st.floats(-3, 3), st.floats(-3, 3), st.floats(1e-3, 2))
def test_values_match_python_and_lie_in_their_intervals(text, x, y, width):
    try:
        formula = parse(text, SYMBOLS, "key")
    except SafeGymError:
        assume(False)
    points = np.random.default_rng(0).uniform([x, y], [x + width, y + width], (200, 2)).T
    with np.errstate(all="ignore"):
        expected = eval(text, NUMPY | {"x": points[0], "y": points[1]}) + 0 * points[0]
        found = formula.at(points) + 0 * points[0]
    usable = np.isreal(expected) & (np.abs(expected) < 1e6)
    assert found[usable] == pytest.approx(expected[usable].real, rel=1e-6, abs=1e-6)
    box = [Interval(np.float64(low), np.float64(low + width)) for low in (x, y)]
    for bounds in (formula.over(box), formula.tightly_over(box)):
        assert not ((found < bounds.low) | (found > bounds.high)).any()


PIECES = [*"xy()+-*/^,. 09e_[]'\"@:\u00b2\u03b8", "**", "exp(", "max(", "1e308", "__import__", "64"]


@settings(max_examples=500)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(SafeGymError):
        assert set(parse(text, SYMBOLS, "key").variables) <= {0, 1}


@pytest.mark.parametrize(
    "text",
    [
        "open({path!r}, 'w')",
        "__import__('pathlib').Path({path!r}).touch()",
        "x.__class__",
        "[x][0]",
    ],
)
def test_an_expression_cannot_run_code(text, tmp_path):
    with pytest.raises(SafeGymError, match=r"^key: "):
        parse(text.format(path=str(tmp_path / "marker")), SYMBOLS, "key")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "value"),
    [("-x^2", -9), ("2^-1*x", 1.5), ("2^3^2", 512), ("x\u00b2 \u2212 2\u00d7x", 3), ("1/2*x", 1.5)],
)
def test_precedence_and_typeset_signs(text, value):
    assert parse(text, SYMBOLS, "key").at([3.0]) == value


@pytest.mark.parametrize("outer", ["{}", "x + sin({})", "max({}, y)^3"])
def test_a_long_product_has_the_right_derivative_and_a_short_one(outer):
    text = outer.format("*".join(f"cos({0.01 * k}*x + 0.1*y)" for k in range(1, 41)))
    slope = parse(text, SYMBOLS, "test").derivative(0)
    ahead, behind = (
        eval(text.replace("^", "**"), NUMPY | {"x": 0.5 + step, "y": 0.1}) for step in (1e-6, -1e-6)
    )
    assert slope.at([0.5, 0.1]) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
    assert len(ordered([slope.node])) < 12 * 40
