"""Expressions as a graph in which equal parts are one node. Nothing here rounds or reorders."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any, TypeVar
from weakref import WeakValueDictionary

_Value = TypeVar("_Value")

VARIABLE, CONSTANT = "variable", "constant"


class Node:
    """An operation on other nodes. Make one with `variable`, `constant`, `apply` or an operator.

    `number` is a variable's index, or a constant's exact value.
    """

    __slots__ = ("__weakref__", "number", "operands", "operation")

    def __init__(self, operation: str, operands: tuple[Node, ...], number: Fraction) -> None:
        self.operation, self.operands, self.number = operation, operands, number

    @property
    def is_constant(self) -> bool:
        return self.operation == CONSTANT

    def __add__(self, other: Operand) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> Node:
        return apply("subtract", self, other)

    def __mul__(self, other: Operand) -> Node:
        return apply("multiply", self, other)

    def __truediv__(self, other: Operand) -> Node:
        return apply("divide", self, other)

    def __pow__(self, other: Operand) -> Node:
        return apply("power", self, other)

    def __neg__(self) -> Node:
        return apply("negate", self)


Operand = Node | float | Fraction

_nodes: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def _shared(operation: str, operands: tuple[Node, ...], number: Fraction = Fraction(0)) -> Node:
    # A node keeps its operands alive, so their ids are not reused while it has an entry.
    key = (operation, *map(id, operands)) if operands else (operation, number)
    return _nodes.get(key) or _nodes.setdefault(key, Node(operation, operands, number))


def variable(index: int) -> Node:
    return _shared(VARIABLE, (), Fraction(int(index)))


def constant(value: float | Fraction) -> Node:
    return _shared(CONSTANT, (), Fraction(value))


ZERO, ONE = constant(0), constant(1)


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else constant(value)


def apply(operation: str, *given: Operand) -> Node:
    """Only steps with 0 and 1 are skipped, which change no finite result."""
    operands = tuple(map(as_node, given))
    left, right = operands[0], operands[-1]
    match operation:
        case "add" | "subtract" if right is ZERO:
            return left
        case "add" | "subtract" if left is ZERO:
            return right if operation == "add" else -right
        case "multiply" if left is ZERO or right is ZERO:
            return ZERO
        case "multiply" if left is ONE:
            return right
        case "multiply" | "divide" | "power" if right is ONE:
            return left
        case "power" if right is ZERO:
            return ONE
        case "negate" if left.is_constant:
            return constant(-left.number)
    return _shared(operation, operands)


def ordered(results: Iterable[Node]) -> list[Node]:
    """Every node that the results need, each after its operands. Any depth is allowed."""
    done: dict[Node, None] = {}
    pending = list(results)[::-1]
    while pending:
        missing = [each for each in pending[-1].operands if each not in done]
        if missing:
            pending += missing[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def fold(result: Node, rule: Callable[[Node, list[_Value]], _Value]) -> _Value:
    """Give each node the value `rule(node, the values of its operands)`, once."""
    values: dict[Node, _Value] = {}
    for node in ordered([result]):
        values[node] = rule(node, [values[each] for each in node.operands])
    return values[result]


def substituted(result: Node, meanings: Mapping[int, Operand]) -> Node:
    known = {variable(index): as_node(meaning) for index, meaning in meanings.items()}
    return fold(
        result,
        lambda node, parts: apply(node.operation, *parts) if parts else known.get(node, node),
    )


def variables_of(result: Node) -> list[int]:
    return sorted(int(node.number) for node in ordered([result]) if node.operation == VARIABLE)
