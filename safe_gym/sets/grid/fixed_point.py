"""The certified set: drop each cell with no action that keeps it among the rest, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled_long, inlined_part
from ...support.threads import in_parts
from .blocks import any_marked, copy_block, summed_area
from .candidates import Candidates, choose, look_at_cell
from .cells import Grid
from .conditions import level_needed
from .detours import LEG_SHAPE, MOST_LEGS, detour
from .scratch import Scratch, new_scratch
from .tables import Tables, enter_cell

# The core level in mode "invariant": above every V, and below the inf that means "refused".
NO_CORE = 1e100

_LEVEL_RATIO = 2**-0.5
_LEVELS = 100

CELLS_PER_THREAD, PARTS_PER_CORE = 4096, 4  # Some parts of a grid are far more work than others.


class Witnesses(NamedTuple):
    """Which cells are in the set, and the proof for each cell of the readings, in C order.

    A proof stays true for ever, since it rests on bounds that all hold in the one event.
    """

    alive: Array
    action: Array
    end: Array  # The block of cells that the action leads into.
    level: Array  # The core level that the action needs.
    # Only where sensors err: for how many legs the action is held, and the holds in each.
    duration: Array = np.zeros((0, 2), np.int32)

    @staticmethod
    def none(cells: int, inputs: int, readings: int = 0) -> Witnesses:
        count, duration = readings or cells, np.zeros((readings, 2), np.int32)
        action, end = np.zeros((count, inputs)), np.zeros((count, 3, 2), np.int32)
        return Witnesses(np.zeros(cells, np.bool_), action, end, np.full(count, -np.inf), duration)

    def copy(self) -> Witnesses:
        return Witnesses(*(array.copy() for array in self))


class Erosion(Protocol):
    witnesses: Witnesses

    def prune(self, level: float, least: int = 0) -> bool:
        """Reach a fixed point, and say whether any cell is left.

        It gives up, with False, once a kept cell would go or fewer than `least` remain.
        """


@inlined_part
def _adopt(witnesses: Witnesses, cell: int, action: Array, level: float, work: Scratch) -> None:
    witnesses.level[cell] = level
    copy_block(work.end, witnesses.end[cell])
    for j in range(len(action)):
        witnesses.action[cell, j] = action[j, 0]


@compiled_long
def _try_one_hold(
    tables: Tables,
    candidates: Candidates,
    level: float,
    blocked: Array,
    cells: Array,
    witnesses: Witnesses,
    tried: Array,
    action: Array,
    work: Scratch,
    failed: Array,
) -> int:
    """Mend each proof that no longer stands. List the cells that have none, and count them.

    The set and the level only shrink, so an action that failed once is never tried again.
    """
    count = 0
    for cell in cells:
        if not witnesses.alive[cell]:
            continue
        if witnesses.level[cell] <= level and not any_marked(blocked, witnesses.end[cell]):
            continue
        enter_cell(tables, cell, work)
        look_at_cell(tables, candidates, work)
        needed = np.inf
        while needed > level and tried[cell, 0] < len(candidates.for_one_hold):
            if choose(candidates, candidates.for_one_hold[tried[cell, 0]], action):
                needed = level_needed(tables, action, 1, blocked, work)
            tried[cell, 0] += 1
        if needed > level:
            failed[count], count = cell, count + 1
        else:
            _adopt(witnesses, cell, action, needed, work)
    return count


@compiled_long
def _try_detours(
    tables: Tables,
    candidates: Candidates,
    blocked: Array,
    witnesses: Witnesses,
    tried: Array,
    action: Array,
    work: Scratch,
    legs: Array,
    failed: Array,
) -> int:
    """The same for the cells that `failed` lists. An action that worked may work again, further."""
    count = 0
    for cell in failed:
        enter_cell(tables, cell, work)
        look_at_cell(tables, candidates, work)
        while tried[cell, 1] < len(candidates.for_many_holds):
            choose(candidates, candidates.for_many_holds[tried[cell, 1]], action)
            if detour(tables, action, cell, blocked, work, legs):
                _adopt(witnesses, cell, action, -np.inf, work)
                break
            tried[cell, 1] += 1
        else:
            failed[count], count = cell, count + 1
    return count


class CellErosion:
    """Starts from the `safe` cells. Those of `old` are kept, and those of `goal` need no proof."""

    def __init__(
        self,
        tables: Tables,
        grid: Grid,
        candidates: Candidates,
        old: Witnesses,
        safe: Array,
        goal: Array,
        on_loss: Callable[[], None],
    ) -> None:
        self._plan, self._grid, self._choices, self._kept = tables, grid, candidates, old.alive
        self.witnesses, self._goal, self._on_loss = old.copy(), goal, on_loss
        self.witnesses.alive[safe] = True
        self.witnesses.level[safe & ~goal & ~old.alive] = np.inf
        self._tried = np.zeros((grid.size, 2), np.int16)

    def prune(self, level: float, least: int = 0) -> bool:
        witnesses, alive = self.witnesses, self.witnesses.alive
        settled = self._goal | (
            self._kept & (witnesses.level.max(initial=-np.inf, where=self._kept) <= level)
        )
        cells = np.flatnonzero(alive & ~settled)
        while np.count_nonzero(alive) >= least:
            mend = partial(self._mend, cells, level, summed_area(self._grid.with_ghosts(~alive)))
            lost = np.concatenate(in_parts(mend, len(cells), CELLS_PER_THREAD, PARTS_PER_CORE))
            if not len(lost):
                return bool((alive & ~self._goal).any())
            if self._kept[lost].any():
                return False
            alive[lost], witnesses.level[lost] = False, -np.inf
            self._on_loss()
        return False

    def _mend(self, all_cells: Array, level: float, blocked: Array, part: slice) -> Array:
        """The cells of this part that are left with no proof. It writes only their own rows."""
        tables, candidates, cells = self._plan, self._choices.with_own_scratch(), all_cells[part]
        state = self.witnesses, self._tried, np.zeros((tables.inputs, 2)), new_scratch()
        failed = np.empty_like(cells)
        lost = failed[: _try_one_hold(tables, candidates, level, blocked, cells, *state, failed)]
        if len(candidates.for_many_holds):
            legs = np.zeros((MOST_LEGS, *LEG_SHAPE))
            lost = lost[: _try_detours(tables, candidates, blocked, *state, legs, lost)]
        return lost


def lowest_core(erosion: Erosion, V: Array) -> tuple[Witnesses, float]:
    """From a fixed point, the one whose core level leaves the most cells outside the core.

    `V` is the least value of the Lyapunov function on each cell. A lower core costs cells.
    """
    current = erosion.witnesses
    level = max(float(current.level.max()), 0.0)
    best, best_level, most = current.copy(), level, np.count_nonzero(current.alive & (level < V))
    for _ in range(_LEVELS):
        level *= _LEVEL_RATIO
        if not erosion.prune(level, int(most)):  # The set only shrinks: no lower level can win.
            break
        if (outside := np.count_nonzero(current.alive & (level < V))) >= most:
            best, best_level, most = current.copy(), level, outside
    return best, best_level
