"""The certified states outside the certified cells: those that lie on a leg of some detour."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled_inner, compiled_part
from . import lookup
from .blocks import count_marked_each, summed_area
from .cells import Grid
from .detours import FIRST, HELD, LAST, LEG_SHAPE

_TILE = 4  # Legs are filed by tiles of about this many cells a side.


def _blocks(grid: Grid, legs: Array) -> Array:
    """The block of cells round each leg, ghosts included."""
    ends = np.stack([legs[:, :HELD, :, 0].min(axis=1), legs[:, :HELD, :, 1].max(axis=1)], axis=2)
    last = grid.by_axis(grid.shape + 2 * grid.ghosts, 1) - 1
    return np.asarray(np.floor(ends).clip(0, last[:, None]).astype(np.int64))


class DetourLegs:
    """The legs, filed by tiles of the grid so that those near a state are quick to find."""

    def __init__(self, grid: Grid, legs: Array | None = None) -> None:
        self.legs = np.zeros((0, *LEG_SHAPE)) if legs is None else legs
        self._grid, states = grid, len(grid.shape)
        self._tiles = tiles = np.maximum(np.array(grid.shape) // _TILE, 1)
        if not len(self.legs):
            return
        cells = _blocks(grid, self.legs)[:, -states:] - grid.ghosts[:, None]
        first, last = (cells[..., side] * tiles // grid.shape for side in range(2))
        keys, filed = [], []
        for offset in itertools.product(*map(range, (last - first).max(axis=0) + 1)):
            filed.append(np.flatnonzero((first + offset <= last).all(axis=1)).astype(np.int32))
            keys.append(np.ravel_multi_index((first[filed[-1]] + offset).T, tiles, "wrap"))
        key = np.concatenate(keys)
        self._filed = np.concatenate(filed)[np.argsort(key, kind="stable")]
        self._starts = np.append(0, np.bincount(key, minlength=tiles.prod()).cumsum())

    def joined(self, legs: Array, alive: Array) -> DetourLegs:
        """With these legs too, and without those that lie wholly in certified cells."""
        legs = np.concatenate([legs, self.legs])
        if not len(legs):
            return self
        outside = summed_area(self._grid.with_ghosts(~alive))
        return DetourLegs(
            self._grid, legs[count_marked_each(outside, _blocks(self._grid, legs)) > 0]
        )

    def find(self, states: Array) -> Array:
        """For each state, a leg that holds it, or -1."""
        found = np.full(len(states), -1)
        if len(self.legs):
            index = self._tiles, self._starts, self._filed
            _find(self._grid.frame, self._grid.ghosts, *index, self.legs, states, found)
        return found

    def actions(self, found: Array, inputs: int) -> Array:
        return np.asarray(self.legs[found, HELD, 1, :inputs])


@compiled_part
def _holds_state(frame: Array, ghosts: Array, leg: Array, state: Array) -> bool:
    """Whether the leg's box holds the state after a whole number of holds, before its last."""
    holds = leg[HELD, 0, 0]
    earliest, latest = 0.0, holds - 1
    for axis in range(len(frame)):
        own = axis + 3 - len(frame)
        place, count = lookup.position(frame, axis, state[axis]), frame[axis, lookup.COUNT]
        if ghosts[axis]:
            middle = (leg[FIRST, own, 0] + leg[FIRST, own, 1]) / 2 - ghosts[axis]
            place += count * math.floor((middle - place) / count + 0.5)
        for side in range(2):
            outward, face = 2 * side - 1, leg[FIRST, own, side]
            beyond = outward * (place - (face - ghosts[axis]))
            speed = outward * (leg[LAST, own, side] - face) / holds
            if speed > 0:
                earliest = max(earliest, beyond / speed)
            elif speed < 0:
                latest = min(latest, beyond / speed)
            elif beyond > 0 or (side and beyond == 0):
                return False
        if np.ceil(earliest) > latest:
            return False
    return True


@compiled_inner
def _find(
    frame: Array,
    ghosts: Array,
    tiles: Array,
    starts: Array,
    filed: Array,
    legs: Array,
    states: Array,
    found: Array,
) -> None:
    for row in range(len(states)):
        if lookup.cell_of(frame, states, row) < 0:
            continue
        tile = 0
        for axis in range(len(frame)):
            cell = int(lookup.position(frame, axis, states[row, axis]))
            tile = tile * tiles[axis] + cell * tiles[axis] // int(frame[axis, lookup.COUNT])
        for leg in filed[starts[tile] : starts[tile + 1]]:
            if _holds_state(frame, ghosts, legs[leg], states[row]):
                found[row] = leg
                break
