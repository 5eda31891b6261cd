"""The operations that a node may have: one row for each, with all that is known of it."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import interval
from .graph import ONE, ZERO, Node, apply
from .interval import Interval

ODD, EVEN = -1, 1


class Operation(NamedTuple):
    """`slopes` maps the result and then the operands to the derivative by each operand.

    `parity` is the sign that the result takes on when its one operand changes sign, or 0.
    """

    on_numbers: Callable[..., Any]
    on_intervals: Callable[..., Interval]
    slopes: Callable[..., tuple[Node, ...]]
    parity: int = 0


def _increasing(function: Any, slope: Callable[[Node, Node], Node], parity: int = 0) -> Operation:
    return Operation(function, interval.monotone(function), lambda y, x: (slope(y, x),), parity)


def _power_slopes(result: Node, base: Node, exponent: Node) -> tuple[Node, Node]:
    if exponent.is_constant and (lower := exponent.number - 1) == float(lower):
        return exponent * base**lower, ZERO
    return exponent * result / base, result * apply("log", base)


def _choice_slopes(first: Node, second: Node) -> tuple[Node, Node]:
    """Of the larger of the two."""
    sign = apply("sign", first - second)
    return (ONE + sign) / 2, (ONE - sign) / 2


OPERATIONS: dict[str, Operation] = {
    "add": Operation(operator.add, operator.add, lambda *_: (ONE, ONE)),
    "subtract": Operation(operator.sub, operator.sub, lambda *_: (ONE, -ONE)),
    "multiply": Operation(operator.mul, operator.mul, lambda _, a, b: (b, a)),
    "divide": Operation(operator.truediv, operator.truediv, lambda _, a, b: (ONE / b, -a * b**-2)),
    "power": Operation(operator.pow, interval.power, _power_slopes),
    "max": Operation(np.maximum, interval.larger, lambda _, a, b: _choice_slopes(a, b)),
    "min": Operation(
        np.minimum, lambda a, b: -interval.larger(-a, -b), lambda _, a, b: _choice_slopes(b, a)
    ),
    "negate": Operation(operator.neg, operator.neg, lambda *_: (-ONE,), ODD),
    "abs": Operation(np.abs, interval.absolute, lambda _, x: (apply("sign", x),), EVEN),
    "sin": Operation(
        np.sin, interval.wave(np.sin, crest=np.pi / 2), lambda _, x: (apply("cos", x),), ODD
    ),
    "cos": Operation(
        np.cos, interval.wave(np.cos, crest=0.0), lambda _, x: (-apply("sin", x),), EVEN
    ),
    "tan": Operation(np.tan, interval.tangent, lambda y, _: (ONE + y**2,), ODD),
    "cosh": Operation(
        np.cosh,
        lambda x: interval.monotone(np.cosh)(interval.absolute(x)),
        lambda _, x: (apply("sinh", x),),
        EVEN,
    ),
    "sinh": _increasing(np.sinh, lambda _, x: apply("cosh", x), ODD),
    "tanh": _increasing(np.tanh, lambda y, _: ONE - y**2, ODD),
    "atan": _increasing(np.arctan, lambda _, x: (ONE + x**2) ** -1, ODD),
    "exp": _increasing(np.exp, lambda y, _: y),
    "log": _increasing(np.log, lambda _, x: x**-1),
    "sqrt": _increasing(np.sqrt, lambda _, x: x**-0.5 / 2),
    # Only a map from a simulator's observation holds this, and no proof reads one.
    "atan2": Operation(
        np.arctan2,
        lambda *_: Interval(-3.2, 3.2),
        lambda _, y, x: (x / (x**2 + y**2), -y / (x**2 + y**2)),
    ),
    # Only derivatives hold these two.
    "sign": Operation(np.sign, interval.sign, lambda _, x: (apply("spike", x),), ODD),
    "spike": Operation(np.zeros_like, interval.spike, lambda y, _: (y,), EVEN),
}

# What users may call, with the number of arguments.
FUNCTIONS = {
    **dict.fromkeys(("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan"), 1),
    **dict.fromkeys(("exp", "log", "sqrt", "abs"), 1),
    **dict.fromkeys(("max", "min"), 2),
}
