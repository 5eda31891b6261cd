"""Proves a box of actions for every certified state that a reading's cell may stand for."""

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled_part, inlined_part
from .blocks import copy_block, count_marked, enlarge
from .conditions import level_needed
from .scratch import Scratch
from .tables import Tables

NEVER = 2**40  # More failures than there are cells.


class Obligation(NamedTuple):
    """The first two are summed-area tables, and the last two have the kernels' three axes."""

    sources: Array  # The cells that need the proof.
    blocked: Array  # The cells that it may not end in.
    level: float
    kept: Array  # The cells that may not fail.
    failed: Array  # Out, if asked for.


@inlined_part
def _proves_box(
    tables: Tables, obligation: Obligation, actions: Array, legs: int, holds: int, work: Scratch
) -> bool:
    """Several holds must need no core, since a pilot may finish them under a lower one."""
    level = obligation.level if legs * holds == 1 else -np.inf
    for leg in range(legs):
        blocked = obligation.blocked if leg == legs - 1 else tables.unsafe
        needed = level_needed(tables, actions, holds, blocked, work)
        if needed > level:
            return False
        work.level = max(work.level, needed)
        enlarge(work.visited, work.path)
        enlarge(work.visited, work.end)
        copy_block(work.next_box, work.box)
    return True


@compiled_part
def count_failures(
    tables: Tables,
    obligation: Obligation,
    actions: Array,
    legs: int,
    holds: int,
    enough: int,
    work: Scratch,
) -> int:
    """How many cells of `work.window` fail, counting no further than `enough`.

    The actions are held for `legs` times `holds`. With `enough` at NEVER, the cells are marked.
    """
    copy_block(work.cell, work.stack[0])
    copy_block(work.cell, work.visited)
    work.level, waiting, count = -np.inf, 1, 0
    while waiting and count < enough:
        block, volume, longest = work.stack[waiting - 1], 1, 2
        for axis in range(tables.first_axis, 3):
            work.box[axis, 0] = max(work.window[axis, 0], block[axis, 0])
            work.box[axis, 1] = min(work.window[axis, 1], block[axis, 1] + 1)
            volume *= block[axis, 1] - block[axis, 0] + 1
            if block[axis, 1] - block[axis, 0] > block[longest, 1] - block[longest, 0]:
                longest = axis
        sources = count_marked(obligation.sources, block)
        if not sources or (
            sources == volume and _proves_box(tables, obligation, actions, legs, holds, work)
        ):
            waiting -= 1
        elif volume > 1:
            copy_block(block, work.stack[waiting])
            block[longest, 1] = (block[longest, 0] + block[longest, 1]) // 2
            work.stack[waiting, longest, 0] = block[longest, 1] + 1
            waiting += 1
        else:
            cell = block[0, 0], block[1, 0], block[2, 0]
            if obligation.kept[cell]:
                return NEVER
            if enough == NEVER:
                obligation.failed[cell] = True
            waiting, count = waiting - 1, count + 1
    return count
