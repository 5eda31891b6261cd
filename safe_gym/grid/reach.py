"""Where one hold can take a whole cell under a box of actions, and which promises it keeps.

Positions are in cells and time is in holds. A block of cells is a (3, 2) array of first and last
indices. docs/guarantee.md has the proofs.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .jit import compiled, compiled_inner

# Each axis has these tables, with one gain for each input.
CHANGE, POSITION, GAIN = 0, 1, 2
# After them, each rated function has these, with a gradient along each of the three axes.
VALUE, WINDOW, JUMP, GRADIENT = 0, 1, 2, 3


class Plan(NamedTuple):
    values: Array  # Every table's (low, high) rows, end to end.
    layout: Array  # For each table, its offset and three strides; 0 along an axis it ignores.
    shape: Array
    pad: Array
    first_axis: int
    inputs: int
    substeps: int  # 0 in discrete time.
    losses: Array  # 1 - exp(-K dt) for each barrier, then for V if the mode has it.
    barriers: int
    unsafe: Array  # The summed-area table of the cells outside E_n.


class Scratch(NamedTuple):
    cell: Array  # In: the block that holds the starting cell alone.
    end: Array  # Out: the block that holds the next state.
    position: Array
    move: Array
    speed: Array
    swept: Array
    tube: Array
    face: Array


@compiled
def new_scratch() -> Scratch:
    blocks, boxes = np.zeros((4, 3, 2), np.int64), np.zeros((3, 3, 2))
    swept = np.zeros((3, 2, 2), np.int64)
    return Scratch(blocks[0], blocks[1], boxes[0], boxes[1], boxes[2], swept, blocks[2], blocks[3])


@compiled
def summed_area(marked: Array) -> Array:
    layers, rows, columns = marked.shape
    sums = np.zeros((layers + 1, rows + 1, columns + 1), np.int32)
    for i in range(layers):
        for j in range(rows):
            run = 0
            for k in range(columns):
                run += marked[i, j, k]
                beside = sums[i, j + 1, k + 1] + sums[i + 1, j, k + 1] - sums[i, j, k + 1]
                sums[i + 1, j + 1, k + 1] = run + beside
    return sums


@compiled_inner
def any_marked(sums: Array, block: Array) -> bool:
    i, j, k = block[0, 0], block[1, 0], block[2, 0]
    p, q, r = block[0, 1] + 1, block[1, 1] + 1, block[2, 1] + 1
    far = sums[p, q, r] - sums[p, j, r] - sums[p, q, k] + sums[p, j, k]
    near = sums[i, q, r] - sums[i, j, r] - sums[i, q, k] + sums[i, j, k]
    return bool(far != near)


@compiled_inner
def span(plan: Plan, table: int, block: Array) -> tuple[float, float]:
    """The least and greatest value of a table over a block of cells."""
    layout, low, high = plan.layout, np.inf, -np.inf
    offset, a, b, c = layout[table, 0], layout[table, 1], layout[table, 2], layout[table, 3]
    for i in range(block[0, 0], (block[0, 1] if a else block[0, 0]) + 1):
        for j in range(block[1, 0], (block[1, 1] if b else block[1, 0]) + 1):
            row = offset + i * a + j * b
            for index in range(row + block[2, 0] * c, row + block[2, 1] * c + 1):
                low = min(low, plan.values[index, 0])
                high = max(high, plan.values[index, 1])
    return low, high


@compiled_inner
def _times(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    return min(a * c, a * d, b * c, b * d), max(a * c, a * d, b * c, b * d)


@compiled_inner
def motion_table(plan: Plan, axis: int, kind: int) -> int:
    return axis * (GAIN + plan.inputs) + kind


@compiled_inner
def _affine(plan: Plan, axis: int, drift: int, block: Array, actions: Array) -> tuple[float, float]:
    low, high = span(plan, motion_table(plan, axis, drift), block)
    for j in range(plan.inputs):
        least, most = span(plan, motion_table(plan, axis, GAIN + j), block)
        least, most = _times(least, most, actions[j, 0], actions[j, 1])
        low, high = low + least, high + most
    return low, high


@compiled_inner
def _covering_cell(position: float, side: int, pad: float) -> int:
    """A cell whose padding holds a neighbourhood of this face, as far inward as possible."""
    return math.ceil(position - 1.5 * pad) - 1 if side else math.floor(position + 1.5 * pad)


@compiled_inner
def _bound_face_speeds(plan: Plan, actions: Array, work: Scratch) -> bool:
    """Find a speed for each face of the box that bounds x' on all the cells the face sweeps."""
    position, swept, tube, face = work.position, work.swept, work.tube, work.face
    grew = True
    while grew:
        grew = False
        for axis in range(plan.first_axis, 3):
            tube[axis, 0] = face[axis, 0] = min(swept[axis, 0, 0], swept[axis, 1, 0])
            tube[axis, 1] = face[axis, 1] = max(swept[axis, 0, 1], swept[axis, 1, 1])
        if any_marked(plan.unsafe, tube):
            return False
        for axis in range(plan.first_axis, 3):
            for side in range(2):
                face[axis, 0], face[axis, 1] = swept[axis, side, 0], swept[axis, side, 1]
                speed = _affine(plan, axis, CHANGE, face, actions)[side] / plan.substeps
                work.speed[axis, side] = speed
                arrival, pad = position[axis, side] + speed, plan.pad[axis]
                if not -pad <= arrival <= plan.shape[axis] + pad:
                    return False
                cell = min(max(_covering_cell(arrival, side, pad), 0), plan.shape[axis] - 1)
                if not swept[axis, side, 0] <= cell <= swept[axis, side, 1]:
                    swept[axis, side, int(cell > swept[axis, side, 1])] = cell
                    grew = True
            face[axis, 0], face[axis, 1] = tube[axis, 0], tube[axis, 1]
    return True


@compiled_inner
def _flow(plan: Plan, actions: Array, work: Scratch) -> bool:
    """Carry the cell through the hold, as a box. False if it may leave E_n at any instant."""
    position = work.position
    for axis in range(plan.first_axis, 3):
        position[axis, 0] = work.cell[axis, 0] - plan.pad[axis]
        position[axis, 1] = work.cell[axis, 0] + 1 + plan.pad[axis]
        work.move[axis, 0] = work.move[axis, 1] = 0.0
    for _ in range(plan.substeps):
        for axis in range(plan.first_axis, 3):
            for side in range(2):
                cell = _covering_cell(position[axis, side], side, plan.pad[axis])
                cell = min(max(cell, 0), plan.shape[axis] - 1)
                work.swept[axis, side, 0] = work.swept[axis, side, 1] = cell
        if not _bound_face_speeds(plan, actions, work):
            return False
        for axis in range(plan.first_axis, 3):
            position[axis, 0] += work.speed[axis, 0]
            position[axis, 1] += work.speed[axis, 1]
            if len(plan.losses):
                low, high = _affine(plan, axis, CHANGE, work.tube, actions)
                work.move[axis, 0] += low / plan.substeps
                work.move[axis, 1] += high / plan.substeps
    return True


@compiled_inner
def _jump(plan: Plan, actions: Array, work: Scratch) -> None:
    for axis in range(plan.first_axis, 3):
        low, high = _affine(plan, axis, POSITION, work.cell, actions)
        work.position[axis, 0], work.position[axis, 1] = low, high
        if len(plan.losses):
            low, high = _affine(plan, axis, CHANGE, work.cell, actions)
            work.move[axis, 0], work.move[axis, 1] = low, high


@compiled_inner
def _rated_table(plan: Plan, index: int, kind: int) -> int:
    return motion_table(plan, 3, 0) + index * (GRADIENT + 3) + kind


@compiled_inner
def _keeps_rate(plan: Plan, index: int, actions: Array, work: Scratch) -> bool:
    """W(next) >= (1 - loss) W(x), shown from the two ranges or by the mean-value theorem."""
    low, high = span(plan, _rated_table(plan, index, WINDOW), work.cell)
    if actions[0, 0] < low or actions[0, 1] > high:
        return False
    value, loss = _rated_table(plan, index, VALUE), plan.losses[index]
    low, high = span(plan, value, work.cell)
    if span(plan, value, work.end)[0] >= (1 - loss) * high:
        return True
    hull = work.face
    for axis in range(plan.first_axis, 3):
        hull[axis, 0] = min(work.cell[axis, 0], work.end[axis, 0])
        hull[axis, 1] = max(work.cell[axis, 1], work.end[axis, 1])
    change = span(plan, _rated_table(plan, index, JUMP), hull)[0]
    for axis in range(plan.first_axis, 3):
        least, most = span(plan, _rated_table(plan, index, GRADIENT + axis), hull)
        change += _times(least, most, work.move[axis, 0], work.move[axis, 1])[0]
    return bool(change >= -loss * low)


@compiled_inner
def level_needed(plan: Plan, actions: Array, blocked: Array, work: Scratch) -> float:
    """The least core level at which every action of the box is certified for `work.cell`.

    It is -inf if no core is needed, and inf if the hold may be unsafe, may break the barrier rate,
    or may end in a cell that the summed-area table `blocked` marks.
    """
    if not plan.substeps:
        _jump(plan, actions, work)
    elif not _flow(plan, actions, work):
        return np.inf
    for axis in range(plan.first_axis, 3):
        low, high = work.position[axis, 0] - plan.pad[axis], work.position[axis, 1] + plan.pad[axis]
        if not 0 <= low <= high < plan.shape[axis]:
            return np.inf
        work.end[axis, 0], work.end[axis, 1] = int(low), int(high)
    if any_marked(blocked, work.end):
        return np.inf
    for index in range(plan.barriers):
        if not _keeps_rate(plan, index, actions, work):
            return np.inf
    if len(plan.losses) == plan.barriers or _keeps_rate(plan, plan.barriers, actions, work):
        return -np.inf
    return -span(plan, _rated_table(plan, plan.barriers, VALUE), work.end)[0]


@compiled_inner
def enter_cell(plan: Plan, cell: int, work: Scratch) -> None:
    for axis in range(2, plan.first_axis - 1, -1):
        work.cell[axis, 0] = work.cell[axis, 1] = cell % plan.shape[axis]
        cell //= plan.shape[axis]


@compiled_inner
def leverage(plan: Plan, j: int, work: Scratch) -> float:
    """How many cells one unit of input j moves the state in a hold, at most."""
    most = 1e-200
    for axis in range(plan.first_axis, 3):
        low, high = span(plan, motion_table(plan, axis, GAIN + j), work.cell)
        most = max(most, -low, high)
    return most
