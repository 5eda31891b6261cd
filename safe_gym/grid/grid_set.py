"""The grid's implementation of `CertifiedSet`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..certified_set import CertifiedSet, Edge, Problem
from ..files import shaped
from ..plant.system import System
from . import diagnosis, lookup
from .action_sets import action_sets
from .cells import COST_OF_TWO_INPUTS, Grid
from .fixed_point import NO_CORE, Witnesses
from .solve import lyapunov_floor, solve
from .tables import CellBounds


class GridSet(CertifiedSet):
    def __init__(
        self, grid: Grid, witnesses: Witnesses, level: float, starts: Array, boxes: Array
    ) -> None:
        self._grid, self._witnesses, self._level = grid, witnesses, level
        self._starts, self._boxes = starts, boxes
        self._frame = np.column_stack([grid.origin, 1 / grid.width, grid.shape])
        self.core_level = level if level < NO_CORE else None
        self.cost = grid.size * COST_OF_TWO_INPUTS ** (boxes.shape[1] - 1)

    @classmethod
    def certify(cls, problem: Problem, previous: GridSet | None = None) -> GridSet:
        if previous is None:
            grid = Grid.over(problem.system)
            plan, witnesses, level = solve(problem, grid)
        else:
            grid = previous._grid
            plan, witnesses, level = solve(problem, grid, previous._witnesses, previous._level)
        limits = problem.system.action_box.copy()
        return cls(grid, witnesses, level, *action_sets(plan, limits, witnesses, level))

    @classmethod
    def from_arrays(cls, system: System, arrays: Mapping[str, Array]) -> GridSet:
        shape = shaped(arrays["grid_shape"], (len(system.state_names),), np.int64)
        grid, inputs = Grid.over(system, tuple(shape.tolist())), len(system.input_names)
        like = Witnesses.none(grid.size, inputs)._asdict()
        witnesses = Witnesses(
            *(shaped(arrays[f"witness_{name}"], a.shape, a.dtype.type) for name, a in like.items())
        )
        starts = shaped(arrays["action_starts"], (grid.size + 1,), np.int32)
        boxes = shaped(arrays["action_boxes"], (int(starts[-1]), inputs, 2), np.float32)
        extent = np.array(grid.as_3d(witnesses.alive.reshape(grid.shape)).shape)[:, None]
        ends_fit = ((witnesses.end >= 0) & (witnesses.end < extent)).all()
        if starts[0] or (np.sign(np.diff(starts)) != witnesses.alive).any() or not ends_fit:
            raise ValueError("its tables disagree")
        return cls(grid, witnesses, float(arrays["core_level"]), starts, boxes)

    def to_arrays(self) -> dict[str, Any]:
        return {
            "grid_shape": np.array(self._grid.shape, dtype=np.int64),
            "core_level": self._level,
            "action_starts": self._starts,
            "action_boxes": self._boxes,
            **{f"witness_{name}": array for name, array in self._witnesses._asdict().items()},
        }

    def _cells(self, states: Array) -> Array:
        cells = np.empty(len(states), np.int64)
        lookup.locate(self._frame, states, cells)
        return cells

    def _read(self, flags: Array, states: Array) -> Array:
        cells = self._cells(states)
        return np.asarray(flags[cells] & (cells >= 0))

    @property
    def _alive(self) -> Array:
        return self._witnesses.alive.reshape(self._grid.shape)

    def contains(self, states: Array) -> Array:
        return self._read(self._witnesses.alive, states)

    def project(self, states: Array, actions: Array) -> int:
        return lookup.project(self._frame, self._starts, self._boxes, states, actions)

    def action_boxes(self, state: Array) -> Array:
        cell = self._cells(state[None])[0]
        return self._boxes[self._starts[cell] : self._starts[cell + 1]].astype(np.float64)

    def backup(self, states: Array) -> Array:
        return np.asarray(self._witnesses.action[self._cells(states)], dtype=np.float64)

    @property
    def share(self) -> float:
        return np.count_nonzero(self._witnesses.alive) / self._grid.size

    @property
    def state_tolerance(self) -> Array:
        return np.asarray(self._grid.pad * self._grid.width / 2)

    def points(self) -> Array:
        return self._grid.centres(np.argwhere(self._alive))

    def frontier(self, problem: Problem) -> Array:
        return diagnosis.frontier(problem, self._grid, self._alive)

    def surely_safe(self, problem: Problem, states: Array) -> Array:
        least = CellBounds(problem, self._grid).least_constraint()
        return self._read((least.low >= 0).ravel() | self._witnesses.alive, states)

    def levels(self, problem: Problem) -> tuple[float, float]:
        bounds, alive = CellBounds(problem, self._grid), self._witnesses.alive
        V, H = lyapunov_floor(problem, self._grid, bounds), bounds.least_constraint().low.ravel()
        assert V is not None
        # Raise e from 0. The cells outside S_n that remain in E_n(e) cap c.
        outside = H[~alive & (H >= 0)]
        cuts = np.quantile(outside, np.linspace(0, 1, 65), method="lower") if len(outside) else []
        options = []
        for e in (0.0, *np.nextafter(cuts, np.inf)):
            c = min(np.nextafter(V[~alive & (e <= H)].min(initial=np.inf), -np.inf), V.max())
            options.append((np.sum((c >= V) & (e <= H)), -e, c))
        _, minus_e, c = max(options)
        return float(c), float(-minus_e)

    def edges(self, problem: Problem) -> list[Edge]:
        return diagnosis.edges(problem, self._grid, self._alive)

    def why_empty(self, problem: Problem) -> str:
        return diagnosis.why_empty(problem, self._grid)
