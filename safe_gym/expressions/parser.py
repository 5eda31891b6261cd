"""Text to a SymPy expression, by a grammar that has arithmetic and nothing else.

sum = product (("+" | "-") product)*        product = signed (("*" | "/") signed)*
signed = ("+" | "-") signed | power         power = atom (("**" | "^") signed)?
atom = number | name | name "(" sum ("," sum)* ")" | "(" sum ")"
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..errors import SafeGymError
from ..support.arrays import number, suggestion
from .formula import Formula
from .functions import CALLABLE

MAX_LENGTH = 2000
MAX_NESTING = 20
MAX_EXPONENT = 64
# With its definitions written out. Each may double the size of the one before.
MAX_TERMS, MAX_DEPTH = 5000, 80

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|\S")
_SUPERSCRIPTS = re.compile("[\u2070\u00b9\u00b2\u00b3\u2074-\u2079\u207b]+")
_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")


def plain(text: str) -> str:
    """Spell typeset mathematics, and look-alike letters such as the micro sign, in one way."""
    raised = _SUPERSCRIPTS.sub(r"^(\g<0>)", text)
    return unicodedata.normalize("NFKC", raised).translate(_TYPESET)


def parse(
    text: object, symbols: Mapping[str, Any], key: str, refused: Mapping[str, str] | None = None
) -> Formula:
    """Read an expression in `symbols`. An error starts with `key`, and may quote `refused`."""
    if not isinstance(text, str):
        text = repr(number(text, f"{key} (an expression in quotes, or a number)"))
    try:
        if len(text) > MAX_LENGTH:
            raise SafeGymError(
                f"the expression is longer than the limit of {MAX_LENGTH} characters"
            )
        return Formula(_Parser(plain(text), symbols, refused or {}).whole())
    except SafeGymError as error:
        raise SafeGymError(f"{key}: {error}") from None


def _constant(value: float) -> Any:
    if not math.isfinite(value):
        raise SafeGymError("a constant is undefined or too large (a division by 0, an overflow)")
    is_small_integer = value.is_integer() and abs(value) <= MAX_EXPONENT
    return sympy.Integer(int(value)) if is_small_integer else sympy.Float(value, precision=53)


def _checked(node: Any) -> Any:
    """Fold constants in floating point, before SymPy can try to compute them exactly."""
    if not node.free_symbols:
        with np.errstate(all="ignore"):
            return _constant(float(Formula(node).at([])))
    for atom in node.atoms() - node.free_symbols:
        _checked(atom)
    for power in node.atoms(sympy.Pow):
        _require_small(power.exp)
    return node


def _extent(node: Any) -> tuple[int, int]:
    """The number of nodes in the tree, and its depth."""
    parts = [_extent(argument) for argument in node.args]
    return 1 + sum(terms for terms, _ in parts), 1 + max((depth for _, depth in parts), default=0)


def _require_small(exponent: Any) -> None:
    if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
        raise SafeGymError(f"the exponent {float(exponent):g} is over the limit of {MAX_EXPONENT}")


class _Parser:
    def __init__(self, text: str, symbols: Mapping[str, Any], refused: Mapping[str, str]) -> None:
        self._tokens: list[str] = _TOKEN.findall(text)[::-1]
        self._symbols = {"pi": _constant(math.pi), "\u03c0": _constant(math.pi), **symbols}
        self._refused = refused
        self._depth = self._terms = 0

    def whole(self) -> Any:
        node = self._sum()
        if self._tokens:
            raise self._unexpected("an operator such as *, or the end")
        return node

    def _take(self, *tokens: str) -> str:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in tokens else ""

    def _unexpected(self, wanted: str) -> SafeGymError:
        found = repr(self._tokens[-1]) if self._tokens else "the end of the expression"
        return SafeGymError(f"expected {wanted}, found {found}")

    def _sum(self) -> Any:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
        return _checked(sympy.Add(*terms))

    def _product(self) -> Any:
        factors = [self._signed()]
        while operator := self._take("*", "/"):
            factor = self._signed()
            factors.append(factor if operator == "*" else _checked(1 / factor))
        return _checked(sympy.Mul(*factors))

    def _signed(self) -> Any:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise SafeGymError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        if sign := self._take("+", "-"):
            node = self._signed() if sign == "+" else -self._signed()
        else:
            node = self._atom()
            if self._take("**", "^"):
                exponent = self._signed()
                _require_small(exponent)
                node = _checked(sympy.Pow(node, exponent, evaluate=bool(node.free_symbols)))
        self._depth -= 1
        return node

    def _atom(self) -> Any:
        if self._take("("):
            return self._arguments("a bracket", 1)[0]
        if self._tokens and re.fullmatch(_NUMBER, self._tokens[-1]):
            return _constant(float(self._tokens.pop()))
        if not (self._tokens and re.fullmatch(NAME, self._tokens[-1])):
            raise self._unexpected("a number, a name or a bracket")
        name = self._tokens.pop()
        if self._take("("):
            if name not in CALLABLE:
                raise SafeGymError(f"unknown function '{name}'. {suggestion(name, CALLABLE)}")
            count, build = CALLABLE[name]
            return _checked(build(*self._arguments(name, count)))
        if name in self._refused:
            raise SafeGymError(f"unknown symbol '{name}': {self._refused[name]}")
        if name not in self._symbols:
            raise SafeGymError(f"unknown symbol '{name}'. {suggestion(name, self._symbols)}")
        terms, depth = _extent(self._symbols[name])
        self._terms += terms
        if self._terms > MAX_TERMS or depth > MAX_DEPTH:
            raise SafeGymError(
                f"with its definitions written out, it is over the limit of {MAX_TERMS} terms or "
                f"{MAX_DEPTH} levels"
            )
        return self._symbols[name]

    def _arguments(self, owner: str, count: int) -> list[Any]:
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        if not self._take(")"):
            raise self._unexpected("an operator or ')'")
        if len(arguments) != count:
            raise SafeGymError(f"{owner} takes {count} argument(s), got {len(arguments)}")
        return arguments
