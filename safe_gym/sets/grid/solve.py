"""From a problem to its certified cells."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from ..interface import Problem
from .candidates import Candidates
from .cell_bounds import CellBounds
from .cells import Grid, travel
from .fixed_point import NO_CORE, CellErosion, Erosion, Witnesses, lowest_core
from .sensed_fixed_point import ReadingErosion, with_sensors
from .splitting import splits_of
from .tables import Tables

# Where some state crosses fewer cells than this in a hold, proofs may span several.
_SHORT_HOLD = 5


class Solution(NamedTuple):
    tables: Tables
    candidates: Candidates
    goal: Array  # The safe cells that lie wholly in the goal.
    witnesses: Witnesses
    level: float


def grid_for(problem: Problem, shape: tuple[int, ...] | None = None) -> Grid:
    """With each wall closed on which the best that some state can do is to rest."""
    system, grid = problem.system, Grid.over(problem.system, shape)
    bounds, closed = CellBounds(problem, grid), grid.closed.copy()
    for axis, side in itertools.product(np.flatnonzero(system.turns == 0).tolist(), range(2)):
        change, *gains = (table * (1 - 2 * side) for table in bounds.on_wall(axis, side))
        inward, reference = change.low, splits_of(system).walls[axis][side].reference
        for gain, (low, high) in zip(gains, system.action_box - reference[:, None], strict=True):
            pushes = [(gain * Interval.of(u)).low for u in (low, high, 0.0)]
            inward = inward + np.maximum.reduce(pushes)
        closed[axis, side] = np.any(inward == 0)
    return replace(grid, closed=closed)


def no_witnesses(system: System, grid: Grid) -> Witnesses:
    readings = grid.readings(system.sensor_errors).size if system.sensor_errors.any() else 0
    return Witnesses.none(grid.size, len(system.input_names), readings)


def lyapunov_floor(problem: Problem, bounds: CellBounds) -> Array | None:
    """The least V on each cell, in C order."""
    V = problem.system.lyapunov
    return None if V is None else np.fmax(bounds.on_cells(V).low, -np.inf).ravel()


def holds_a_reading(cells: Array, grid: Grid, errors: Array) -> bool:
    """Whether all that some reading may stand for lies among the cells, as a start needs."""
    sides = np.minimum(np.maximum(2 * errors / grid.width, 1), 2 * np.array(grid.shape)).astype(int)
    beyond = np.where(grid.ghosts | grid.closed.any(axis=1), "nearest", "constant").tolist()
    return bool(scipy.ndimage.minimum_filter(cells.reshape(grid.shape), sides, mode=beyond).any())


def solve(
    problem: Problem,
    grid: Grid,
    old: Witnesses | None = None,
    level: float = NO_CORE,
    on_loss: Callable[[], None] = lambda: None,
) -> Solution:
    """The certified cells, which include the old ones, and a core level no higher than `level`.

    `on_loss` is called after each round that drops cells, and may raise to end the search.
    """
    system, bounds = problem.system, CellBounds(problem, grid)
    old = old or no_witnesses(system, grid)
    safe = (bounds.least_constraint().low >= 0).ravel() | old.alive
    goal = safe & (system.goal is not None and bounds.on_cells(system.goal).low.ravel() >= 0)
    tables = bounds.tables(safe)
    is_short = len(grid.shape) > 1 and (travel(system) * grid.shape).min() < _SHORT_HOLD
    candidates = Candidates.of(system, is_short)
    erosion: Erosion
    if system.sensor_errors.any():  # What exact readings cannot keep, no readings can.
        kept = Witnesses.none(grid.size, tables.inputs)._replace(alive=old.alive)
        erosion = CellErosion(tables, grid, candidates, kept, safe, goal, on_loss)
        erosion.prune(level)
        tables = with_sensors(tables, grid, system.sensor_errors)
        start = erosion.witnesses.alive
        if not holds_a_reading(start, grid, system.sensor_errors):
            start = old.alive
        erosion = ReadingErosion(tables, grid, candidates, old, start, goal, on_loss)
    else:
        erosion = CellErosion(tables, grid, candidates, old, safe, goal, on_loss)
    V = lyapunov_floor(problem, bounds) if problem.mode == "stabilize" else None
    if erosion.prune(level) and V is not None:
        return Solution(tables, candidates, goal, *lowest_core(erosion, V))
    return Solution(tables, candidates, goal, erosion.witnesses, level)
