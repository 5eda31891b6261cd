"""Quick tests of whether a problem has a set, on few cells. No proof rests on them.

A set that is invariant in a part of the box, or with some of an input's values, is invariant. So a
trial may keep to those, and a success still speaks for the whole problem.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from ..interface import Problem
from .candidates import coarse_to_fine
from .cell_bounds import CellBounds
from .cells import MAX_CELLS, Grid, default_shape, pad_for, shape_that_fits, useful_cells
from .solve import grid_for, holds_a_reading, solve
from .splitting import splits_of

_CELLS = {1: 12_000, 2: 6_400, 3: 14_000}  # By the number of states.
_VALUES = {1: 16, 2: 8}  # By the number of inputs.
_MOST_SECONDS = 1.0
_FEWEST = 12  # Cells along an axis, however large its sensor's error.
_REFINEMENTS = (3, 9)
_FINER = 1.5  # So many times the cells are worth a trial.
_CENTRED_PRECISION = 2.0**-23  # `System.precision` of a state counted from its middle, in ranges.

Shape = tuple[int, ...]


def changed(problem: Problem, **keys: Any) -> Problem:
    return replace(problem, system=System(**(problem.system.to_dict() | keys)))


class _Patience:
    """Ends a set that wears away slowly. The two longest rounds are free, as they may compile."""

    def __init__(self) -> None:
        self._times = [time.process_time()]

    def __call__(self) -> None:
        self._times.append(time.process_time())
        if np.sort(np.diff(self._times))[:-2].sum() > _MOST_SECONDS:
            raise TimeoutError


class Trial(NamedTuple):
    """The `cells` from `first` on, of a grid that cuts the whole box into `shape`."""

    shape: Shape
    first: Array
    cells: Array

    def certifies(self, problem: Problem, centred: Sequence[int] = ()) -> bool:
        """The states `centred` get the pads that they would have if counted from their middles."""
        system, whole = problem.system, problem.system.state_box
        shares = np.column_stack([self.first, self.first + self.cells]) / np.c_[list(self.shape)]
        box = (1 - shares) * whole[:, :1] + shares * whole[:, 1:]
        is_angle = (system.turns > 0) & (self.cells == self.shape)
        part = changed(
            problem,
            states=dict(zip(system.state_names, box.tolist(), strict=True)),
            wraps=np.array(system.state_names)[is_angle].tolist(),
            inputs=_fewer_values(system),
        )
        cells = np.minimum(self.cells, np.maximum(useful_cells(part.system), _FEWEST)).astype(int)
        grid = grid_for(part, tuple(cells.tolist()))
        for axis in centred:
            grid.pad[axis] = pad_for(_CENTRED_PRECISION * self.shape[axis])
        try:
            solution = solve(part, grid, on_loss=_Patience())
        except TimeoutError:
            return False
        alive = solution.witnesses.alive & ~solution.goal
        return holds_a_reading(alive, grid, system.sensor_errors)


def _fewer_values(system: System) -> dict[str, Any]:
    inputs, most = dict(system.to_dict()["inputs"]), _VALUES[len(system.input_names)]
    rest = splits_of(system).rest.tolist()
    for name, values, at_rest in zip(system.input_names, system.input_values, rest, strict=True):
        if len(values) > most:
            inputs[name] = {"values": [each for each, _ in coarse_to_fine(values, at_rest)[:most]]}
    return inputs


class Outlook:
    """What the bounds on each cell show at once, and the trials that are worth making."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._system = problem, problem.system
        self.grid, self._shape = grid, grid.shape
        self.bounds = bounds = CellBounds(problem, grid)
        self.least_constraint = bounds.least_constraint()
        self.may_be_safe = self.least_constraint.high >= 0
        # For each state, its rate under the action that lowers it most, and that raises it most.
        self.lowered: list[Interval] = []
        self.raised: list[Interval] = []
        for split in splits_of(problem.system).inside:
            lowered = raised = bounds.on_cells(split.change)
            moves = self._system.action_box - split.reference[:, None]
            for gain, (down, up) in zip(map(bounds.on_cells, split.gains), moves, strict=True):
                with np.errstate(all="ignore"):
                    one, other = gain * down, gain * up
                    lowered = lowered + _least(one, other)
                    raised = raised - _least(-one, -other)
            self.lowered.append(lowered)
            self.raised.append(raised)
        # A cell that fails tries every candidate, and two inputs have many.
        self._budget = _CELLS[len(grid.shape)] / len(self._system.input_names) ** 2

    def trials(self) -> list[Trial]:
        """All that may be safe, on coarser cells if it must be; then the true cells near a rest."""
        marked = np.argwhere(self.may_be_safe)
        first, stop = marked.min(axis=0), marked.max(axis=0) + 1
        scale = min(self._budget / np.prod(stop - first), 1.0) ** (1 / len(first))
        shape = np.maximum(np.multiply(self._shape, scale).astype(int), 2)
        first, stop = first * shape // self._shape - 1, -(-stop * shape // self._shape) + 1
        is_angle = self._system.turns > 0
        first, stop = (
            np.maximum(first, 0) * ~is_angle,
            np.where(is_angle, shape, stop.clip(0, shape)),
        )
        wide = Trial(tuple(shape.tolist()), first, stop - first)
        return [wide] if scale == 1 else [wide, *self._near_rest(self._shape)]

    def finer_trials(self) -> Iterator[Trial]:
        """On grids that the plant may have: the default if that is finer, and then beyond it."""
        system, last = self._system, self._shape
        default = shape_that_fits(system, tuple(map(max, last, default_shape(system))))
        if _FINER * self.grid.size < math.prod(default) <= MAX_CELLS:
            finer = Outlook(self._problem, Grid.over(system, default))
            if finer.may_be_safe.any():
                yield from finer.trials()
                yield from finer.finer_trials()
            return
        if (useful_cells(system) <= last).any():
            return  # A sensor blurs more than the grid does.
        most = (MAX_CELLS / self.grid.size) ** (1 / len(last))
        for factor in _REFINEMENTS:
            shape = shape_that_fits(system, tuple(int(min(factor, most) * n) for n in self._shape))
            if math.prod(shape) > _FINER * math.prod(last):
                yield from self._near_rest(last := shape)

    def _near_rest(self, shape: Shape) -> Iterator[Trial]:
        """Round the cell that lies deepest among those where every state may stand still."""
        may_rest = self.may_be_safe.copy()
        for lowered, raised in zip(self.lowered, self.raised, strict=True):
            may_rest &= (lowered.low <= 0) & (raised.high >= 0)
        if may_rest.any():
            depth = scipy.ndimage.distance_transform_cdt(np.pad(self.may_be_safe, 1))
            depth = depth[(slice(1, -1),) * len(shape)] * may_rest
            deepest = np.argwhere(depth == depth.max())
            nearest = np.abs(deepest - deepest.mean(axis=0)).sum(axis=1).argmin()
            middle = (deepest[nearest] + 0.5) / self._shape * shape
            scale = min(self._budget / math.prod(shape), 1.0) ** (1 / len(shape))
            cells = np.maximum(np.multiply(shape, scale).astype(int), 2)
            yield Trial(shape, (middle - cells / 2).astype(int).clip(0, shape - cells), cells)


def _least(one: Interval, other: Interval) -> Interval:
    return Interval(np.minimum(one.low, other.low), np.minimum(one.high, other.high))


def has_set(problem: Problem) -> bool:
    """By trials, which may miss one that a certificate would find."""
    outlook = Outlook(problem, Grid.over(problem.system))
    trials = outlook.trials() if outlook.may_be_safe.any() else []
    return any(trial.certifies(problem) for trial in trials)
