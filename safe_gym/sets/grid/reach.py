"""Where holding a box of actions can take a box of states. docs/grid.md has the proof."""

import math

from ...support.arrays import Array
from ...support.jit import compiled_part, inlined_part
from .blocks import any_marked, copy_block, enlarge
from .scratch import Scratch
from .tables import CHANGE, POSITION, Tables, affine_span, motion_table

# In pads: what each hold of several adds to each face, since the state is read anew.
CREEP = 3.0
_UNDEFINED = 1e100


@inlined_part
def _covering_cell(tables: Tables, axis: int, side: int, position: float) -> int:
    """A cell whose padding holds a neighbourhood of this face, as far inward as possible."""
    pad, last = tables.pad[axis], tables.shape[axis] - 1
    position = min(max(position, -1.0), last + 2.0)
    cell = math.ceil(position - 1.5 * pad) - 1 if side else math.floor(position + 1.5 * pad)
    return int(min(max(cell, 0), last))


@inlined_part
def _motion(
    tables: Tables, axis: int, kind: int, block: Array, actions: Array
) -> tuple[float, float]:
    return affine_span(tables, axis, motion_table(tables, axis, kind), block, actions)


@inlined_part
def _is_past(tables: Tables, axis: int, position: float) -> bool:
    return not -tables.pad[axis] <= position <= tables.shape[axis] + tables.pad[axis]


@compiled_part
def _stays_in(
    tables: Tables, axis: int, side: int, to: float, actions: Array, work: Scratch
) -> bool:
    """Whether the states behind a face that goes past a wall, as far as `to`, stay inside."""
    count = tables.shape[axis]
    outward = work.speed[axis, side] if side else -work.speed[axis, side]
    if not (tables.closed[axis, int(to > 0)] and abs(outward) < _UNDEFINED):
        return False
    if int(to > 0) != side or outward < 0:
        return True
    # A wall's tables speak only of the cells along it. From the others a jump must fall short.
    if (
        not tables.substeps
        and outward > 1
        and work.substep_path[axis, 0] < work.substep_path[axis, 1]
    ):
        return False
    if work.substep_path[axis, side] != side * (count - 1):
        # A flow is checked again, once its path has grown to the wall.
        return bool(tables.substeps)
    bound = _motion(tables, axis + 3 * (1 + side), CHANGE, work.substep_path, actions)[side]
    return bound <= 0 if side else bound >= 0


@inlined_part
def _bound_face_speeds(tables: Tables, actions: Array, duration: float, work: Scratch) -> bool:
    """Find a speed for each face of the box that bounds x' on all the cells the face sweeps."""
    position, swept, path, face = work.position, work.swept, work.substep_path, work.face
    for axis in range(tables.first_axis, 3):
        for side in range(2):
            cell = _covering_cell(tables, axis, side, position[axis, side])
            swept[axis, side, 0] = swept[axis, side, 1] = cell
    grew = True
    while grew:
        grew = False
        for axis in range(tables.first_axis, 3):
            path[axis, 0] = face[axis, 0] = min(swept[axis, 0, 0], swept[axis, 1, 0])
            path[axis, 1] = face[axis, 1] = max(swept[axis, 0, 1], swept[axis, 1, 1])
        if any_marked(tables.unsafe, path):
            return False
        for axis in range(tables.first_axis, 3):
            for side in range(2):
                if tables.substeps:  # In discrete time any state may jump past a face.
                    face[axis, 0], face[axis, 1] = swept[axis, side, 0], swept[axis, side, 1]
                work.speed[axis, side] = _motion(tables, axis, CHANGE, face, actions)[side]
            face[axis, 0], face[axis, 1] = path[axis, 0], path[axis, 1]
            is_still = work.speed[axis, 0] == work.speed[axis, 1] == 0
            is_still = is_still and _motion(tables, axis, CHANGE, path, actions) == (0.0, 0.0)
            work.is_moving[axis] |= not is_still
            for side in range(2):
                speed = work.speed[axis, side]
                creep = CREEP * tables.pad[axis] * (2 * side - 1) * work.is_moving[axis]
                arrival = position[axis, side] + speed * duration
                for _ in range(2 if duration > 1 else 1):
                    if _is_past(tables, axis, arrival) and not _stays_in(
                        tables, axis, side, arrival, actions, work
                    ):
                        return False
                    cell = _covering_cell(tables, axis, side, arrival)
                    if not swept[axis, side, 0] <= cell <= swept[axis, side, 1]:
                        swept[axis, side, int(cell > swept[axis, side, 1])] = cell
                        grew = True
                    arrival = work.next_box[axis, side] = (
                        work.box[axis, side] + (speed + creep) * duration
                    )
    return True


@inlined_part
def _jump(tables: Tables, actions: Array, work: Scratch) -> bool:
    """One step in discrete time: the image of the map, within the box moved by its change."""
    copy_block(work.hold_starts, work.substep_path)
    for axis in range(tables.first_axis, 3):
        low, high = _motion(tables, axis, POSITION, work.hold_starts, actions)
        least, most = _motion(tables, axis, CHANGE, work.hold_starts, actions)
        work.change[axis, 0] = work.speed[axis, 0] = least
        work.change[axis, 1] = work.speed[axis, 1] = most
        work.is_moving[axis] = least != 0 or most != 0
        work.position[axis, 0] = max(low, work.position[axis, 0] + least)
        work.position[axis, 1] = min(high, work.position[axis, 1] + most)
        for side in range(2):
            to = work.position[axis, side]
            if _is_past(tables, axis, to) and not _stays_in(tables, axis, side, to, actions, work):
                return False
    return True


@inlined_part
def _flow(tables: Tables, actions: Array, holds: int, work: Scratch) -> bool:
    pieces = tables.substeps if holds == 1 else 1
    for _ in range(pieces):
        if not _bound_face_speeds(tables, actions, holds / pieces, work):
            return False
        enlarge(work.path, work.substep_path)
        for axis in range(tables.first_axis, 3):
            lowest, highest = -2 * tables.pad[axis], tables.shape[axis] + 2 * tables.pad[axis]
            for side in range(2):
                moved = work.position[axis, side] + work.speed[axis, side] * holds / pieces
                work.position[axis, side] = min(max(moved, lowest), highest)
            if len(tables.losses):
                low, high = _motion(tables, axis, CHANGE, work.substep_path, actions)
                work.change[axis, 0] += low / pieces
                work.change[axis, 1] += high / pieces
    return True


@inlined_part
def advance(tables: Tables, actions: Array, holds: int, work: Scratch) -> bool:
    """Carry `work.box` to `work.next_box`. False if a state may break a constraint on the way."""
    for axis in range(tables.first_axis, 3):
        pad, count = tables.pad[axis], tables.shape[axis]
        low, high = work.box[axis, 0], work.box[axis, 1]
        low = -2 * pad if low <= 0 and tables.closed[axis, 0] else low - pad
        high = count + 2 * pad if high >= count and tables.closed[axis, 1] else high + pad
        work.position[axis, 0], work.position[axis, 1] = low, high
        first, last = _covering_cell(tables, axis, 0, low), _covering_cell(tables, axis, 1, high)
        work.hold_starts[axis, 0], work.hold_starts[axis, 1] = min(first, last), max(first, last)
        work.change[axis, 0], work.change[axis, 1], work.is_moving[axis] = 0.0, 0.0, 0
    copy_block(work.hold_starts, work.path)
    is_jump = holds == 1 and not tables.substeps
    if not (_jump(tables, actions, work) if is_jump else _flow(tables, actions, holds, work)):
        return False
    if holds == 1:
        for axis in range(tables.first_axis, 3):
            pad = tables.pad[axis]
            for side in range(2):  # A state that does not move at all is read the same again.
                read = work.position[axis, side] + pad * (2 * side - 1)
                # A reading between a closed wall and its cell is placed in that cell.
                read = max(read, pad) if side else min(read, tables.shape[axis] - pad)
                work.next_box[axis, side] = read if work.is_moving[axis] else work.box[axis, side]
    return True
