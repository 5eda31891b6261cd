"""Proofs that span several holds, for a dt so short that one hold only blurs a cell.

A detour holds one action from a cell until the whole box of states is certified. It is cut into
legs, along each of which the box's faces move at constant speeds. The boxes on the way are
certified too, so that the next state always is.
"""

from __future__ import annotations

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled, compiled_part, inlined_part
from .blocks import any_marked, copy_block
from .conditions import level_needed
from .reach import CREEP
from .scratch import Scratch
from .tables import CHANGE, Tables, affine_span, enter_cell, motion_table

MOST_LEGS = 16
_CELLS_PER_LEG = 2.0

# A leg is stored as its first box, its last, and then its number of holds and its action.
LEG_SHAPE = (3, 3, 2)
FIRST, LAST, HELD = 0, 1, 2


@compiled_part
def holds_per_leg(tables: Tables, action: Array, block: Array) -> int:
    fastest = 0.0
    for axis in range(tables.first_axis, 3):
        low, high = affine_span(tables, axis, motion_table(tables, axis, CHANGE), block, action)
        fastest = max(fastest, -low, high, CREEP * tables.pad[axis])
    return int(min(max(_CELLS_PER_LEG / fastest, 1.0), 1e6))


@inlined_part
def _only_grew(tables: Tables, work: Scratch) -> bool:
    """Then the next leg starts from all these states again, and will not leave a cell behind."""
    grew = True
    for axis in range(tables.first_axis, 3):
        grew &= work.next_box[axis, 0] <= work.box[axis, 0]
        grew &= work.next_box[axis, 1] >= work.box[axis, 1]
    return grew


@inlined_part
def detour(
    tables: Tables, action: Array, cell: int, blocked: Array, work: Scratch, legs: Array
) -> int:
    """The number of legs after which the cell lies among those not blocked; 0 if it never does.

    In mode "stabilize" V must fall all the way, so that the legs outlast any core level.
    """
    enter_cell(tables, cell, work)
    copy_block(work.cell, work.end)
    for leg in range(MOST_LEGS):
        holds = holds_per_leg(tables, action, work.end)
        if level_needed(tables, action, holds, tables.unsafe, work) > -np.inf:
            return 0
        copy_block(work.box, legs[leg, FIRST])
        copy_block(work.next_box, legs[leg, LAST])
        legs[leg, HELD, 0, 0] = holds
        if not any_marked(blocked, work.end):
            return leg + 1
        if _only_grew(tables, work):
            return 0
        copy_block(work.next_box, work.box)
    return 0


@compiled
def collect_legs(
    tables: Tables, cells: Array, actions: Array, level: float, blocked: Array, work: Scratch
) -> Array:
    """The legs of each of these cells whose action needs a detour."""
    found, count = np.zeros((1024, *LEG_SHAPE)), 0
    action = np.zeros((tables.inputs, 2))
    for cell in cells:
        for j in range(tables.inputs):
            action[j, 0] = action[j, 1] = actions[cell, j]
        enter_cell(tables, cell, work)
        if level_needed(tables, action, 1, blocked, work) <= level:
            continue
        if count + MOST_LEGS > len(found):
            found = np.concatenate((found, found))
        legs = detour(tables, action, cell, blocked, work, found[count:])
        assert legs
        for _ in range(legs):
            for j in range(tables.inputs):
                found[count, HELD, 1, j] = action[j, 0]
            count += 1
    return found[:count]
