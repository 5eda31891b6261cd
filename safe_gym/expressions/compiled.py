"""Runs a program on many points in one compiled loop, which serves every plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.jit import compiled
from .graph import Node
from .program import Program

_OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "power", "max", "min", "negate", "abs", "sqrt"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "exp", "log"),
)
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _MAX, _MIN, _NEGATE, _ABS, _SQRT = range(10)
_SIN, _COS, _TAN, _SINH, _COSH, _TANH, _ATAN, _EXP, _LOG = range(10, 19)


def can_compile(program: Program) -> bool:
    return bool(program.variables) and all(step.operation in _OPERATIONS for step in program.steps)


class CompiledProgram:
    def __init__(self, results: Sequence[Node]) -> None:
        program = Program(results)
        steps = [(_OPERATIONS.index(step.operation), *step[1:]) for step in program.steps]
        self._steps = np.array(steps, np.int64).reshape(-1, 4)
        self._variables = np.array(program.variables, np.int64).reshape(-1, 2)
        self._results, self._slots = np.array(program.results), np.zeros(program.size)
        for slot, number in program.constants:
            self._slots[slot] = number

    def __call__(self, first: Array, rest: Array) -> Array:
        """The results as columns. The variables come in two blocks, with a row for each point."""
        return run_steps(
            self._steps, self._variables, self._slots.copy(), self._results, first, rest
        )


@compiled
def run_steps(
    steps: Array, variables: Array, slots: Array, results: Array, first: Array, rest: Array
) -> Array:
    values, width = np.empty((len(first), len(results))), first.shape[1]
    for row in range(len(first)):
        for each in range(len(variables)):
            slot, index = variables[each, 0], variables[each, 1]
            slots[slot] = first[row, index] if index < width else rest[row, index - width]
        for step in range(len(steps)):
            left, right = slots[steps[step, 2]], slots[steps[step, 3]]
            slots[steps[step, 1]] = _operate(steps[step, 0], left, right)
        for column in range(len(results)):
            values[row, column] = slots[results[column]]
    return values


@compiled
def _operate(operation: int, a: float, b: float) -> Any:
    if operation == _ADD:
        return a + b
    if operation == _SUBTRACT:
        return a - b
    if operation == _MULTIPLY:
        return a * b
    if operation == _DIVIDE:
        return a / b
    if operation == _POWER:
        return a * a if b == 2 else np.power(a, b)
    if operation == _MAX:
        return np.maximum(a, b)
    if operation == _MIN:
        return np.minimum(a, b)
    if operation == _NEGATE:
        return -a
    if operation == _ABS:
        return abs(a)
    if operation == _SQRT:
        return np.sqrt(a)
    if operation == _SIN:
        return np.sin(a)
    if operation == _COS:
        return np.cos(a)
    if operation == _TAN:
        return np.tan(a)
    if operation == _SINH:
        return np.sinh(a)
    if operation == _COSH:
        return np.cosh(a)
    if operation == _TANH:
        return np.tanh(a)
    if operation == _ATAN:
        return np.arctan(a)
    return np.exp(a) if operation == _EXP else np.log(a)
