"""The maps of [environment], as nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..expressions.operations import OPERATIONS
from ..expressions.program import Program
from ..plant.maps import ActionMap, StateMap
from .graph import Graph, Value, joined, where


def _atan2(y: Any, x: Any) -> Any:
    """Runtimes have no arctangent in float64. So a guess is turned by the tangent of its error.

    The first guess is within pi/4, and each turn leaves under half the cube of the error.
    """
    is_left = x < 0
    angle = where(y < 0, -1.0, 1.0) * np.pi * where(is_left, 0.75, 0.25)
    for _ in range(5):
        sine, cosine = np.sin(angle), np.cos(angle)
        along = x * cosine + y * sine
        angle = angle + (y * cosine - x * sine) / where(along == 0, 1.0, along)
    return where(y == 0, where(is_left, np.pi, 0.0), angle)


def _columns(graph: Graph, program: Program, arguments: Sequence[Value], zeros: Value) -> Value:
    """The program's results side by side. `zeros` has the shape of one column."""
    rules = {name: row.on_numbers for name, row in OPERATIONS.items()}
    rules["atan2"] = _atan2
    rules["atan"] = lambda x: _atan2(x, graph.constant(1.0))
    rules["sqrt"] = lambda x: graph.node("Sqrt", x)
    results = program.evaluator(rules, lambda number: graph.constant(float(number)))(arguments)
    return joined([zeros + each for each in results], 1)


def _zeros_like(column: Value) -> Value:
    return where(column > 0, 0.0, 0.0)  # type: ignore[no-any-return]


def states_of(state_map: StateMap, graph: Graph, shapes: Mapping[str, tuple[int, ...]]) -> Value:
    """`shapes` is of one row of each of the graph's inputs: the observation, or its parts."""
    parts: dict[str | None, Value] = {
        key: graph.node("Reshape", Value(graph, key, np.float64), [-1, math.prod(shapes[key])])
        for key in sorted(shapes)
    }
    parts[None] = joined(list(parts.values()), 1)
    entries = [parts[key].take([index], 1) for key, index in state_map.entries]
    return _columns(graph, state_map.program, entries, _zeros_like(parts[None].take([0], 1)))


def actions_of(action_map: ActionMap, inputs: Value) -> Value:
    columns = [inputs.take([j], 1) for j in range(len(action_map.middle))]
    program = Program([each.node for each in action_map.formulas])
    return _columns(inputs.graph, program, columns, _zeros_like(columns[0]))


def nearest_inputs(action_map: ActionMap, actions: Any) -> Any:
    """As the method of that name has it, for a map that is affine."""
    moved = actions.graph.node("MatMul", actions - action_map.offset, action_map.inverse.T.copy())
    return moved + action_map.middle
