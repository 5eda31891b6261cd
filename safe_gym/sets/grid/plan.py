"""The tables that the certifying kernels read, and how to query them.

Positions are in cells and time is in holds. A block of cells is a (3, 2) array of first and last
indices.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled, compiled_inner, compiled_part, inlined_part

# Each axis has these tables, with one gain for each input.
CHANGE, POSITION, GAIN = 0, 1, 2
# They come for the three axes, then on each axis's low wall, then on its high wall.
MOTION_SETS = 9
# After them, each rated function has these, with a gradient along each of the three axes.
VALUE, WINDOW, JUMP, GRADIENT = 0, 1, 2, 3
# Then, for each corner of the band on d, its value there and the CHANGE of each axis.
FIRST_CORNER, PER_CORNER, MOST_CORNERS = 6, 4, 4

_GROUP, _LONG_RUN = 8, 24


class Plan(NamedTuple):
    values: Array  # Every table's (low, high) rows, end to end, `with_hulls`.
    rows: int  # Without the hulls.
    layout: Array  # For each table, its offset and three strides; 0 along an axis it ignores.
    shape: Array  # With the ghosts.
    pad: Array
    closed: Array  # (3, 2)
    first_axis: int
    inputs: int
    substeps: int  # 0 in discrete time.
    losses: Array  # 1 - exp(-K dt) for each barrier, then for V if the mode has it.
    weights: Array  # loss / (K dt) in continuous time, and 1 in discrete time.
    corners: Array  # How many corners each rated function has.
    barriers: int
    unsafe: Array  # The summed-area table of the cells that may break a constraint.
    # A reading's cell: how many there are, where the first lies, and how far the truth may be.
    reading_shape: Array
    reading_offset: Array
    reading_radius: Array


# A record, not a tuple of arrays: the kernels then pass one pointer to each other.
Scratch = Any
_BLOCK, _BOX = (np.int64, (3, 2)), (np.float64, (3, 2))
_SCRATCH = np.dtype(
    [
        ("window", *_BOX),  # The states that a reading's cell may stand for.
        ("cell", *_BLOCK),  # The block that holds them.
        ("box", *_BOX),  # In: the states to start from, as they are read. Its high ends are open.
        ("next", *_BOX),  # Out: the same after the holds.
        ("end", *_BLOCK),  # Out: the block that holds `next`.
        ("start", *_BLOCK),  # The block that holds the state at the start of any of the holds.
        ("finish", *_BLOCK),  # The same for their ends.
        ("path", *_BLOCK),  # The block that holds every state whose d drives the step.
        ("tube", *_BLOCK),  # The same for one substep.
        ("face", *_BLOCK),
        ("swept", np.int64, (3, 2, 2)),  # The cells that each face crosses along its own axis.
        ("moves", np.int64, (3,)),  # 0 for an axis along which no state moves at all.
        ("reach", *_BLOCK),  # Out: every path and end of a reading's cell.
        ("level", np.float64),  # Out: the core level that they need.
        ("stack", np.int64, (72, 3, 2)),  # The blocks that wait. Each split halves an axis.
        *((name, *_BOX) for name in ("position", "speed", "move", "corner_move", "gradient")),
    ],
    align=True,
)


def new_scratch() -> Scratch:
    return np.rec.array(np.zeros(1, _SCRATCH))[0]  # Attributes then work without the compiler too.


def summed_area(marked: Array) -> Array:
    sums = np.zeros([side + 1 for side in marked.shape], np.int32)  # Numba compiles this slowly.
    _sum_areas(marked, sums)
    return sums


@compiled_inner
def _sum_areas(marked: Array, sums: Array) -> None:
    layers, rows, columns = marked.shape
    for i in range(layers):
        for j in range(rows):
            run = 0
            for k in range(columns):
                run += marked[i, j, k]
                beside = sums[i, j + 1, k + 1] + sums[i + 1, j, k + 1] - sums[i, j, k + 1]
                sums[i + 1, j + 1, k + 1] = run + beside


@inlined_part
def count_marked(sums: Array, block: Array) -> int:
    i, j, k = block[0, 0], block[1, 0], block[2, 0]
    p, q, r = block[0, 1] + 1, block[1, 1] + 1, block[2, 1] + 1
    far = sums[p, q, r] - sums[p, j, r] - sums[p, q, k] + sums[p, j, k]
    near = sums[i, q, r] - sums[i, j, r] - sums[i, q, k] + sums[i, j, k]
    return int(far - near)


@inlined_part
def any_marked(sums: Array, block: Array) -> bool:
    return count_marked(sums, block) != 0


@compiled
def count_marked_each(sums: Array, blocks: Array) -> Array:
    return np.array([count_marked(sums, block) for block in blocks])


@inlined_part
def copy_block(source: Array, target: Array) -> None:
    for axis in range(3):
        target[axis, 0], target[axis, 1] = source[axis, 0], source[axis, 1]


@inlined_part
def enlarge(block: Array, other: Array) -> None:
    for axis in range(3):
        block[axis, 0] = min(block[axis, 0], other[axis, 0])
        block[axis, 1] = max(block[axis, 1], other[axis, 1])


def with_hulls(rows: Array) -> Array:
    """The rows, then the hull of each whole group of them, then the hulls of those, and so on."""
    levels = [rows]
    while count := len(levels[-1]) // _GROUP:
        groups = levels[-1][: count * _GROUP].reshape(count, _GROUP, 2)
        levels.append(np.column_stack([groups[..., 0].min(axis=1), groups[..., 1].max(axis=1)]))
    return np.concatenate(levels)


@inlined_part
def _scan(values: Array, first: int, stop: int, low: float, high: float) -> tuple[float, float]:
    for index in range(first, stop):
        least, most = values[np.uint64(index), 0], values[np.uint64(index), 1]
        low = least if least < low else low
        high = most if most > high else high
    return low, high


@compiled_part
def _scan_far(
    values: Array, rows: int, first: int, stop: int, low: float, high: float
) -> tuple[float, float]:
    """The same as `_scan`, reading each whole group from its hull."""
    level = 0
    while stop - first > _LONG_RUN:
        inner_first, inner_stop = (first + _GROUP - 1) // _GROUP, stop // _GROUP
        low, high = _scan(values, level + first, level + inner_first * _GROUP, low, high)
        low, high = _scan(values, level + inner_stop * _GROUP, level + stop, low, high)
        first, stop, level, rows = inner_first, inner_stop, level + rows, rows // _GROUP
    return _scan(values, level + first, level + stop, low, high)


@inlined_part
def span(plan: Plan, table: int, block: Array) -> tuple[float, float]:
    """The least and greatest value of a table over a block of cells."""
    return _span(plan.values, plan.rows, plan.layout, table, block)


@compiled_part
def _span(values: Array, rows: int, layout: Array, table: int, block: Array) -> tuple[float, float]:
    """Dozens of places call this, and a copy in each would take seconds to compile."""
    low, high = np.inf, -np.inf
    offset, a, b, c = layout[table, 0], layout[table, 1], layout[table, 2], layout[table, 3]
    # Entries lie side by side along the last axis that the table has.
    along, across = (2, b) if c else (1, 0)
    step = c or b
    for i in range(block[0, 0], (block[0, 1] if a else block[0, 0]) + 1):
        for j in range(block[1, 0], (block[1, 1] if across else block[1, 0]) + 1):
            row = offset + i * a + j * across
            first, stop = row + block[along, 0] * step, row + block[along, 1] * step + 1
            if stop - first > _LONG_RUN:
                low, high = _scan_far(values, rows, first, stop, low, high)
            else:
                low, high = _scan(values, first, stop, low, high)
    return low, high


@inlined_part
def times(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    return min(a * c, a * d, b * c, b * d), max(a * c, a * d, b * c, b * d)


@inlined_part
def motion_table(plan: Plan, axis: int, kind: int) -> int:
    return axis * (GAIN + plan.inputs) + kind


@inlined_part
def affine(plan: Plan, axis: int, drift: int, block: Array, actions: Array) -> tuple[float, float]:
    low, high = span(plan, drift, block)
    for j in range(plan.inputs):
        gain = motion_table(plan, axis, GAIN + j)
        if plan.layout[gain, 1] | plan.layout[gain, 2] | plan.layout[gain, 3]:
            least, most = span(plan, gain, block)
        else:  # Most gains are constant.
            row = plan.layout[gain, 0]
            least, most = plan.values[row, 0], plan.values[row, 1]
        least, most = times(least, most, actions[j, 0], actions[j, 1])
        low, high = low + least, high + most
    return low, high


@inlined_part
def enter_cell(plan: Plan, cell: int, work: Scratch) -> bool:
    """Start from all the states that a reading's cell stands for. False if none is on the grid."""
    on_grid = True
    for axis in range(2, plan.first_axis - 1, -1):
        left = cell % plan.reading_shape[axis] + plan.reading_offset[axis]
        cell //= plan.reading_shape[axis]
        low = max(left - plan.reading_radius[axis], 0.0)
        high = min(left + 1 + plan.reading_radius[axis], plan.shape[axis])
        work.window[axis, 0], work.window[axis, 1] = low, high
        work.cell[axis, 0], work.cell[axis, 1] = math.floor(low), math.ceil(high) - 1
        on_grid &= low < high
    copy_block(work.window, work.box)
    return on_grid


@inlined_part
def leverage(plan: Plan, j: int, work: Scratch) -> float:
    """How many cells one unit of input j moves the state in a hold, at most."""
    most = 1e-200
    for axis in range(plan.first_axis, 3):
        low, high = span(plan, motion_table(plan, axis, GAIN + j), work.cell)
        most = max(most, -low, high)
    return most
