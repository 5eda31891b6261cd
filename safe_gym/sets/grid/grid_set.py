"""The grid's implementations of `CertifiedSet`: what they share, and that for exact readings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from ...plant.system import System
from ...support.arrays import Array
from ...support.files import shaped
from ..interface import CertifiedSet, Problem
from . import lookup
from .action_sets import ActionSets, action_sets
from .blocks import summed_area
from .cells import COST_OF_TWO_INPUTS, Grid, require_room
from .detour_legs import DetourLegs
from .detours import HELD, LEG_SHAPE, collect_legs
from .diagnosis import GridDiagnosis
from .fixed_point import NO_CORE, Witnesses
from .scratch import new_scratch
from .solve import Solution, grid_for, no_witnesses, solve
from .warm_up import stand_in


class GridSet(CertifiedSet):
    def __init__(
        self, system: System, grid: Grid, witnesses: Witnesses, level: float, actions: ActionSets
    ) -> None:
        self._grid, self._witnesses, self._level = grid, witnesses, level
        self._starts, self._boxes, self._commits = actions
        self._frame, self._detour_legs = grid.frame, DetourLegs(grid)
        self.core_level = level if level < NO_CORE else None
        self.cost = grid.size * COST_OF_TWO_INPUTS ** (len(system.input_names) - 1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_halo" in state:  # Its name in format 2.
            self._detour_legs = vars(self).pop("_halo")
        elif "_detour_legs" not in state:  # Stored agents of format 1 may hold a set.
            self._frame, self._detour_legs = self._grid.frame, DetourLegs(self._grid)
            self._boxes, self._commits = self._boxes.astype(float), np.zeros(0, bool)

    @classmethod
    def certify(cls, problem: Problem, previous: GridSet | None = None) -> Self:
        if previous is None:
            require_room(problem.system)
            grid = grid_for(problem)
            solution = solve(problem, grid)
        else:
            grid = previous._grid
            solution = solve(problem, grid, previous._witnesses, previous._level)
        system = problem.system
        actions = action_sets(problem, grid, solution)
        region = cls(system, grid, solution.witnesses, solution.level, actions)
        if len(solution.candidates.for_many_holds) and not region.memory_width:
            old = previous._witnesses if previous else no_witnesses(system, grid)
            legs, kept = _new_legs(grid, solution, old), (previous or region)._detour_legs
            region._detour_legs = kept.joined(legs, solution.witnesses.alive)
        elif previous is not None:
            region._detour_legs = previous._detour_legs
        return region

    @classmethod
    def from_arrays(cls, system: System, arrays: Mapping[str, Array]) -> Self:
        shape = shaped(arrays["grid_shape"], (len(system.state_names),), np.int64)
        grid, inputs = Grid.over(system, tuple(shape.tolist())), len(system.input_names)
        blank = no_witnesses(system, grid)
        if "closed_walls" not in arrays:
            arrays = _from_format_1(arrays, grid, blank)
        grid = replace(grid, closed=shaped(arrays["closed_walls"], grid.closed.shape, np.bool_))
        witnesses = Witnesses(
            alive=_like(blank.alive, arrays["witness_alive"]),
            action=_like(blank.action, arrays["witness_action"]),
            end=_like(blank.end, arrays["witness_end"]),
            level=_like(blank.level, arrays["witness_level"]),
            duration=_like(blank.duration, arrays["witness_duration"]),
        )
        starts = shaped(arrays["action_starts"], (len(blank.level) + 1,), np.int32)
        boxes = shaped(arrays["action_boxes"], (int(starts[-1]), inputs, 2), np.float64)
        commits = shaped(arrays["action_commits"], (len(blank.duration),), np.bool_)
        legs = shaped(arrays["detour_legs"], (len(arrays["detour_legs"]), *LEG_SHAPE), np.float64)
        extent = grid.by_axis(grid.shape + 2 * grid.ghosts, 1)[:, None]
        ends_fit = ((witnesses.end >= 0) & (witnesses.end < extent)).all()
        legs_fit = np.isfinite(legs).all() and (legs[:, HELD, 0, 0] >= 1).all()
        if starts[0] or (np.diff(starts) < 0).any() or not (ends_fit and legs_fit):
            raise ValueError("its tables disagree")
        level = float(arrays["core_level"])
        region = cls(system, grid, witnesses, level, ActionSets(starts, boxes, commits))
        region._detour_legs = DetourLegs(grid, legs)
        return region

    def to_arrays(self) -> dict[str, Any]:
        return {
            "grid_shape": np.array(self._grid.shape, dtype=np.int64),
            "closed_walls": self._grid.closed,
            "core_level": self._level,
            "action_starts": self._starts,
            "action_boxes": self._boxes,
            "action_commits": self._commits,
            "detour_legs": self._detour_legs.legs,
            "witness_alive": self._witnesses.alive,
            "witness_action": self._witnesses.action,
            "witness_end": self._witnesses.end,
            "witness_level": self._witnesses.level,
            "witness_duration": self._witnesses.duration,
        }

    @cached_property
    def _certified(self) -> Array:
        """The cells to start from: those of the goal have no actions."""
        return np.asarray(np.diff(self._starts) > 0).reshape(self._grid.shape)

    def contains(self, states: Array) -> Array:
        inside = self._grid.read(self._certified, states)
        if len(self._detour_legs.legs):
            inside[~inside] = self._detour_legs.find(states[~inside]) >= 0
        # A reading just past a closed wall has actions, but does not show a start inside the box.
        for axis in np.flatnonzero(self._grid.closed.any(axis=1)):
            low, high = self._grid.box[axis]
            inside &= (low <= states[:, axis]) & (states[:, axis] <= high)
        return inside

    def project(self, states: Array, actions: Array) -> int:
        row = lookup.project(self._frame, self._starts, self._boxes, states, actions)
        if row < 0 or not np.isfinite(actions).all():
            return row
        lost = np.zeros(len(states), bool)
        return int(lost.argmax()) if self._project_each(states, actions, lost) else -1

    def steer(self, states: Array, actions: Array, memory: Array, lost: Array) -> int:
        if lookup.project(self._frame, self._starts, self._boxes, states, actions) < 0:
            return 0
        return self._project_each(states, actions, lost)

    def warm_up(self) -> None:
        states, actions = np.empty((0, len(self._grid.shape))), np.empty((0, self._boxes.shape[1]))
        self.contains(states)
        self._detour_legs.find(states)
        self.steer(states, actions, np.empty((0, self.memory_width)), np.empty(0, bool))

    def warm_up_certifying(self, problem: Problem) -> None:
        _certify_stand_in(type(self), len(self._grid.shape) > 1, bool(self.memory_width))

    def _project_each(self, states: Array, actions: Array, lost: Array) -> int:
        """Where some states lie outside the cells."""
        inside = self._grid.read(self._certified, states)
        corrected, others = actions[inside], np.flatnonzero(~inside)
        lookup.project(self._frame, self._starts, self._boxes, states[inside], corrected)
        legs = self._detour_legs.find(states[others])
        actions[inside] = corrected
        actions[others[legs >= 0]] = self._detour_legs.actions(legs[legs >= 0], actions.shape[1])
        lost[others] = legs < 0
        return int(lost.sum())

    def action_boxes(self, state: Array) -> Array:
        cell = np.empty(1, np.int64)
        lookup.locate(self._frame, state[None], cell)
        boxes = self._boxes[self._starts[cell[0]] : self._starts[cell[0] + 1]]
        return boxes.copy() if len(boxes) else self.backup(state[None])[..., None].repeat(2, axis=2)

    def backup(self, states: Array) -> Array:
        actions = self._witnesses.action[self._grid.cells_of(states)].astype(np.float64)
        others = ~self._grid.read(self._certified, states)
        actions[others] = self._detour_legs.actions(
            self._detour_legs.find(states[others]), actions.shape[1]
        )
        return np.asarray(actions)

    @cached_property
    def share(self) -> float:
        return np.count_nonzero(self._certified) / self._grid.size

    @property
    def state_tolerance(self) -> Array:
        return np.asarray(self._grid.pad * self._grid.width / 2)

    def diagnosis(self, problem: Problem) -> GridDiagnosis:
        alive = self._witnesses.alive.reshape(self._grid.shape)
        return GridDiagnosis(problem, self._grid, alive, self._certified)


@cache
def _certify_stand_in(kind: type[GridSet], is_planar: bool, has_sensors: bool) -> None:
    kind.certify(stand_in(is_planar, has_sensors)).warm_up()


def _new_legs(grid: Grid, solution: Solution, old: Witnesses) -> Array:
    tables, _, goal, new, level = solution
    changed = ~old.alive | (new.level != old.level) | (new.action != old.action).any(axis=1)
    cells = np.flatnonzero(new.alive & ~goal & (changed | (new.end != old.end).any(axis=(1, 2))))
    blocked = summed_area(grid.with_ghosts(~new.alive))
    return collect_legs(tables, cells, new.action, level, blocked, new_scratch())


def _like(blank: Array, stored: Array) -> Array:
    return shaped(stored, blank.shape, blank.dtype.type)


def _from_format_1(arrays: Mapping[str, Array], grid: Grid, blank: Witnesses) -> dict[str, Array]:
    """It had no closed walls, detours or sensors, and kept its actions in float32."""
    alive = _like(blank.alive, arrays["witness_alive"])
    return {
        **arrays,
        **{name: arrays[name].astype(np.float64) for name in ("witness_action", "action_boxes")},
        "witness_level": np.where(alive, arrays["witness_level"], -np.inf),
        "witness_duration": blank.duration,
        "closed_walls": grid.closed,
        "action_commits": np.zeros(0, bool),
        "detour_legs": np.zeros((0, *LEG_SHAPE)),
    }
