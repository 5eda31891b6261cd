"""Refuses an expression that is undefined somewhere on the plant's box."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy

from ..errors import SafeGymError
from ..support.arrays import Array
from .formula import Formula, evaluate
from .interval import Interval

_MAX_BOXES = 20_000
_MAX_SPLITS = 40

_Test = Callable[[Interval], Any]


def _hazards(expression: Any) -> Iterator[tuple[Any, _Test, str]]:
    """Each operand with a restricted domain: where it is surely fine, and the fault otherwise."""

    def nonzero(x: Interval) -> Any:
        return (x.low > 0) | (x.high < 0)

    for node in dict.fromkeys(sympy.postorder_traversal(expression)):
        if node.is_Pow and node.exp.is_Number:
            if node.exp < 0:
                yield node.base, nonzero, "division by a range that holds 0"
        elif node.is_Pow or node.func == sympy.log:
            yield node.args[0], lambda x: x.low > 0, "log or power of a range that holds 0 or less"
        elif node.func == sympy.tan:
            yield sympy.cos(node.args[0]), nonzero, "tan of a range that holds a pole"


def _unproven_point(operand: Formula, is_fine: _Test, box: Array) -> Array | None:
    """Bisect the box until every part is fine, or return a point of a part that never is."""
    parts = box[None].copy()
    for split in range(_MAX_SPLITS * max(len(operand.variables), 1)):
        ranges = [Interval(low, high) for low, high in parts.transpose(1, 2, 0)]
        with np.errstate(all="ignore"):
            parts = parts[~np.broadcast_to(is_fine(operand.over(ranges)), len(parts))]
        if not len(parts):
            return None
        if len(parts) > _MAX_BOXES or not operand.variables:
            break
        axis = operand.variables[split % len(operand.variables)]
        lower, upper = parts.copy(), parts
        lower[:, axis, 1] = upper[:, axis, 0] = parts[:, axis].mean(axis=1)
        parts = np.concatenate([lower, upper])
    return np.asarray(parts[0].mean(axis=1))


def require_defined(formula: Formula, box: Array, names: tuple[str, ...], key: str) -> None:
    """`box` has a (low, high) row for each of the variables `names`."""

    def refusal(fault: str, operand: Formula, point: Array) -> SafeGymError:
        place = ", ".join(f"{names[index]} = {point[index]:.4g}" for index in operand.variables)
        return SafeGymError(
            f"{key}: {fault}, near {place}. Narrow the bounds or rewrite the expression "
            "(an unknown ranges over +-bound, or +-norm_bound * scale)"
        )

    for expression, is_fine, fault in _hazards(formula.expression):
        operand = Formula(expression)
        point = _unproven_point(operand, is_fine, box)
        if point is not None:
            raise refusal(fault, operand, point)
    # A root may touch 0, where intervals cannot prove it defined. Such cells are never certified,
    # so samples are enough to tell the user of a real fault.
    points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (4096, len(box)))
    finite = np.isfinite(evaluate([formula], points)[:, 0])
    if not finite.all():
        raise refusal("a root of a negative number, or an overflow", formula, points[~finite][0])
