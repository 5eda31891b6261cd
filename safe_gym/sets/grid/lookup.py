"""The per-step path. It only reads tables.

`frame` has one row for each state, with the columns named below.
"""

import math

from ...support.arrays import Array
from ...support.jit import compiled_inner, inlined_part

ORIGIN, CELLS_PER_UNIT, COUNT, LOWEST, HIGHEST, WRAPS = range(6)

_JUST_UNDER_ONE = 1 - 2.0**-52


@inlined_part
def position(frame: Array, axis: int, value: float) -> float:
    """In cells from the origin, and on the grid. It is -1 for a value that no cell holds."""
    if not frame[axis, LOWEST] <= value <= frame[axis, HIGHEST]:  # NaN fails this too.
        return -1.0
    cells, count = (value - frame[axis, ORIGIN]) * frame[axis, CELLS_PER_UNIT], frame[axis, COUNT]
    if frame[axis, WRAPS]:
        cells -= count * math.floor(cells / count)
    return float(min(max(cells, 0.0), count * _JUST_UNDER_ONE))


@inlined_part
def cell_of(frame: Array, states: Array, row: int) -> int:
    cell = 0
    for axis in range(len(frame)):
        place = position(frame, axis, states[row, axis])
        if place < 0:
            return -1
        cell = cell * int(frame[axis, COUNT]) + int(place)
    return cell


@compiled_inner
def locate(frame: Array, states: Array, cells: Array) -> None:
    """Write each state's cell into `cells`, or -1 for a state off the grid."""
    for row in range(len(states)):
        cells[row] = cell_of(frame, states, row)


@inlined_part
def _is_nearer(boxes: Array, box: int, rival: int, actions: Array, row: int) -> bool:
    """Compare |u - a|^2 - |u - b|^2 = (b - a).(2u - a - b), which does not cancel for a huge u."""
    difference = 0.0
    for j in range(actions.shape[1]):
        u = min(max(actions[row, j], -1e200), 1e200)
        a = min(max(u, boxes[box, j, 0]), boxes[box, j, 1])
        b = min(max(u, boxes[rival, j, 0]), boxes[rival, j, 1])
        difference += (b - a) * ((u - a) + (u - b))
    return difference < 0


@compiled_inner
def project(frame: Array, starts: Array, boxes: Array, states: Array, actions: Array) -> int:
    """Move each action to the nearest of its cell's boxes. Return -1, or the first bad row."""
    for row in range(len(states)):
        cell = cell_of(frame, states, row)
        if cell < 0 or starts[cell] == starts[cell + 1]:
            return row
        best = starts[cell]
        for box in range(best + 1, starts[cell + 1]):
            if _is_nearer(boxes, box, best, actions, row):
                best = box
        for j in range(actions.shape[1]):
            if not math.isfinite(actions[row, j]):
                return row
            low, high = boxes[best, j, 0], boxes[best, j, 1]
            actions[row, j] = min(max(actions[row, j], low), high)
    return -1
