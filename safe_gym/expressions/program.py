"""A graph as a list of steps, which numbers, intervals or any other arithmetic can run."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .graph import VARIABLE, Node, ordered
from .interval import Interval
from .operations import OPERATIONS

Evaluator = Callable[[Sequence[Any]], list[Any]]


class Step(NamedTuple):
    """The numbers are slots. `right` is -1 for an operation on one operand."""

    operation: str
    result: int
    left: int
    right: int


class Program:
    """Slots are used again once their value is spent, since one may hold a whole grid."""

    def __init__(self, results: Sequence[Node]) -> None:
        nodes = ordered(results)
        leaves = [node for node in nodes if not node.operands]
        slots = {node: slot for slot, node in enumerate(leaves)}
        self.variables = [(slots[n], int(n.number)) for n in leaves if n.operation == VARIABLE]
        self.constants = [(slots[n], n.number) for n in leaves if n.is_constant]
        self.steps: list[Step] = []
        self.size = len(leaves)
        last_reader: dict[Node, Node | None] = {each: n for n in nodes for each in n.operands}
        last_reader |= dict.fromkeys([*leaves, *results])
        spare: list[int] = []
        for node in (node for node in nodes if node.operands):
            spare += {slots[each] for each in node.operands if last_reader[each] is node}
            slots[node] = spare.pop() if spare else self.size
            self.size = max(self.size, slots[node] + 1)
            left, right = (*(slots[each] for each in node.operands), -1)[:2]
            self.steps.append(Step(node.operation, slots[node], left, right))
        self.results = [slots[node] for node in results]

    def evaluator(
        self, rules: Mapping[str, Callable[..., Any]], lift: Callable[[Fraction], Any]
    ) -> Evaluator:
        """`rules` has a function for each operation, and `lift` makes a constant's value."""
        steps = [(rules[step.operation], step.result, step.left, step.right) for step in self.steps]
        variables, results, start = self.variables, self.results, [None] * self.size
        for slot, number in self.constants:
            start[slot] = lift(number)

        def run(arguments: Sequence[Any]) -> list[Any]:
            slots: list[Any] = start.copy()
            for slot, index in variables:
                slots[slot] = arguments[index]
            for rule, result, left, right in steps:
                slots[result] = rule(slots[left]) if right < 0 else rule(slots[left], slots[right])
            return [slots[slot] for slot in results]

        return run

    def on_numbers(self) -> Evaluator:
        return self.evaluator(
            {name: row.on_numbers for name, row in OPERATIONS.items()}, np.float64
        )

    def on_intervals(self) -> Evaluator:
        """Its arguments must be intervals."""
        rules = {name: row.on_intervals for name, row in OPERATIONS.items()}
        return self.evaluator(rules, Interval.enclosing)
