"""The grid: how many cells, and where they lie."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import SafeGymError
from ...expressions.formula import evaluate
from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array, lattice
from . import lookup

MAX_GRID_STATES, MAX_GRID_INPUTS = 3, 2
MAX_CELLS = 4_000_000
# Of one certificate's proofs and actions. While the next is built, there are three times as many.
MAX_TABLE_BYTES = 512 * 1024**2
_BYTES_PER_PROOF, _BYTES_PER_RANGE = 64, 16

# By the number of states.
_FEWEST_PER_AXIS = {1: 4000, 2: 200, 3: 48}
_DEFAULT_BUDGET = {1: 4000, 2: 250_000, 3: 600_000}
COST_OF_TWO_INPUTS = 5

# Each step blurs by a cell, so a fast step should cross many.
_CELLS_PER_STEP = 14


# By the number of states. Finer cells than this share of a sensor's error only cost time.
_CELLS_PER_SENSOR_ERROR = {1: 200.0, 2: 3.0, 3: 1.5}

# By the number of states. Rather than go below this, a default grid asks for float64 readings.
_FEWEST_FOR_FLOAT32 = {1: 400, 2: 100, 3: 24}

_WIDEST_PAD = 0.01  # In cells.
_FARTHEST_TURN = 1e6


@dataclass(frozen=True)
class Grid:
    """Equal cells. Every bound holds on a cell grown by 2 `pad` cells, which stays in the box.

    The pad absorbs rounding, and the error of a state that was read in float32. The kernels see
    an angle's axis with `ghosts` more cells at each end, which repeat those of the other end.
    """

    shape: tuple[int, ...]
    origin: Array
    width: Array
    pad: Array
    box: Array
    ghosts: Array
    closed: Array  # (n, 2): the walls on which a state may rest. Their cells reach right to them.

    @staticmethod
    def over(system: System, shape: tuple[int, ...] | None = None) -> Grid:
        shape = shape or system.cells or default_shape(system)
        if math.prod(shape) > MAX_CELLS:
            raise SafeGymError(
                f"cells: {' x '.join(map(str, shape))} is over the limit of {MAX_CELLS:,} cells. "
                "Lower `cells`, or leave it out; for finer cells, narrow the state box"
            )
        low, high = system.state_box.T
        rounding = system.precision[system.roles.states] / ((high - low) / shape)
        if rounding.max() > 2500:
            raise SafeGymError(
                f"states.{system.state_names[rounding.argmax()]}: the range is too narrow for its "
                "distance from 0 to be cut into cells. Shift the state so that it is near 0"
            )
        pad = pad_for(rounding)
        inset = np.where(system.turns, 0.0, 2 * pad)
        width, ghosts = (high - low) / (shape + 2 * inset), np.array(shape) // 2 * (inset == 0)
        closed = np.zeros((len(shape), 2), bool)
        return Grid(shape, low + inset * width, width, pad, system.state_box, ghosts, closed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Stored agents of format 1 may hold a grid that had walls all round."""
        inset = np.outer(2 * state["pad"] * state["width"], [-1, 1])
        box = state["origin"][:, None] + np.outer(state["width"] * state["shape"], [0, 1]) + inset
        walls = {"box": box, "ghosts": np.zeros(len(box), int), "closed": np.zeros(box.shape, bool)}
        vars(self).update(walls | state)
        vars(self).pop("frame", None)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def padded_cells(self) -> list[Interval]:
        """The grown cells along each axis, ghosts included."""
        cells = []
        for count, origin, width, pad, ghosts, walls in zip(
            self.shape, self.origin, self.width, self.pad, self.ghosts, self.box, strict=True
        ):
            left = np.arange(-ghosts, count + ghosts)
            low, high = origin + (left - 2 * pad) * width, origin + (left + 1 + 2 * pad) * width
            if not ghosts:  # Rounding would move a wall that is not at 0.
                low[0], high[-1] = walls
            cells.append(Interval(low, high))
        return cells

    def padded_box(self) -> list[Interval]:
        """The same, each along an axis of its own, as the arguments of a formula."""
        cells = self.padded_cells()
        lows, highs = np.ix_(*(cell.low for cell in cells)), np.ix_(*(cell.high for cell in cells))
        return list(map(Interval, lows, highs))

    def in_goal(self, system: System) -> Array:
        """Which cells lie wholly in the goal, in C order."""
        if system.goal is None:
            return np.zeros(self.size, bool)
        return self.without_ghosts(system.goal.tightly_over(self.padded_box()).low >= 0).ravel()

    def with_ghosts(self, flags: Array) -> Array:
        """From one flag for each cell to the three axes that the kernels see."""
        flags = flags.reshape(self.shape)
        if self.ghosts.any():
            flags = np.pad(flags, self.ghosts[:, None].repeat(2, axis=1), "wrap")
        return self.as_3d(flags)

    def without_ghosts(self, table: Any) -> Array:
        """One value for each cell, from a table that broadcasts over the ghosts too."""
        whole = np.broadcast_to(table, self.shape + 2 * self.ghosts)
        return whole[tuple(map(slice, self.ghosts, self.ghosts + self.shape))]

    def readings(self, errors: Array) -> Grid:
        """The same cells and more round them. The outermost reach as far as a sensor may show."""
        extra = np.ceil(np.minimum(errors / self.width, np.array(self.shape) / 2)).astype(int) + 1
        extra *= self.ghosts == 0
        shape, origin = tuple((self.shape + 2 * extra).tolist()), self.origin - extra * self.width
        box, closed = self.box + np.outer(errors, [-1, 1]), np.outer(extra > 0, [True, True])
        return replace(self, shape=shape, origin=origin, box=box, closed=closed)

    @cached_property
    def frame(self) -> Array:
        ends = np.column_stack([self.origin, self.origin + self.width * self.shape])
        # A state that rests on a wall may be read just past it.
        ends = np.where(self.closed, self.box + np.outer(self.pad * self.width, [-1, 1]), ends)
        ends += np.outer((self.ghosts > 0) * np.ptp(ends, axis=1), [-1, 1]) * _FARTHEST_TURN
        return np.column_stack([self.origin, 1 / self.width, self.shape, ends, self.ghosts > 0])

    def cells_of(self, states: Array) -> Array:
        """Each state's cell in C order, or -1 off the grid."""
        cells = np.empty(len(states), np.int64)
        lookup.locate(self.frame, states, cells)
        return cells

    def read(self, flags: Array, states: Array) -> Array:
        """The flag of each state's cell; False off the grid."""
        cells = self.cells_of(states)
        return np.asarray(flags.ravel()[cells] & (cells >= 0))

    def centres(self, indices: Array) -> Array:
        return np.asarray(self.origin + (indices + 0.5) * self.width)

    def as_3d(self, array: Any) -> Array:
        """The kernels see three axes, the plant's own being the last."""
        values = np.asarray(array)
        return values.reshape((1,) * (3 - values.ndim) + values.shape)

    def by_axis(self, values: Any, fill: Any = 0) -> Array:
        """From a row for each state to one for each of those three axes."""
        rows = np.asarray(values)
        return np.concatenate([np.full((3 - len(rows), *rows.shape[1:]), fill, rows.dtype), rows])


def pad_for(rounding: Any) -> Array:
    """From a state's `precision`. Both are in cells."""
    return np.asarray(np.minimum(4 * rounding, _WIDEST_PAD))


def travel(system: System) -> Array:
    """About the most that each state moves in one hold, as a share of its range."""
    points = lattice(
        np.array([low + high]) / 2 if index in system.roles.uncertain else np.linspace(low, high, 5)
        for index, (low, high) in enumerate(system.variable_box)
    )
    step = evaluate(system.rates, points) * (1.0 if system.time == "discrete" else system.dt)
    return np.asarray(np.abs(np.nan_to_num(step)).max(axis=0) / np.ptp(system.state_box, axis=1))


def useful_cells(system: System) -> Array:
    """The most along each axis that its sensor makes worth having."""
    shares = system.sensor_errors / np.ptp(system.state_box, axis=1)
    return np.asarray(_CELLS_PER_SENSOR_ERROR[len(shares)] / np.maximum(shares, 1e-100))


def default_shape(system: System) -> tuple[int, ...]:
    dimensions, sizes = len(system.state_names), np.ptp(system.state_box, axis=1)
    fewest = _FEWEST_PER_AXIS[dimensions]
    counts = np.clip(_CELLS_PER_STEP / np.maximum(travel(system), 1e-9), fewest, 10 * fewest)
    counts[[rate.is_zero for rate in system.rates]] = fewest
    budget = _DEFAULT_BUDGET[dimensions]
    if dimensions > 1 and len(system.input_names) > 1:
        budget //= COST_OF_TWO_INPUTS
    counts *= min(1.0, budget / counts.prod()) ** (1 / dimensions)
    counts = np.minimum(counts, np.maximum(useful_cells(system), fewest / 2))
    # Half the pad must cover one rounding to float32, which is a quarter of `precision`.
    readable = 2 * _WIDEST_PAD * sizes / system.precision[system.roles.states] - 1
    counts = np.where(readable < _FEWEST_FOR_FLOAT32[dimensions], counts, np.fmin(counts, readable))
    return shape_that_fits(system, tuple(round(count) for count in counts))


def table_bytes(system: System, shape: tuple[int, ...]) -> int:
    """The size of a certificate in which every cell of the readings allows every action."""
    boxes = math.prod(len(values) or 1 for values in system.input_values)
    cells, errors = math.prod(shape), system.sensor_errors
    if errors.any():
        cells = Grid.over(system, shape).readings(errors).size
    return cells * (_BYTES_PER_PROOF + boxes * len(system.input_names) * _BYTES_PER_RANGE)


def shape_that_fits(system: System, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape itself, or else one like it whose certificate has room to grow to the whole box."""
    while table_bytes(system, shape) > MAX_TABLE_BYTES:
        shape = tuple(max(count * 99 // 100, 1) for count in shape)
    return shape


def require_room(system: System) -> None:
    """Refuse too many `cells` now, and not once learning has grown the set."""
    if system.cells and (size := table_bytes(system, Grid.over(system).shape)) > MAX_TABLE_BYTES:
        causes = ["each combination of the inputs' `values`"] * bool(system.is_finite.any())
        causes += ["each reading that the [sensors] may give"] * bool(system.sensor_errors.any())
        raise SafeGymError(
            f"cells: {' x '.join(map(str, system.cells))} may need {size / 1024**2:,.0f} MiB, over "
            f"the limit of {MAX_TABLE_BYTES // 1024**2} MiB, as the grid has an entry for "
            f"{' and '.join(causes)}. cells = {list(shape_that_fits(system, system.cells))} would "
            "fit, and so would leaving `cells` out"
        )
