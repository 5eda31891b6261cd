"""An expression that can be evaluated at points and bounded over boxes, with no generated code."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..support.arrays import Array
from .functions import RULES
from .interval import Interval

Evaluator = Callable[[Sequence[Any]], Any]

_LONG_PRODUCT = 12
_MOST_FACTORS_TO_TIGHTEN = 32  # Beyond this, the mean-value form costs ten times the rest.


def variable(index: int) -> Any:
    """Variables are numbered, so no name of a user's can clash with one of SymPy's."""
    return sympy.Symbol(f"v{index}")


def _position(symbol: Any) -> int:
    return int(symbol.name[1:])


def _pair(combine: Callable[[Any, Any], Any], left: Evaluator, right: Evaluator) -> Evaluator:
    return lambda values: combine(left(values), right(values))


def _fold(combine: Callable[[Any, Any], Any], parts: list[Evaluator]) -> Evaluator:
    half = len(parts) // 2
    if not half:
        return parts[0]
    return _pair(combine, _fold(combine, parts[:half]), _fold(combine, parts[half:]))


def _evaluator(node: Any, on_intervals: bool) -> Evaluator:
    if node.is_Symbol:
        return operator.itemgetter(_position(node))
    if node.is_Atom:
        constant = np.float64(float(node) if node.is_real else np.nan)
        return lambda _: constant
    parts = [_evaluator(argument, on_intervals) for argument in node.args]
    if node.is_Add or node.is_Mul:
        return _fold(operator.add if node.is_Add else operator.mul, parts)
    first = parts[0]
    if node.is_Pow and node.exp.is_Number:
        exponent = float(node.exp)
        if exponent == 2 and not on_intervals:  # Twice as fast as a power.
            return lambda values: (base := first(values)) * base
        return lambda values: first(values) ** exponent
    if node.is_Pow:
        power = sympy.exp(node.exp * sympy.log(node.base), evaluate=False)
        return _evaluator(power, on_intervals)
    rule = RULES[node.func]
    if on_intervals:
        return lambda values: rule.on_intervals(*(Interval.of(part(values)) for part in parts))
    function = rule.on_numbers
    return _pair(function, *parts) if len(parts) == 2 else lambda values: function(first(values))


def _most_factors(node: Any) -> int:
    return max((len(product.args) for product in node.atoms(sympy.Mul)), default=0)


def _differentiated(node: Any, symbol: Any) -> Any:
    """SymPy's derivative of k factors has k^2 of them. Halving a long product gives k log k."""
    if _most_factors(node) <= _LONG_PRODUCT:
        return node.diff(symbol)
    if node.is_Add:
        return sympy.Add(*(_differentiated(term, symbol) for term in node.args))
    if node.is_Mul:
        half = len(node.args) // 2
        left, right = sympy.Mul(*node.args[:half]), sympy.Mul(*node.args[half:])
        return _differentiated(left, symbol) * right + left * _differentiated(right, symbol)
    inner = {sympy.Dummy(): part for part in node.args if part.has(symbol)}
    names = {part: name for name, part in inner.items()}
    outer = node.func(*(names.get(part, part) for part in node.args))
    return sympy.Add(
        *(outer.diff(name).xreplace(inner) * _differentiated(inner[name], symbol) for name in inner)
    )


class Formula:
    """A function of numbered variables. Its arguments are one array or interval a variable."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression
        self.variables = sorted(_position(symbol) for symbol in expression.free_symbols)
        self._derivatives: dict[int, Formula] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.expression,)

    @cached_property
    def at(self) -> Evaluator:
        return _evaluator(self.expression, on_intervals=False)

    @cached_property
    def _natural(self) -> Evaluator:
        return _evaluator(self.expression, on_intervals=True)

    @cached_property
    def negated(self) -> Formula:
        return Formula(-self.expression)

    def derivative(self, index: int) -> Formula:
        if index not in self._derivatives:
            self._derivatives[index] = Formula(_differentiated(self.expression, variable(index)))
        return self._derivatives[index]

    def replacing(self, replacements: dict[int, Any]) -> Formula:
        mapping = {variable(index): value for index, value in replacements.items()}
        return Formula(self.expression.subs(mapping, simultaneous=True))

    @property
    def is_zero(self) -> bool:
        return bool(self.expression.is_zero)

    def minus_variable(self, index: int) -> Formula:
        return Formula(self.expression - variable(index))

    def exactly_at(self, index: int, value: float) -> Formula:
        """In rationals, so that a term that vanishes there gives exactly 0."""
        numbers = {each: sympy.Rational(each) for each in self.expression.atoms(sympy.Float)}
        return Formula(self.expression.xreplace(numbers)).replacing({index: sympy.Rational(value)})

    def over(self, box: Sequence[Any]) -> Interval:
        """The natural interval extension: it holds every value on the box."""
        with np.errstate(all="ignore"):
            return Interval.of(self._natural(box))

    def tightly_over(self, box: Sequence[Interval]) -> Interval:
        """`over`, intersected with the mean-value form f(c) + sum_i df/dx_i(box) (x_i - c_i).

        The form is taken in the variables that occur twice: only they loosen the extension.
        """
        natural = self.over(box)
        if not self._repeated:
            return natural
        centre = list(box)
        for index in self._repeated:
            centre[index] = Interval.of(box[index].middle)
        form = self.over(centre)
        with np.errstate(all="ignore"):
            for index in self._repeated:
                form = form + self.derivative(index).over(box) * (box[index] - centre[index])
        return natural.meet(form)

    @cached_property
    def _repeated(self) -> list[int]:
        if _most_factors(self.expression) > _MOST_FACTORS_TO_TIGHTEN:
            return []
        leaves = [node for node in sympy.preorder_traversal(self.expression) if node.is_Symbol]
        return [index for index in self.variables if leaves.count(variable(index)) > 1]


def evaluate(formulas: Sequence[Formula], *blocks: Array) -> Array:
    """The formulas as columns, at the rows of `blocks` set side by side."""
    columns = [column for block in blocks for column in block.T]
    result = np.empty((len(blocks[0]), len(formulas)))
    with np.errstate(all="ignore"):
        for index, formula in enumerate(formulas):
            result[:, index] = formula.at(columns)
    return result
