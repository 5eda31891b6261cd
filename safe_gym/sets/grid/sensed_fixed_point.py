"""The fixed point where sensors err: a set of true states, and an action for each reading.

One action must serve every state of the set that a reading may stand for. Where none does, the
cells that fail the best one are dropped. So the error is paid for once, and not at every step.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled_long, compiled_part
from .blocks import any_marked, copy_block, count_marked, enlarge, summed_area
from .candidates import Candidates, choose, look_at_cell
from .cells import Grid
from .detours import MOST_LEGS, holds_per_leg
from .fixed_point import Witnesses
from .scratch import Scratch, new_scratch
from .tables import Tables, enter_cell
from .window_proof import NEVER, Obligation, count_failures

_OLD = -1  # The candidate that the last certificate proved.
# The legs for which an action may be held. Wider steps lose cells that exact readings keep.
_LENGTHS = (1, 2, 3, 4, 6, 8, 12, MOST_LEGS)


def reading_radius(grid: Grid, errors: Array) -> Array:
    """How many cells the truth may be from a reading."""
    return np.asarray(errors / grid.width + 3 * grid.pad)


def with_sensors(tables: Tables, grid: Grid, errors: Array) -> Tables:
    shape = np.array(grid.readings(errors).shape)
    return tables._replace(
        reading_shape=grid.by_axis(shape, 1),
        reading_offset=grid.by_axis(grid.ghosts - (shape - grid.shape) // 2),
        reading_radius=grid.by_axis(reading_radius(grid, errors)),
    )


@compiled_part
def _candidate(
    tables: Tables,
    candidates: Candidates,
    old: Witnesses,
    cell: int,
    index: int,
    action: Array,
    work: Scratch,
) -> tuple[int, int]:
    """Write the action, and give its legs and the holds in each. No legs means: skip it."""
    if index == _OLD:
        for j in range(tables.inputs):
            action[j, 0] = action[j, 1] = old.action[cell, j]
        return old.duration[cell, 0], old.duration[cell, 1]
    if index < len(candidates.for_one_hold):
        return int(choose(candidates, candidates.for_one_hold[index], action)), 1
    length, row = divmod(index - len(candidates.for_one_hold), len(candidates.for_many_holds))
    choose(candidates, candidates.for_many_holds[row], action)
    return _LENGTHS[length], holds_per_leg(tables, action, work.cell)


@compiled_long
def _sweep(
    tables: Tables,
    candidates: Candidates,
    obligation: Obligation,
    newcomers: Obligation,
    old: Witnesses,
    witnesses: Witnesses,
    notes: Array,
    action: Array,
    work: Scratch,
) -> bool:
    """Mend each reading's proof, marking the cells that must go. False if a kept one must.

    `notes` has each proof's candidate, and how many cells were blocked round its ends back then.
    The old candidate is still good for the old cells, so it answers only for the `newcomers`.
    """
    options = len(candidates.for_one_hold) + len(_LENGTHS) * len(candidates.for_many_holds)
    for cell in range(len(notes)):
        is_low = witnesses.level[cell] <= obligation.level
        if is_low and notes[cell, 1] == count_marked(obligation.blocked, witnesses.end[cell]):
            continue
        if not (enter_cell(tables, cell, work) and any_marked(obligation.sources, work.cell)):
            witnesses.duration[cell, 0], witnesses.level[cell] = 0, -np.inf
            continue
        look_at_cell(tables, candidates, work)
        best, fewest = notes[cell, 0], NEVER
        # First look for a candidate with no failure, then count, and last mark the best one's.
        for turn in range(2 * (options + 2) + 1):
            stage, index = divmod(turn, options + 2)
            index = best if index == 0 else index - 2
            legs, holds = _candidate(tables, candidates, old, cell, index, action, work)
            if not legs or (index == _OLD and old.level[cell] > obligation.level):
                continue
            enough = 1 if stage == 0 else min(fewest, NEVER - 1) if stage == 1 else NEVER
            count = count_failures(
                tables,
                newcomers if index == _OLD else obligation,
                action,
                legs,
                holds,
                enough,
                work,
            )
            if count < enough:
                best, fewest = index, count
            if not count or stage == 2:
                break
        if fewest == NEVER:
            return False
        notes[cell, 0], witnesses.level[cell] = best, work.level
        if best == _OLD:
            enlarge(work.visited, old.end[cell])
            witnesses.level[cell] = max(work.level, old.level[cell])
        notes[cell, 1] = count_marked(obligation.blocked, work.visited)
        copy_block(work.visited, witnesses.end[cell])
        witnesses.duration[cell, 0], witnesses.duration[cell, 1] = legs, holds
        for j in range(tables.inputs):
            witnesses.action[cell, j] = action[j, 0]
    return True


class ReadingErosion:
    """Starts from the cells `start`. Those of `old` are kept, and those of `goal` need no proof."""

    def __init__(
        self,
        tables: Tables,
        grid: Grid,
        candidates: Candidates,
        old: Witnesses,
        start: Array,
        goal: Array,
        on_loss: Callable[[], None],
    ) -> None:
        self._plan, self._grid, self._choices, self._old = tables, grid, candidates, old
        self.witnesses, self._goal, self._on_loss = old.copy(), goal, on_loss
        self.witnesses.alive[start] = True
        self._notes = np.full((len(old.level), 2), _OLD)

    def prune(self, level: float, least: int = 0) -> bool:
        tables, grid, alive = self._plan, self._grid, self.witnesses.alive
        kept, action = grid.with_ghosts(self._old.alive), np.zeros((tables.inputs, 2))
        cells = grid.with_ghosts(np.arange(grid.size))
        while np.count_nonzero(alive) >= least:
            sources, failed = grid.with_ghosts(alive & ~self._goal), np.zeros_like(kept)
            blocked = summed_area(grid.with_ghosts(~alive))
            obligation = Obligation(summed_area(sources), blocked, level, kept, failed)
            new = obligation._replace(sources=summed_area(sources & ~kept))
            proofs = self._old, self.witnesses, self._notes
            if not _sweep(tables, self._choices, obligation, new, *proofs, action, new_scratch()):
                return False
            if not failed.any():
                return bool(sources.any())
            alive[cells[failed]] = False
            self._on_loss()
        return False
