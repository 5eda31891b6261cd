"""The grid's set where sensors err: its cells hold true states, and its actions answer readings.

A pilot's memory is the holds left of an action that it must see through, that action, and the
block of cells that holds the true state meanwhile.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...plant.system import System
from ...support.arrays import Array, lattice
from ...support.jit import compiled_inner, compiled_part
from . import lookup
from .action_sets import ActionSets
from .blocks import any_marked, summed_area
from .cells import Grid
from .fixed_point import Witnesses
from .grid_set import GridSet
from .sensed_fixed_point import reading_radius

_HOLDS_LEFT, _REACH, _ACTION = 0, 1, 7


@compiled_part
def _is_surely_in(view: Array, frame: Array, outside: Array, state: Array, block: Array) -> bool:
    """Whether every truth behind a reading is certified. `block` gets their cells.

    `view` has a row for each state: the offset and radius of the readings' cells, the number of
    true cells, and whether each wall is closed.
    """
    fits = True
    for axis in range(len(frame)):
        offset, radius, count, closed_low, closed_high = view[axis]
        place = lookup.position(frame, axis, state[axis]) + offset
        low, high = math.floor(place - radius), math.floor(place + radius)
        fits &= (low >= 0 or (closed_low > 0 and high >= 0)) and (
            high < count or (closed_high > 0 and low < count)
        )
        own = axis + 3 - len(frame)
        block[own, 0], block[own, 1] = max(low, 0), min(high, int(count) - 1)
    return fits and not any_marked(outside, block)


@compiled_inner
def _contains(
    view: Array,
    frame: Array,
    outside: Array,
    starts: Array,
    states: Array,
    block: Array,
    out: Array,
) -> None:
    for row in range(len(states)):
        cell = lookup.cell_of(frame, states, row)
        has_actions = cell >= 0 and starts[cell] < starts[cell + 1]
        out[row] = has_actions and _is_surely_in(view, frame, outside, states[row], block)


@compiled_inner
def _steer(
    view: Array,
    frame: Array,
    outside: Array,
    sets: ActionSets,
    witnesses: Witnesses,
    states: Array,
    actions: Array,
    memory: Array,
    block: Array,
    lost: Array,
) -> None:
    for row in range(len(states)):
        cell, own = lookup.cell_of(frame, states, row), memory[row]
        if cell < 0:
            lost[row] = True
        elif own[_HOLDS_LEFT] and not _is_surely_in(view, frame, outside, states[row], block):
            own[_HOLDS_LEFT] -= 1
            for j in range(actions.shape[1]):
                actions[row, j] = own[_ACTION + j]
            for axis in range(3 - len(frame), 3):
                low, high = own[_REACH + 2 * axis], own[_REACH + 2 * axis + 1]
                apart = block[axis, 0] > high + 1 or block[axis, 1] < low - 1
                lost[row] |= apart and not frame[axis - 3, lookup.WRAPS]
        else:
            one = slice(row, row + 1)
            lost[row] = (
                lookup.project(frame, sets.starts, sets.boxes, states[one], actions[one]) >= 0
            )
            legs, holds = witnesses.duration[cell]
            own[_HOLDS_LEFT] = legs * holds - 1 if sets.commits[cell] else 0
            for j in range(actions.shape[1]):
                own[_ACTION + j] = actions[row, j]
            for index in range(6):
                own[_REACH + index] = witnesses.end[cell, index // 2, index % 2]


class SensedSet(GridSet):
    def __init__(
        self, system: System, grid: Grid, witnesses: Witnesses, level: float, actions: ActionSets
    ) -> None:
        super().__init__(system, grid, witnesses, level, actions)
        self._readings = grid.readings(system.sensor_errors)
        self._frame, self._sets = self._readings.frame, actions
        self.memory_width = _ACTION + len(system.input_names)
        offset = grid.ghosts - (np.array(self._readings.shape) - grid.shape) // 2
        radius = reading_radius(grid, system.sensor_errors)
        view = np.column_stack([offset, radius, grid.shape + 2 * grid.ghosts, grid.closed])
        self._tables = view, self._frame, summed_area(grid.with_ghosts(~witnesses.alive))
        # No action is proved for a goal cell, so the truth behind a start may not lie in one.
        no_start = summed_area(grid.with_ghosts(~witnesses.alive | grid.in_goal(system)))
        self._start_tables = view, self._frame, no_start

    @cached_property
    def _certified(self) -> Array:
        """The cells whose middles, as readings, are proved starts."""
        grid = self._grid
        centres = grid.centres(lattice(map(np.arange, grid.shape)))
        return self.contains(centres).reshape(grid.shape)

    def contains(self, states: Array) -> Array:
        inside = np.empty(len(states), bool)
        _contains(*self._start_tables, self._starts, states, np.zeros((3, 2), np.int64), inside)
        return inside

    def project(self, states: Array, actions: Array) -> int:
        inside = self.contains(states)
        if not inside.all():
            return int(inside.argmin())
        return lookup.project(self._frame, self._starts, self._boxes, states, actions)

    def steer(self, states: Array, actions: Array, memory: Array, lost: Array) -> int:
        block = np.zeros((3, 2), np.int64)
        _steer(*self._tables, self._sets, self._witnesses, states, actions, memory, block, lost)
        return int(np.count_nonzero(lost))

    def backup(self, states: Array) -> Array:
        return np.asarray(self._witnesses.action[self._readings.cells_of(states)])
