"""Which promises a box of actions keeps for a box of states. docs/grid.md has the proofs."""

import math

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled_part, inlined_part
from .blocks import any_marked, copy_block, enlarge
from .reach import advance
from .scratch import Scratch
from .tables import (
    FIRST_CORNER,
    GRADIENT,
    JUMP,
    MOST_CORNERS,
    MOTION_SETS,
    PER_CORNER,
    VALUE,
    WINDOW,
    Tables,
    affine_span,
    interval_product,
    motion_table,
    span,
)


@inlined_part
def _rated_table(tables: Tables, index: int, kind: int) -> int:
    return (
        motion_table(tables, MOTION_SETS, 0)
        + index * (FIRST_CORNER + MOST_CORNERS * PER_CORNER)
        + kind
    )


@compiled_part
def _least_change(tables: Tables, gradient: Array, move: Array) -> float:
    change = 0.0
    for axis in range(tables.first_axis, 3):
        change += interval_product(
            gradient[axis, 0], gradient[axis, 1], move[axis, 0], move[axis, 1]
        )[0]
    return change


@compiled_part
def _keeps_rate(tables: Tables, index: int, actions: Array, work: Scratch) -> bool:
    """W(next) >= (1 - loss) W(x), shown from the two ranges or by the mean-value theorem."""
    low, high = span(tables, _rated_table(tables, index, WINDOW), work.hold_starts)
    if actions[0, 0] < low or actions[0, 1] > high:
        return False
    value, loss = _rated_table(tables, index, VALUE), tables.losses[index]
    low, high = span(tables, value, work.hold_starts)
    if span(tables, value, work.hold_ends)[0] >= (1 - loss) * high:
        return True
    hull = work.hull
    copy_block(work.path, hull)
    enlarge(hull, work.hold_ends)
    for axis in range(tables.first_axis, 3):
        gradient = span(tables, _rated_table(tables, index, GRADIENT + axis), hull)
        work.gradient[axis, 0], work.gradient[axis, 1] = gradient
    rough = span(tables, _rated_table(tables, index, JUMP), hull)[0]
    if _least_change(tables, work.gradient, work.change) + rough >= -loss * low:
        return True
    # The d that moves the state fastest need not be the d that makes W least. The condition is
    # concave in d, so it holds on the whole band if it holds at each corner.
    for corner in range(tables.corners[index]):
        first = _rated_table(tables, index, FIRST_CORNER + corner * PER_CORNER)
        for axis in range(tables.first_axis, 3):
            move = affine_span(tables, axis, first + 1 + axis, work.path, actions)
            work.corner_change[axis, 0], work.corner_change[axis, 1] = move
        change = tables.weights[index] * _least_change(tables, work.gradient, work.corner_change)
        if change + rough < -loss * span(tables, first, work.path)[0]:
            return False
    return bool(tables.corners[index])


@compiled_part
def level_needed(
    tables: Tables, actions: Array, holds: int, blocked: Array, work: Scratch
) -> float:
    """The least core level at which every action of the box may be held from `work.box`.

    It is -inf if no core is needed, and inf if a hold may be unsafe, may break the barrier rate,
    or if the last may end in a cell that the summed-area table `blocked` marks.
    """
    if not advance(tables, actions, holds, work):
        return np.inf
    for axis in range(tables.first_axis, 3):
        low, high, count = work.next_box[axis, 0], work.next_box[axis, 1], tables.shape[axis]
        if (low < 0 and not tables.closed[axis, 0]) or (
            high > count and not tables.closed[axis, 1]
        ):
            return np.inf
        work.end[axis, 0] = math.floor(min(max(low, 0), count - 1))
        work.end[axis, 1] = math.ceil(max(min(high, count), 1)) - 1
    if any_marked(blocked, work.end):
        return np.inf
    if not len(tables.losses):
        return -np.inf
    copy_block(work.end, work.hold_ends)
    if holds > 1:
        copy_block(work.path, work.hold_starts)
        enlarge(work.hold_ends, work.path)
    for index in range(tables.barriers):
        if not _keeps_rate(tables, index, actions, work):
            return np.inf
    if len(tables.losses) == tables.barriers or _keeps_rate(tables, tables.barriers, actions, work):
        return -np.inf
    return -span(tables, _rated_table(tables, tables.barriers, VALUE), work.hold_ends)[0]
