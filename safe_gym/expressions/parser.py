"""Text to a graph, by a grammar that has arithmetic and nothing else.

sum = product (("+" | "-") product)*        product = signed (("*" | "/") signed)*
signed = ("+" | "-") signed | power         power = atom (("**" | "^") signed)?
atom = number | name | name "(" sum ("," sum)* ")" | "(" sum ")"
"""

import math
import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from ..errors import SafeGymError
from ..support.arrays import number, suggestion
from .formula import Formula
from .graph import ZERO, Node, apply, constant
from .operations import FUNCTIONS, OPERATIONS

MAX_LENGTH = 2000
MAX_NESTING = 20
MAX_EXPONENT = 64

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
    text: object,
    symbols: Mapping[str, Node],
    key: str,
    refused: Mapping[str, str] | None = None,
    functions: Mapping[str, int] = FUNCTIONS,
) -> Formula:
    """Read an expression in `symbols`. An error starts with `key`, and may quote `refused`."""
    if not isinstance(text, str):
        text = repr(number(text, f"{key} (an expression in quotes, or a number)"))
    try:
        if len(text) > MAX_LENGTH:
            raise SafeGymError(
                f"the expression is longer than the limit of {MAX_LENGTH} characters"
            )
        return Formula(_Parser(plain(text), symbols, refused or {}, functions).whole())
    except SafeGymError as error:
        raise SafeGymError(f"{key}: {error}") from None


def _constant(value: float) -> Node:
    if not math.isfinite(value):
        raise SafeGymError("a constant is undefined or too large (a division by 0, an overflow)")
    return constant(value)


def _applied(operation: str, *operands: Node) -> Node:
    """An operation on constants alone is done at once, in float64 as Python would do it."""
    if all(each.is_constant for each in operands):
        with np.errstate(all="ignore"):
            numbers = (np.float64(each.number) for each in operands)
            return _constant(float(OPERATIONS[operation].on_numbers(*numbers)))
    if operation == "divide" and operands[1] is ZERO:
        return _constant(math.inf)
    return apply(operation, *operands)


def _require_small(base: Node, exponent: Node) -> None:
    """A power of a power counts as one."""
    total = exponent.number
    while base.operation == "power" and base.operands[1].is_constant:
        base, total = base.operands[0], total * base.operands[1].number
    if exponent.is_constant and abs(total) > MAX_EXPONENT:
        raise SafeGymError(f"the exponent {float(total):g} is over the limit of {MAX_EXPONENT}")


class _Parser:
    def __init__(
        self,
        text: str,
        symbols: Mapping[str, Node],
        refused: Mapping[str, str],
        functions: Mapping[str, int],
    ) -> None:
        self._tokens: list[str] = _TOKEN.findall(text)[::-1]
        self._symbols = {"pi": _constant(math.pi), "\u03c0": _constant(math.pi), **symbols}
        self._refused, self._functions = refused, functions
        self._depth = 0

    def whole(self) -> Node:
        node = self._sum()
        if self._tokens:
            raise self._unexpected("an operator such as *, or the end")
        return node

    def _take(self, *tokens: str) -> str:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in tokens else ""

    def _unexpected(self, wanted: str) -> SafeGymError:
        found = repr(self._tokens[-1]) if self._tokens else "the end of the expression"
        return SafeGymError(f"expected {wanted}, found {found}")

    def _sum(self) -> Node:
        node = self._product()
        while sign := self._take("+", "-"):
            node = _applied("add" if sign == "+" else "subtract", node, self._product())
        return node

    def _product(self) -> Node:
        node = self._signed()
        while sign := self._take("*", "/"):
            node = _applied("multiply" if sign == "*" else "divide", node, self._signed())
        return node

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise SafeGymError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        if sign := self._take("+", "-"):
            node = self._signed() if sign == "+" else -self._signed()
        else:
            node = self._atom()
            if self._take("**", "^"):
                exponent = self._signed()
                _require_small(node, exponent)
                node = _applied("power", node, exponent)
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self._take("("):
            return self._arguments("a bracket", 1)[0]
        if self._tokens and re.fullmatch(_NUMBER, self._tokens[-1]):
            return _constant(float(self._tokens.pop()))
        if not (self._tokens and re.fullmatch(NAME, self._tokens[-1])):
            raise self._unexpected("a number, a name or a bracket")
        name = self._tokens.pop()
        if self._take("("):
            if name not in self._functions:
                hint = suggestion(name, self._functions)
                raise SafeGymError(f"unknown function '{name}'. {hint}")
            return _applied(name, *self._arguments(name, self._functions[name]))
        if name in self._refused:
            raise SafeGymError(f"unknown symbol '{name}': {self._refused[name]}")
        if name not in self._symbols:
            raise SafeGymError(f"unknown symbol '{name}'. {suggestion(name, self._symbols)}")
        return self._symbols[name]

    def _arguments(self, owner: str, count: int) -> list[Node]:
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        if not self._take(")"):
            raise self._unexpected("an operator or ')'")
        if len(arguments) != count:
            raise SafeGymError(f"{owner} takes {count} argument(s), got {len(arguments)}")
        return arguments
