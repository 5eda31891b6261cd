"""The tables that the certifying kernels read, and how to query them.

Positions are in cells and time is in holds.
"""

import math
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled_part, inlined_part
from .blocks import copy_block
from .scratch import Scratch

# Each axis has these tables, with one gain for each input.
CHANGE, POSITION, GAIN = 0, 1, 2
# They come for the three axes, then on each axis's low wall, then on its high wall.
MOTION_SETS = 9
# After them, each rated function has these, with a gradient along each of the three axes.
VALUE, WINDOW, JUMP, GRADIENT = 0, 1, 2, 3
# Then, for each corner of the band on d, its value there and the CHANGE of each axis.
FIRST_CORNER, PER_CORNER, MOST_CORNERS = 6, 4, 4

_GROUP, _LONG_RUN = 8, 24


class Tables(NamedTuple):
    """The kernels always see three axes, of which the plant's own are the last."""

    values: Array  # (rows and hulls, 2): every table's (low, high) rows, end to end, `with_hulls`.
    rows: int  # Without the hulls.
    layout: Array  # (tables, 4): its offset and three strides, 0 along an axis that it ignores.
    shape: Array  # (3,): the cells along each axis, with the ghosts.
    pad: Array  # (3,): in cells.
    closed: Array  # (3, 2): whether a state may rest on the low wall, and on the high one.
    first_axis: int  # The first of the plant's own.
    inputs: int
    reference: Array  # (MOTION_SETS, inputs): the action at which CHANGE and POSITION hold.
    substeps: int  # 0 in discrete time.
    # One entry for each rated function: the barriers, then V if the mode has it.
    losses: Array  # 1 - exp(-K dt).
    weights: Array  # loss / (K dt) in continuous time, and 1 in discrete time.
    corners: Array  # How many corners of the band it has.
    barriers: int
    unsafe: Array  # The summed-area table of the cells that may break a constraint.
    # Each (3,). A reading's cell: how many, where the first lies, and how far the truth may be.
    reading_shape: Array
    reading_offset: Array
    reading_radius: Array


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
def span(tables: Tables, table: int, block: Array) -> tuple[float, float]:
    """The least and greatest value of a table over a block of cells."""
    return _span(tables.values, tables.rows, tables.layout, table, block)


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
def interval_product(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    return min(a * c, a * d, b * c, b * d), max(a * c, a * d, b * c, b * d)


@inlined_part
def motion_table(tables: Tables, axis: int, kind: int) -> int:
    return axis * (GAIN + tables.inputs) + kind


@inlined_part
def affine_span(
    tables: Tables, axis: int, drift: int, block: Array, actions: Array
) -> tuple[float, float]:
    low, high = span(tables, drift, block)
    for j in range(tables.inputs):
        gain = motion_table(tables, axis, GAIN + j)
        if tables.layout[gain, 1] | tables.layout[gain, 2] | tables.layout[gain, 3]:
            least, most = span(tables, gain, block)
        else:  # Most gains are constant.
            row = tables.layout[gain, 0]
            least, most = tables.values[row, 0], tables.values[row, 1]
        at = tables.reference[axis, j]
        least, most = interval_product(least, most, actions[j, 0] - at, actions[j, 1] - at)
        low, high = low + least, high + most
    return low, high


@inlined_part
def enter_cell(tables: Tables, cell: int, work: Scratch) -> bool:
    """Start from all the states that a reading's cell stands for. False if none is on the grid."""
    on_grid = True
    for axis in range(2, tables.first_axis - 1, -1):
        left = cell % tables.reading_shape[axis] + tables.reading_offset[axis]
        cell //= tables.reading_shape[axis]
        low = max(left - tables.reading_radius[axis], 0.0)
        high = min(left + 1 + tables.reading_radius[axis], tables.shape[axis])
        work.window[axis, 0], work.window[axis, 1] = low, high
        work.cell[axis, 0], work.cell[axis, 1] = math.floor(low), math.ceil(high) - 1
        on_grid &= low < high
    copy_block(work.window, work.box)
    return on_grid


@inlined_part
def leverage(tables: Tables, j: int, work: Scratch) -> float:
    """How many cells one unit of input j moves the state in a hold, at most."""
    most = 1e-200
    for axis in range(tables.first_axis, 3):
        low, high = span(tables, motion_table(tables, axis, GAIN + j), work.cell)
        most = max(most, -low, high)
    return most
