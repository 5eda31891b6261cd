"""The functions that an expression may hold, each on numbers and on intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy

from . import interval


# SymPy's own Abs and Max reason about complex numbers and orderings. That is slow when they nest,
# and their derivatives hold terms that have no interval form.
class Magnitude(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return Sign(self.args[0])


class Sign(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return Spike(self.args[0])


class Spike(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return self


class Larger(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return (1 + Sign(self.args[argindex - 1] - self.args[2 - argindex])) / 2


class Rule(NamedTuple):
    on_numbers: Callable[..., Any]
    on_intervals: Callable[..., interval.Interval]


def _monotone(function: Callable[[Any], Any]) -> Rule:
    return Rule(function, interval.monotone(function))


RULES: dict[Any, Rule] = {
    sympy.sin: Rule(np.sin, interval.wave(np.sin, crest=np.pi / 2)),
    sympy.cos: Rule(np.cos, interval.wave(np.cos, crest=0.0)),
    sympy.tan: Rule(np.tan, interval.tangent),
    sympy.cosh: Rule(np.cosh, lambda x: interval.monotone(np.cosh)(interval.absolute(x))),
    sympy.sinh: _monotone(np.sinh),
    sympy.tanh: _monotone(np.tanh),
    sympy.atan: _monotone(np.arctan),
    sympy.exp: _monotone(np.exp),
    sympy.log: _monotone(np.log),
    Magnitude: Rule(np.abs, interval.absolute),
    Larger: Rule(np.maximum, interval.larger),
    Sign: Rule(np.sign, interval.sign),
    Spike: Rule(np.zeros_like, interval.spike),
}

# What users may call: the number of arguments, and how to build the expression.
CALLABLE: dict[str, tuple[int, Callable[..., Any]]] = {
    "sin": (1, sympy.sin),
    "cos": (1, sympy.cos),
    "tan": (1, sympy.tan),
    "sinh": (1, sympy.sinh),
    "cosh": (1, sympy.cosh),
    "tanh": (1, sympy.tanh),
    "atan": (1, sympy.atan),
    "exp": (1, sympy.exp),
    "log": (1, sympy.log),
    "sqrt": (1, sympy.sqrt),
    "abs": (1, Magnitude),
    "max": (2, Larger),
    "min": (2, lambda a, b: -Larger(-a, -b)),
}
