"""A plant's expressions as a list of operations, which one set of kernels reads for every plant."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from ...expressions.formula import Formula, variable
from ...expressions.functions import Larger, Magnitude
from ...support.arrays import Array

# SUM is a * left + b * right + c, and POWER is left ** a.
SUM, PRODUCT, LARGER, SIN, COS, POWER, EXP, LOG, SINH, COSH, TANH, ATAN, ABS = range(13)

_KINDS = {
    Larger: LARGER,
    sympy.sin: SIN,
    sympy.cos: COS,
    sympy.exp: EXP,
    sympy.log: LOG,
    sympy.sinh: SINH,
    sympy.cosh: COSH,
    sympy.tanh: TANH,
    sympy.atan: ATAN,
    Magnitude: ABS,
}

# A measured node gets its range from the tube itself, which sees that its terms may cancel.
_FIELDS = [(name, np.int64) for name in ("kind", "left", "right", "measured")]
OPERATION = np.dtype((np.record, [*_FIELDS, *((name, np.float64) for name in "abc")]))


def record(formulas: Sequence[Formula], order: Sequence[int]) -> Array:
    """The variables `order` are the first nodes, and the formulas are the last."""
    recorder = _Recorder(formulas, order)
    results = [recorder.scaled(formula.expression) for formula in formulas]
    rows = recorder.rows + [(SUM, node, node, 1, scale, 0.0, 0.0) for scale, node in results]
    tape = np.array(rows, OPERATION)
    curved = tape[tape["kind"] != SUM]
    operands = np.concatenate([curved["left"], curved["right"]])
    tape["measured"][operands] |= (tape["kind"][operands] == SUM) & (tape["b"][operands] != 0)
    return tape


class _Recorder:
    def __init__(self, formulas: Sequence[Formula], order: Sequence[int]) -> None:
        self.rows: list[tuple[Any, ...]] = [(SUM, 0, 0, 0, 0.0, 0.0, 0.0)] * len(order)
        self._nodes: dict[Any, int] = {variable(each): at for at, each in enumerate(order)}
        products = {node for each in formulas for node in each.expression.atoms(sympy.Mul)}
        self._uses = Counter(factor for product in products for factor in product.args)

    def scaled(self, expression: Any) -> tuple[float, int]:
        """A number and a node whose product is the expression."""
        if not expression.is_Mul:
            return 1.0, self._node(expression)
        scale, rest = expression.as_coeff_Mul()
        # The commonest factors go first, so that products share their beginnings.
        first, *others = sorted(sympy.Mul.make_args(rest), key=lambda each: -self._uses[each])
        node = self._node(first)
        for factor in others:
            node = self._add(PRODUCT, node, self._node(factor))
        return float(scale), node

    def _add(
        self, kind: int, left: int, right: int, a: float = 0, b: float = 0, c: float = 0
    ) -> int:
        row = (kind, left, right, 0, a, b, c)
        if row not in self._nodes:
            self._nodes[row] = len(self.rows)
            self.rows.append(row)
        return self._nodes[row]

    def _node(self, expression: Any) -> int:
        if expression not in self._nodes:
            self._nodes[expression] = self._build(expression)
        return self._nodes[expression]

    def _build(self, expression: Any) -> int:
        if expression.is_Atom:
            return self._add(SUM, 0, 0, c=float(expression) if expression.is_real else np.nan)
        if expression.is_Add or expression.is_Mul:
            return self._sum(expression)
        if expression.is_Pow and not expression.exp.is_Number:
            logarithm = self._add(LOG, *[self._node(expression.base)] * 2)
            power = self._add(PRODUCT, self._node(expression.exp), logarithm)
            return self._add(EXP, power, power)
        first = self._node(expression.args[0])
        if expression.is_Pow:
            return self._add(POWER, first, first, float(expression.exp))
        if expression.func == sympy.tan:
            cosine = self._add(COS, first, first)
            secant = self._add(POWER, cosine, cosine, -1.0)
            return self._add(PRODUCT, self._add(SIN, first, first), secant)
        return self._add(_KINDS[expression.func], first, self._node(expression.args[-1]))

    def _sum(self, expression: Any) -> int:
        constant, rest = expression.as_coeff_Add()
        (scale, node), *others = map(self.scaled, sympy.Add.make_args(rest))
        offset = float(constant)
        for weight, term in others or [(0.0, node)]:
            scale, node, offset = 1.0, self._add(SUM, node, term, scale, weight, offset), 0.0
        return node
