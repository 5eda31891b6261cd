"""An expression that can be evaluated at points and bounded over boxes, with no generated code."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Array
from . import algebra, graph
from .graph import ONE, ZERO, Node, Operand
from .interval import Interval
from .operations import OPERATIONS
from .program import Evaluator, Program

_Row = tuple[str, Fraction, list[int]]


class Formula:
    """A function of numbered variables. Its arguments are one array or interval a variable.

    Values are computed as it was written. Bounds and derivatives use its `collected` form.
    """

    def __init__(self, node: Node) -> None:
        self.node = node
        self.variables = graph.variables_of(node)
        self._derivatives: dict[int, Formula] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        places = {node: place for place, node in enumerate(graph.ordered([self.node]))}
        rows = [(n.operation, n.number, [places[each] for each in n.operands]) for n in places]
        return _from_rows, (rows,)

    @cached_property
    def collected(self) -> Formula:
        """The same function, with like terms and factors gathered exactly."""
        node = algebra.collected(self.node)
        result = self if node is self.node else Formula(node)
        vars(result)["collected"] = result
        return result

    @property
    def is_zero(self) -> bool:
        return self.collected.node is ZERO

    @cached_property
    def negated(self) -> Formula:
        return Formula(-self.node)

    def replacing(self, meanings: Mapping[int, Operand]) -> Formula:
        return Formula(graph.substituted(self.node, meanings))

    def exactly_at(self, index: int, value: float) -> Formula:
        """In rationals, so that a term that vanishes there gives exactly 0."""
        return self.replacing({index: value}).collected

    def minus_variable(self, index: int) -> Formula:
        return Formula(self.node - graph.variable(index)).collected

    def derivative(self, index: int) -> Formula:
        def chain_rule(node: Node, rates: list[Node]) -> Node:
            if all(rate is ZERO for rate in rates):
                return ONE if node is graph.variable(index) else ZERO
            slopes = OPERATIONS[node.operation].slopes(node, *node.operands)
            return sum(map(Node.__mul__, slopes, rates), ZERO)

        if index not in self._derivatives:
            node = graph.fold(self.collected.node, chain_rule) if index in self.variables else ZERO
            self._derivatives[index] = Formula(node).collected
        return self._derivatives[index]

    def at(self, values: Sequence[Any]) -> Any:
        return self._on_numbers(values)[0]

    def over(self, box: Sequence[Any]) -> Interval:
        """The natural interval extension: it holds every value on the box."""
        return self._bounded(self._on_intervals, box)[0]

    def tightly_over(self, box: Sequence[Interval]) -> Interval:
        """`over`, intersected with the mean-value form f(c) + sum_i df/dx_i(box) (x_i - c_i).

        The form is taken in the variables that occur twice: only they loosen the extension.
        """
        natural, *slopes = self._bounded(self._with_slopes, box)
        if not slopes:
            return natural
        centre = list(box)
        for index in self._repeated:
            centre[index] = Interval.of(box[index].middle)
        form = self.over(centre)
        with np.errstate(all="ignore"):
            for index, slope in zip(self._repeated, slopes, strict=True):
                form = form + slope * (box[index] - centre[index])
        return natural.meet(form)

    def _bounded(self, evaluator: Evaluator, box: Sequence[Any]) -> list[Interval]:
        with np.errstate(all="ignore"):
            return evaluator([Interval.of(side) for side in box])

    @cached_property
    def _on_numbers(self) -> Evaluator:
        return Program([self.node]).on_numbers()

    @cached_property
    def _on_intervals(self) -> Evaluator:
        return Program([self.collected.node]).on_intervals()

    @cached_property
    def _with_slopes(self) -> Evaluator:
        slopes = [self.derivative(index).node for index in self._repeated]
        return Program([self.collected.node, *slopes]).on_intervals()

    @cached_property
    def _repeated(self) -> list[int]:
        """The variables that reach the result by more than one path."""
        paths = Counter([self.collected.node])
        for node in reversed(graph.ordered(paths)):
            for operand in node.operands:
                paths[operand] += min(paths[node], 2)
        return [index for index in self.variables if paths[graph.variable(index)] > 1]


def _from_rows(rows: list[_Row]) -> Formula:
    nodes: list[Node] = []
    for operation, number, places in rows:
        if places:
            nodes.append(graph.apply(operation, *(nodes[place] for place in places)))
        else:
            is_variable = operation == graph.VARIABLE
            nodes.append(graph.variable(int(number)) if is_variable else graph.constant(number))
    return Formula(nodes[-1])


def evaluate(formulas: Sequence[Formula], *blocks: Array) -> Array:
    """The formulas as columns, at the rows of `blocks` set side by side."""
    columns = [column for block in blocks for column in block.T]
    result = np.empty((len(blocks[0]), len(formulas)))
    with np.errstate(all="ignore"):
        for index, formula in enumerate(formulas):
            result[:, index] = formula.at(columns)
    return result
