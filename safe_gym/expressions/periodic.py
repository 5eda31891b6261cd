"""Proves that an expression repeats when an angle gains a whole turn, from its shape alone."""

import math
from typing import NamedTuple

from ..errors import SafeGymError
from .formula import Formula
from .graph import Node, fold, variable
from .operations import OPERATIONS

# A turn may be off by this share, which is far below the error allowed in reading a state.
TURN_TOLERANCE = 1e-8


class _Change(NamedTuple):
    """After a turn the value is sign * value + shift."""

    sign: int
    shift: float = 0.0


_SAME, _FLIPPED = _Change(1), _Change(-1)


def is_whole(ratio: float) -> bool:
    return round(ratio) != 0 and abs(ratio - round(ratio)) <= TURN_TOLERANCE * abs(ratio)


def _change(node: Node, parts: list[_Change]) -> _Change | None:
    """A node's change from those of its operands. None where no rule applies."""
    operation, first, last = node.operation, parts[0], parts[-1]
    left, right = node.operands[0], node.operands[-1]
    if operation in ("add", "subtract") and first.sign == last.sign:
        return _Change(first.sign, first.shift + last.shift * (1 if operation == "add" else -1))
    if operation == "negate":
        return _Change(first.sign, -first.shift)
    if operation == "multiply" and left.is_constant:
        return _Change(last.sign, last.shift * float(left.number))
    if operation in ("multiply", "divide") and right.is_constant and right.number:
        scale = right.number if operation == "multiply" else 1 / right.number
        return _Change(first.sign, first.shift * float(scale))
    if operation in ("sin", "cos", "tan") and first.sign == 1 and first.shift:
        halves = first.shift / math.pi
        if not is_whole(halves):
            return None
        return _FLIPPED if round(halves) % 2 and operation != "tan" else _SAME
    if any(part.shift for part in parts):
        return None
    if operation in ("multiply", "divide") or all(part == _SAME for part in parts):
        return _Change(math.prod(part.sign for part in parts))
    if operation == "power" and right.is_constant and right.number.denominator == 1:
        return _FLIPPED if right.number % 2 else _SAME
    return _Change(parity) if (parity := OPERATIONS[operation].parity) else None


def require_periodic(
    formula: Formula, axis: int, name: str, turn: float, key: str, *, advances: bool = False
) -> None:
    """With `advances`, the expression is the angle's next value, and must gain a turn with it."""

    def rule(node: Node, parts: list[_Change | None]) -> _Change | None:
        if not parts:
            return _Change(1, turn) if node is variable(axis) else _SAME
        known = [part for part in parts if part is not None]
        return _change(node, known) if len(known) == len(parts) else None

    change = fold(formula.collected.node, rule)
    if change and change.sign == 1 and math.isclose(change.shift, turn * advances, rel_tol=1e-12):
        return
    subject = f"its step, next - {name}," if advances else "it"
    raise SafeGymError(
        f"{key}: {name} wraps, so {subject} must be periodic: it must repeat when {name} gains "
        f"{turn:.10g}, the width of its box. Use {name} only inside sin, cos or tan, and give the "
        "box in full precision (pi is 3.141592653589793)"
    )
