"""For each cell of the readings, boxes of certified actions grown outward from its witness.

Along an input that takes a range every corner is a float32, so a cast never leaves the box.
"""

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array, lattice
from ...support.jit import compiled_long, compiled_part, inlined_part
from ...support.threads import in_parts
from ..interface import Problem
from .blocks import any_marked, summed_area
from .cells import Grid
from .fixed_point import CELLS_PER_THREAD, PARTS_PER_CORE, Witnesses
from .scratch import Scratch, new_scratch
from .solve import Solution
from .tables import Tables, enter_cell, leverage
from .window_proof import Obligation, count_failures

# With two inputs, the set is cut into slabs across the second.
_SLABS = 12
_MOST_SLABS_EACH_WAY = 24
_RUN = 16  # Most cells allow every action, and so many in a row can share the proof.


class ActionSets(NamedTuple):
    """A cell's actions are boxes[starts[cell]:starts[cell + 1]]."""

    starts: Array
    boxes: Array
    commits: Array  # Whether a pilot must then hold the cell's one action for its whole duration.


class _Search(NamedTuple):
    tables: Tables
    obligation: Obligation
    limits: Array
    along: int  # The first input that takes a range, or -1.
    most_boxes: int  # That one cell may need room for.
    run: int
    work: Scratch
    resolution: Array  # The smallest step worth taking along each input.
    piece: Array


@inlined_part
def _certifies(search: _Search, box: Array) -> bool:
    return not count_failures(search.tables, search.obligation, box, 1, 1, 1, search.work)


@inlined_part
def _copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j, 0], target[j, 1] = source[j, 0], source[j, 1]


@compiled_part
def _grow(search: _Search, box: Array) -> None:
    """Extend a certified box both ways along one input, one certified piece at a time."""
    piece, j = search.piece, search.along
    for side in range(2):
        _copy(box, piece)
        limit = search.limits[j, side]
        step = limit - box[j, side]
        while box[j, side] != limit:
            face = limit if abs(step) >= abs(limit - box[j, side]) else box[j, side] + step
            piece[j, 1 - side], piece[j, side] = box[j, side], np.float32(face)
            if piece[j, 0] < piece[j, 1] and _certifies(search, piece):
                box[j, side] = piece[j, side]
            elif abs(step) > search.resolution[j]:
                step /= 2
            else:
                break


@inlined_part
def _can_grow(search: _Search, box: Array) -> bool:
    """Try only the last and least step that `_grow` would, as most slabs have no room at all."""
    piece, j = search.piece, search.along
    for side in range(2):
        step = search.limits[j, side] - box[j, side]
        while abs(step) > search.resolution[j]:
            step /= 2
        _copy(box, piece)
        piece[j, 1 - side], piece[j, side] = box[j, side], np.float32(box[j, side] + step)
        if step and _certifies(search, piece):
            return True
    return False


@compiled_part
def _seed(search: _Search, slab: Array, neighbour: Array) -> bool:
    """Find a certified part of the slab, and grow it: its neighbour's whole range, or one point."""
    j = search.along
    low, high = neighbour[j, 0], neighbour[j, 1]
    slab[j, 0], slab[j, 1] = low, high
    is_found = _certifies(search, slab)
    for point in ((low + high) / 2, low, high, 2 * low - high, 2 * high - low):
        if not is_found:
            inside = min(max(point, search.limits[j, 0]), search.limits[j, 1])
            slab[j, 0] = slab[j, 1] = np.float32(inside)
            is_found = _certifies(search, slab)
    if is_found and _can_grow(search, slab):
        _grow(search, slab)
    return is_found


@compiled_part
def _add_slabs(search: _Search, found: Array, count: int, side: int) -> int:
    """March along the second input from found[0]. Returns the new number of boxes."""
    limit, last = search.limits[1, side], found[0]
    step = (limit - search.limits[1, 1 - side]) / _SLABS
    for _ in range(_MOST_SLABS_EACH_WAY):
        if last[1, side] == limit:
            break
        slab = found[count]
        face = limit if 1.2 * abs(step) >= abs(limit - last[1, side]) else last[1, side] + step
        slab[1, 1 - side], slab[1, side] = last[1, side], np.float32(face)
        if _seed(search, slab, last):
            if slab[0, 0] == last[0, 0] and slab[0, 1] == last[0, 1]:
                last[1, side] = slab[1, side]
            else:
                last, count = slab, count + 1
        elif abs(step) > search.resolution[1]:
            step /= 2
        else:
            break
    return count


@inlined_part
def _run_is_free(search: _Search, cell: int) -> bool:
    """Whether every action is certified all along the run that holds this cell."""
    tables, work, column = search.tables, search.work, cell % search.tables.reading_shape[2]
    first = cell - column % search.run
    last = min(first + search.run, cell - column + tables.reading_shape[2]) - 1
    if not enter_cell(tables, last, work):
        return False
    far_face, far_cell = work.window[2, 1], work.cell[2, 1]
    is_on_grid = enter_cell(tables, first, work)
    work.window[2, 1], work.cell[2, 1] = far_face, far_cell
    return is_on_grid and _certifies(search, search.limits)


@inlined_part
def _boxes_of_cell(search: _Search, listed: Array | None, is_free: bool, found: Array) -> int:
    """found[0] comes as the witness. Returns the number of boxes."""
    tables, limits, first = search.tables, search.limits, found[0]
    everything = is_free or _certifies(search, limits)
    for j in range(0 if everything else tables.inputs):
        coarsest = (limits[j, 1] - limits[j, 0]) / (256 if tables.inputs == 1 else 32)
        search.resolution[j] = min(coarsest, 0.5 / leverage(tables, j, search.work))
    if everything:
        _copy(limits, first)
    elif search.along >= 0:
        _grow(search, first)
    return 1 if listed is None else _add_boxes(search, listed, found, everything)


@inlined_part
def _add_boxes(search: _Search, listed: Array, found: Array, everything: bool) -> int:
    tables, limits, first = search.tables, search.limits, found[0]
    if len(listed) == 1:
        return 1 if everything else _add_slabs(search, found, _add_slabs(search, found, 1, 0), 1)
    count = int(not everything)
    for index in range(len(listed)):
        box, is_witness = listed[index], not everything
        for j in range(tables.inputs):
            is_witness &= j == search.along or box[j, 0] == first[j, 0]
        if not is_witness:
            _copy(box, found[count])
            if everything:
                count += 1
            elif search.along < 0:
                count += _certifies(search, box)
            else:
                count += _seed(search, found[count], limits)
    return count


@compiled_long
def _fill(
    search: _Search,
    listed: Array | None,
    witnesses: Witnesses,
    first: int,
    counts: Array,
    commits: Array,
    boxes: Array,
) -> int:
    """From the cell `first` to the end of `counts`, while the boxes fit. Returns the next cell.

    `listed` has each combination of the finite inputs' values, as a box over the others. It is
    None for one input with a range, which leaves much less to compile.
    """
    tables, used, is_free = search.tables, 0, False
    for cell in range(first, len(counts)):
        count, found = 0, boxes[used:]
        if len(found) < search.most_boxes:
            return cell
        if cell == first or cell % tables.reading_shape[2] % search.run == 0:
            is_free = _run_is_free(search, cell)
        if enter_cell(tables, cell, search.work) and any_marked(
            search.obligation.sources, search.work.cell
        ):
            for j in range(tables.inputs):
                found[0, j, 0] = found[0, j, 1] = witnesses.action[cell, j]
            if len(commits) and witnesses.duration[cell, 0] * witnesses.duration[cell, 1] > 1:
                commits[cell] = not _certifies(search, found[0])
            is_bound = len(commits) > 0 and commits[cell]
            count = 1 if is_bound else _boxes_of_cell(search, listed, is_free, found)
        counts[cell], used = count, used + count
    return len(counts)


def action_sets(problem: Problem, grid: Grid, solution: Solution) -> ActionSets:
    system = problem.system
    run = 1 if problem.construction.checks_grid_points else _RUN  # The paper tests single cells.
    tables, candidates, goal, witnesses, level = solution
    sources, blocked = grid.with_ghosts(witnesses.alive & ~goal), grid.with_ghosts(~witnesses.alive)
    obligation = Obligation(summed_area(sources), summed_area(blocked), level, sources, sources)
    values = lattice(np.array(each or [0.0]) for each in system.input_values)
    listed = np.where(candidates.is_finite[:, None], values[..., None], candidates.limits)
    along = -1 if candidates.is_finite.all() else int(candidates.is_finite.argmin())
    most = max(2 * _MOST_SLABS_EACH_WAY, len(listed)) + 2
    cells, combinations = (
        len(witnesses.action),
        None if tables.inputs == len(listed) == 1 else listed,
    )
    counts, commits = np.zeros(cells, np.int32), np.zeros(len(witnesses.duration), bool)

    def boxes_of(part: slice) -> list[Array]:
        scratch = new_scratch(), np.zeros(tables.inputs), np.zeros((tables.inputs, 2))
        search = _Search(tables, obligation, candidates.limits, along, most, run, *scratch)
        room = np.zeros((part.stop - part.start + most, tables.inputs, 2))
        found: list[Array] = []
        first, own = part.start, counts[: part.stop]
        while not found or first < part.stop:
            stop = _fill(search, combinations, witnesses, first, own, commits, room)
            found.append(room[: own[first:stop].sum()].copy())
            first = stop
        return found

    parts = in_parts(boxes_of, cells, CELLS_PER_THREAD, PARTS_PER_CORE)
    boxes = np.concatenate([piece for part in parts for piece in part])
    return ActionSets(np.append(0, counts).cumsum(dtype=np.int32), boxes, commits)
