"""Proves that an expression repeats when an angle gains a whole turn, from its shape alone."""

import math
from typing import Any, NamedTuple

import sympy

from ..errors import SafeGymError
from .formula import Formula, variable
from .functions import Magnitude

# A turn may be off by this share, which is far below the error allowed in reading a state.
TURN_TOLERANCE = 1e-8

_ODD = (sympy.sin, sympy.tan, sympy.sinh, sympy.tanh, sympy.atan)
_EVEN = (sympy.cos, sympy.cosh, Magnitude)


class _Change(NamedTuple):
    """After a turn the value is sign * value + shift."""

    sign: int
    shift: float = 0.0


_SAME, _FLIPPED = _Change(1), _Change(-1)


def is_whole(ratio: float) -> bool:
    return round(ratio) != 0 and abs(ratio - round(ratio)) <= TURN_TOLERANCE * abs(ratio)


def _change(node: Any, angle: Any, turn: float) -> _Change | None:
    """None where no rule applies."""
    if angle not in node.free_symbols:
        return _SAME
    if node == angle:
        return _Change(1, turn)
    changes = [_change(argument, angle, turn) for argument in node.args]
    parts = [part for part in changes if part is not None]
    if len(parts) < len(changes):
        return None
    if node.is_Add and len({part.sign for part in parts}) == 1:
        return _Change(parts[0].sign, sum(part.shift for part in parts))
    if node.is_Mul and len(parts) == 2 and node.args[0].is_Number:
        return _Change(parts[1].sign, float(node.args[0]) * parts[1].shift)
    if node.func in (sympy.sin, sympy.cos, sympy.tan) and parts[0].sign == 1 and parts[0].shift:
        halves = parts[0].shift / math.pi
        if not is_whole(halves):
            return None
        return _FLIPPED if round(halves) % 2 and node.func != sympy.tan else _SAME
    if any(part.shift for part in parts):
        return None
    if node.is_Mul or all(part == _SAME for part in parts):
        return _Change(math.prod(part.sign for part in parts))
    if node.is_Pow and node.exp.is_Integer:
        return _FLIPPED if node.exp % 2 else _SAME
    return _SAME if node.func in _EVEN else _FLIPPED if node.func in _ODD else None


def require_periodic(
    formula: Formula, axis: int, name: str, turn: float, key: str, *, advances: bool = False
) -> None:
    """With `advances`, the expression is the angle's next value, and must gain a turn with it."""
    change = _change(formula.expression, variable(axis), turn)
    if change and change.sign == 1 and math.isclose(change.shift, turn * advances, rel_tol=1e-12):
        return
    subject = f"its step, next - {name}," if advances else "it"
    raise SafeGymError(
        f"{key}: {name} wraps, so {subject} must be periodic: it must repeat when {name} gains "
        f"{turn:.10g}, the width of its box. Use {name} only inside sin, cos or tan, and give the "
        "box in full precision (pi is 3.141592653589793)"
    )
