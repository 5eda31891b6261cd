"""An expression that can be evaluated at points and bounded over boxes, with no generated code."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..support.arrays import Array
from . import algebra, graph
from .compiled import CompiledProgram, can_compile
from .graph import ONE, ZERO, Node, Operand
from .interval import Interval
from .operations import OPERATIONS
from .program import Evaluator, Program

_Row = tuple[str, Fraction, list[int]]

_COMPILED_FROM = 400  # Steps. NumPy takes about a microsecond for each, however few the rows.


class Formula:
    """A function of numbered variables. Its arguments are one array or interval a variable.

    Values are computed as it was written. Bounds and derivatives use its `collected` form.
    """

    def __init__(self, node: Node) -> None:
        self.node = node
        self._derivatives: dict[int, Formula] = {}

    @staticmethod
    def as_written(node: Node) -> Formula:
        """One that is its own collected form: for a graph that was built with care for sharing."""
        formula = Formula(node)
        vars(formula)["collected"] = formula
        return formula

    @cached_property
    def variables(self) -> list[int]:
        return graph.variables_of(self.node)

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
    return _shared_program(tuple(formula.node for formula in formulas))(blocks)


@lru_cache(maxsize=256)
def _shared_program(results: tuple[Node, ...]) -> Callable[[Sequence[Array]], Array]:
    program = Program(results)
    if len(program.steps) >= _COMPILED_FROM and can_compile(program):
        compiled, width = CompiledProgram(results), max(index for _, index in program.variables) + 1

        def in_one_loop(blocks: Sequence[Array]) -> Array:
            rows = np.ascontiguousarray(np.concatenate(blocks, axis=1), np.float64)
            if rows.shape[1] < width:  # The loop checks no index.
                raise IndexError(f"the formulas need {width} columns, got {rows.shape[1]}")
            return compiled(rows, rows)

        return in_one_loop
    on_numbers = program.on_numbers()

    def by_columns(blocks: Sequence[Array]) -> Array:
        values = np.empty((len(blocks[0]), len(results)))
        with np.errstate(all="ignore"):
            for index, column in enumerate(on_numbers([c for block in blocks for c in block.T])):
                values[:, index] = column
        return values

    return by_columns
