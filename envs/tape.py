"""Formulas as one list of operations, with shared terms computed once, run by a compiled loop."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy

from safe_gym.expressions.formula import Formula, variable
from safe_gym.expressions.functions import Larger, Magnitude
from safe_gym.support.arrays import Array
from safe_gym.support.jit import compiled

_OPERATIONS = (
    *(sympy.Add, sympy.Mul, sympy.Pow, Larger, Magnitude, sympy.sin, sympy.cos, sympy.tan),
    *(sympy.sinh, sympy.cosh, sympy.tanh, sympy.atan, sympy.exp, sympy.log),
)
_ADD, _MUL, _POW, _MAX, _ABS, _SIN, _COS, _TAN, _SINH, _COSH, _TANH, _ATAN, _EXP, _LOG = range(14)


class Tape:
    """`known` gives formulas for some of the variables. Its arguments are the others, in order."""

    def __init__(self, rows: Sequence[Formula], known: Mapping[int, Formula], count: int) -> None:
        free = [variable(index) for index in range(count) if index not in known]
        slots: dict[Any, int] = {symbol: slot for slot, symbol in enumerate(free)}
        memory, steps = [0.0] * len(free), []

        def fresh(value: float = 0.0) -> int:
            memory.append(value)
            return len(memory) - 1

        def apply(operation: Any, left: int, right: int) -> int:
            steps.append((_OPERATIONS.index(operation), left, right, result := fresh()))
            return result

        def slot_of(node: Any) -> int:
            if node not in slots:
                parts = [slot_of(argument) for argument in node.args]
                if not parts:
                    slots[node] = fresh(float(node) if node.is_real else np.nan)
                elif len(parts) == 1:
                    slots[node] = apply(node.func, parts[0], parts[0])
                else:
                    slots[node] = reduce(lambda a, b: apply(node.func, a, b), parts)
            return slots[node]

        slots |= {variable(index): slot_of(each.expression) for index, each in known.items()}
        self._results = np.array([slot_of(row.expression) for row in rows])
        self._steps, self._memory = np.array(steps, np.int64).reshape(-1, 4), np.array(memory)

    def __call__(self, first: Array, rest: Array) -> Array:
        """The formulas as columns. The arguments come in two blocks, with a row for each point."""
        return _run(self._steps, self._memory.copy(), self._results, first, rest)


@compiled
def _run(steps: Array, memory: Array, results: Array, first: Array, rest: Array) -> Array:
    values, width = np.empty((len(first), len(results))), first.shape[1]
    for row in range(len(first)):
        for column in range(width + rest.shape[1]):
            memory[column] = first[row, column] if column < width else rest[row, column - width]
        for step in range(len(steps)):
            left, right = memory[steps[step, 1]], memory[steps[step, 2]]
            memory[steps[step, 3]] = _operate(steps[step, 0], left, right)
        for column in range(len(results)):
            values[row, column] = memory[results[column]]
    return values


@compiled
def _operate(operation: int, a: float, b: float) -> Any:
    if operation == _ADD:
        return a + b
    if operation == _MUL:
        return a * b
    if operation == _POW:
        return np.power(a, b)
    if operation == _MAX:
        return np.maximum(a, b)
    if operation == _ABS:
        return abs(a)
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
