"""Refuses an expression that is found to be undefined somewhere on the plant's box.

No proof rests on this: a bound over a place where a value may be undefined proves nothing.
"""

from collections.abc import Iterator

import numpy as np

from ..errors import SafeGymError
from ..support.arrays import Array
from .formula import Formula, evaluate
from .graph import Node, apply, ordered
from .interval import Interval

_MOST_PARTS = 1024
_SPLITS = 40  # Of each variable.
_SAMPLES = 4096


def _hazards(result: Node) -> Iterator[tuple[Node, bool, str]]:
    """Each operand that must not be 0, whether it may be negative, and the fault otherwise."""
    for node in ordered([result]):
        if node.operation == "divide":
            yield node.operands[1], True, "division by a range that holds 0"
        elif node.operation == "power" and node.operands[1].is_constant:
            if node.operands[1].number < 0:
                yield node.operands[0], True, "division by a range that holds 0"
        elif node.operation in ("power", "log"):
            yield node.operands[0], False, "log or power of a range that holds 0 or less"
        elif node.operation == "tan":
            yield apply("cos", node.operands[0]), True, "tan of a range that holds a pole"


def _point_near_zero(operand: Formula, may_be_negative: bool, box: Array) -> Array | None:
    """Bisect the parts of the box that may hold a fault, until none is left or they are tiny.

    Where they are too many, it follows those in which the operand is nearest to one.
    """
    parts, axes = box[None].copy(), operand.variables
    for split in range(_SPLITS * max(len(axes), 1)):
        sides = [Interval(low, high) for low, high in parts.transpose(1, 2, 0)]
        bounds = operand.tightly_over(sides) if split else operand.over(sides)
        is_fine = (bounds.low > 0) | (may_be_negative & (bounds.high < 0))
        parts = parts[~np.broadcast_to(is_fine, len(parts))]
        if not len(parts):
            return None
        values = evaluate([operand], parts.mean(axis=2))[:, 0]
        nearness = np.abs(values) if may_be_negative else values
        parts = parts[np.argsort(np.nan_to_num(nearness), kind="stable")[:_MOST_PARTS]]
        if axes:
            axis, lower, upper = axes[split % len(axes)], parts.copy(), parts
            lower[:, axis, 1] = upper[:, axis, 0] = parts[:, axis].mean(axis=1)
            parts = np.concatenate([lower, upper])
    return np.asarray(parts[0].mean(axis=1))


def _point_between_signs(operand: Formula, points: Array) -> Array | None:
    """An operand that takes both signs is 0, or has a pole of its own, on the line between."""
    values = evaluate([operand], points)[:, 0]
    if not ((values < 0).any() and (values > 0).any()):
        return None
    below, above = points[values < 0][0], points[values > 0][0]
    for _ in range(_SPLITS):
        middle = (below + above) / 2
        is_below = evaluate([operand], middle[None])[0, 0] < 0
        below, above = (middle, above) if is_below else (below, middle)
    return np.asarray(below)


def require_defined(formula: Formula, box: Array, names: tuple[str, ...], key: str) -> None:
    """`box` has a (low, high) row for each of the variables `names`."""

    def refusal(fault: str, operand: Formula, point: Array) -> SafeGymError:
        place = ", ".join(f"{names[index]} = {point[index]:.4g}" for index in operand.variables)
        return SafeGymError(
            f"{key}: {fault}, near {place}. Narrow the bounds or rewrite the expression "
            "(an unknown ranges over +-bound, or +-norm_bound * scale)"
        )

    points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_SAMPLES, len(box)))
    for node, may_be_negative, fault in dict.fromkeys(_hazards(formula.node)):
        operand = Formula(node)
        point = _point_near_zero(operand, may_be_negative, box)
        if point is None:
            point = _point_between_signs(operand, points)
        if point is not None:
            raise refusal(fault, operand, point)
    # A root may touch 0, where intervals cannot prove it defined.
    finite = np.isfinite(evaluate([formula], points)[:, 0])
    if not finite.all():
        raise refusal("a root of a negative number, or an overflow", formula, points[~finite][0])
