"""Reads the SymPy trees that pickles in agents of formats 1 and 2 may hold, by their old names."""

from functools import reduce
from typing import Any

import sympy

from . import formula, graph

_NAMES = {"Add": "add", "Mul": "multiply", "Pow": "power", "Magnitude": "abs", "Larger": "max"}

Magnitude, Sign, Spike, Larger = (
    type(name, (sympy.Function,), {}) for name in ("Magnitude", "Sign", "Spike", "Larger")
)


def _node(tree: Any) -> graph.Node:
    if tree.is_Atom:
        return graph.variable(int(tree.name[1:])) if tree.is_Symbol else graph.constant(float(tree))
    name, parts = type(tree).__name__, [_node(part) for part in tree.args]
    operation = _NAMES.get(name, name.lower())
    if len(parts) == 1:
        return graph.apply(operation, *parts)
    return reduce(lambda left, right: graph.apply(operation, left, right), parts)


def Formula(tree: Any) -> formula.Formula:
    return formula.Formula(_node(tree))
