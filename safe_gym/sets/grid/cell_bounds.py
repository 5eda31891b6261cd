"""Bounds over every cell, packed for the compiled kernels."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ...expressions.formula import Formula
from ...expressions.interval import Interval
from ...learning.gp.band import Band, total_gradient
from ...plant.unknown import Unknown
from ...support.arrays import Array
from .. import paper
from ..interface import Problem
from .blocks import summed_area
from .cells import Grid
from .splitting import splits_of
from .tables import MOST_CORNERS, MOTION_SETS, PER_CORNER, Tables, with_hulls

# Stands for "unbounded". Unlike infinity it never makes NaN, and it fails every test.
_HUGE = 1e120

# Covers the kernels' own arithmetic: a few hundred operations, each rounded to 1e-16.
_KERNEL_ROUNDING = 1e-12

_ZERO = Interval.of(0.0)
_EVERYTHING = Interval(-np.inf, np.inf)
_MOST_SUBSTEPS = {1: 32, 2: 6, 3: 3}


class _Rated(NamedTuple):
    """A function W that must obey W(next) >= (1 - loss) W(x): a constraint, or -V."""

    loss: float
    weight: float
    corners: int
    tables: list[Interval]


def _band_over(band: Band, grid: Grid) -> Interval:
    """An angle's ghosts repeat its cells, and its end cells reach a little past the band."""
    cells = [
        each[ghosts : len(each.low) - ghosts]
        for each, ghosts in zip(grid.padded_cells(), grid.ghosts, strict=True)
    ]
    bounds = band.over(cells)
    for own, axis in enumerate(band.unknown.axes):
        if ghosts := grid.ghosts[axis]:
            overhang = 2 * grid.pad[axis] * grid.width[axis]
            unknown, count = band.unknown, grid.shape[axis]
            bend = (
                unknown.max_curvature[own]
                if isinstance(unknown, Unknown)
                else 0 * unknown.max_slope
            )
            bounds = bounds.widened(overhang * np.array([unknown.max_slope[own], *bend]))
            index = (slice(None),) * axis + (np.arange(-ghosts, count + ghosts) % count,)
            bounds = bounds[index]
    return bounds


class CellBounds:
    """Encloses formulas of (x, d(x)) over each cell.

    A result covers the ghosts too, and has length 1 along the axes that it does not depend on.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid, self._splits = problem, grid, splits_of(problem.system)
        # From the units of the dynamics to cells for each hold.
        self._per_cell = (
            1.0 if problem.system.time == "discrete" else problem.system.dt
        ) / grid.width
        self._bands = problem.bands[: len(problem.system.unknowns)]
        self._bounds = [_band_over(band, grid) for band in self._bands]
        self._box = [*grid.padded_box(), *(bound[..., 0] for bound in self._bounds)]
        self._box += problem.ranges

    def __call__(self, formula: Formula) -> Interval:
        return formula.tightly_over(self._box)

    def on_cells(self, formula: Formula) -> Interval:
        """With one entry for each cell, and none for the ghosts."""
        return self(formula).map(self._grid.without_ghosts)

    def least_constraint(self) -> Interval:
        """The smallest of the constraints, for every cell; -inf where one is undefined."""
        low, high = np.full((2, *self._grid.shape), np.inf)
        for bounds in map(self.on_cells, self._problem.system.constraints):
            low, high = np.minimum(low, bounds.low), np.fmin(high, bounds.high)
        return Interval(np.where(np.isnan(low), -np.inf, low), high)

    def tables(self, safe: Array) -> Tables:
        """The tables in the order that `tables.py` documents, with states measured in cells."""
        system, grid = self._problem.system, self._grid
        absent, inputs = 3 - len(grid.shape), len(system.input_names)
        is_discrete = system.time == "discrete"
        bounds = [_ZERO] * (absent * (2 + inputs))
        reference = np.zeros((MOTION_SETS, inputs))
        with np.errstate(all="ignore"):
            origins = grid.origin - grid.ghosts * grid.width
            for axis, (origin, per_cell) in enumerate(zip(origins, self._per_cell, strict=True)):
                split, image = self._splits.inside[axis], self._splits.images[axis]
                reference[absent + axis] = split.reference
                change = self(split.change) * per_cell
                position = (self(image) - origin) * per_cell if is_discrete else _ZERO
                gains = [self(gain) * per_cell for gain in split.gains]
                for gain in gains:  # The reference must not hide a gain that may be undefined.
                    if np.any(undefined := ~np.isfinite(gain.width)):
                        change, position = (
                            t.undefined_where(undefined) for t in (change, position)
                        )
                bounds += [change, position, *gains]
            substeps = 0 if is_discrete else self._substeps(bounds[absent * (2 + inputs) :])
            for side, axis in itertools.product(range(2), range(-absent, len(grid.shape))):
                change, *gains = [_ZERO] * (1 + inputs)
                if axis >= 0 and grid.closed[axis, side]:
                    change, *gains = self.on_wall(axis, side)
                    wall = self._splits.walls[axis][side]
                    reference[3 * (1 + side) + absent + axis] = wall.reference
                bounds += [change, _ZERO, *gains]
            barriers, lyapunov = self._rated()
            bounds += [table for rated in barriers + lyapunov for table in rated.tables]
            values, layout = self._pack(bounds)
        return Tables(
            values=with_hulls(values),
            rows=len(values),
            layout=layout,
            shape=grid.by_axis(grid.shape + 2 * grid.ghosts, 1),
            pad=grid.by_axis(grid.pad),
            closed=grid.by_axis(grid.closed),
            first_axis=absent,
            inputs=inputs,
            reference=reference,
            substeps=substeps,
            losses=np.array([rated.loss for rated in barriers + lyapunov], dtype=float),
            weights=np.array([rated.weight for rated in barriers + lyapunov], dtype=float),
            corners=np.array([rated.corners for rated in barriers + lyapunov], dtype=np.int64),
            barriers=len(barriers),
            unsafe=summed_area(grid.with_ghosts(~safe)),
            reading_shape=grid.by_axis(grid.shape, 1),
            reading_offset=grid.by_axis(grid.ghosts),
            reading_radius=np.zeros(3),
        )

    def on_wall(self, axis: int, side: int) -> list[Interval]:
        """The change of one state on its own wall, at that wall's reference, and then its gains.

        They are undefined where the cell beside the wall may not follow what happens on it.
        """
        system = self._problem.system
        edge = (slice(None),) * axis + (slice(-1, None) if side else slice(1),)
        box = [each[edge] if np.ndim(each.low) else each for each in self._box]
        inputs = [Interval(*ends) for ends in system.input_box]
        slope = system.dynamics[axis].derivative(axis).over([*box, *inputs])
        follows = slope.low >= 0 if system.time == "discrete" else np.isfinite(slope.width)
        wall = self._splits.walls[axis][side]
        tables = [formula.tightly_over(box) for formula in (wall.change, *wall.gains)]
        defined = follows & np.isfinite(sum(table.width for table in tables))
        return [tables[0].undefined_where(~defined), *tables[1:]]

    def _rated(self) -> tuple[list[_Rated], list[_Rated]]:
        system, construction = self._problem.system, self._problem.construction
        barrier_window = lyapunov_window = _EVERYTHING
        if construction.checks_grid_points:
            points = self._grid.centres(np.arange(self._grid.size))
            windows = paper.action_windows(self._problem, points, self._grid.width[0])
            barrier_window, lyapunov_window = windows
        barriers, lyapunov = [], []
        if system.barrier_rate is not None:
            # With the second GP, the paper's window replaces our test: a loss of 1 asks nothing.
            rate = np.inf if construction.product == "second-gp" else system.barrier_rate
            barriers = [self._rate(each, rate, barrier_window) for each in system.constraints]
        if self._problem.mode == "stabilize" and system.lyapunov and system.lyapunov_rate:
            negated = system.lyapunov.negated
            lyapunov = [self._rate(negated, system.lyapunov_rate, lyapunov_window)]
        return barriers, lyapunov

    def _rate(self, formula: Formula, rate: float, window: Interval) -> _Rated:
        system = self._problem.system
        moving = (*system.roles.states, *system.roles.unknowns)
        partials = [formula.derivative(index).over(self._box) for index in moving]
        gradient = total_gradient(partials, self._bands, self._bounds)
        jump: Any = 0.0  # The rough part of an unknown can go from +tolerance to -tolerance.
        for partial, band in zip(partials[len(gradient) :], self._bands, strict=True):
            if band.unknown.tolerance:
                jump = jump + 2 * band.unknown.tolerance * partial.magnitude
        per_cell = [_ZERO] * (3 - len(gradient))
        per_cell += [slope * width for slope, width in zip(gradient, self._grid.width, strict=True)]
        loss = float(-np.expm1(-rate * system.dt))
        weight = 1.0 if system.time == "discrete" else loss / (rate * system.dt)
        corners = self._corners(formula)
        tables = [
            self(formula),
            window,
            Interval(-jump, jump),
            *per_cell,
            *itertools.chain(*corners),
        ]
        tables += [_ZERO] * (PER_CORNER * (MOST_CORNERS - len(corners)))
        return _Rated(loss, weight, len(corners), tables)

    def _corners(self, formula: Formula) -> list[list[Interval]]:
        """The formula and the change of state at each corner of the band, as centred forms.

        Only unknowns that act on both count, and at most two; the rest keep their whole range.
        """
        roles, changes = self._problem.system.roles, [each.change for each in self._splits.inside]
        moving = {index for change in changes for index in change.variables}
        shared = sorted(moving.intersection(formula.variables, roles.uncertain))[:2]
        centre = list(self._box)
        for index in shared:
            centre[index] = Interval.of(self._box[index].middle)

        def at_corner(each: Formula, signs: tuple[int, ...]) -> Interval:
            form = each.tightly_over(centre)
            for index, sign in zip(shared, signs, strict=True):
                radius = (self._box[index] - centre[index]).magnitude
                form = form + each.derivative(index).over(self._box) * (sign * radius)
            return form

        return [
            [at_corner(formula, signs), *[_ZERO] * (3 - len(changes))]
            + [
                at_corner(each, signs) * unit
                for each, unit in zip(changes, self._per_cell, strict=True)
            ]
            for signs in itertools.product((-1, 1), repeat=len(shared))
            if shared
        ]

    def _substeps(self, motion: list[Interval]) -> int:
        """Enough that the velocity changes little in each. Any number is sound."""
        box, weights = self._problem.system.input_box, []
        for split in self._splits.inside:
            weights += [1.0, 0.0, *np.abs(box - split.reference[:, None]).max(axis=1)]
        variation = 0.0
        for table, weight in zip(motion, weights, strict=True):
            for axis in range(np.ndim(table.low)):
                steps = np.nan_to_num(np.abs(np.diff(table.middle, axis=axis)))
                variation = max(variation, weight * steps.max(initial=0.0))
        return int(np.clip(np.ceil(variation / 0.05), 1, _MOST_SUBSTEPS[len(self._grid.shape)]))

    def _pack(self, tables: list[Interval]) -> tuple[Array, Array]:
        blocks, layout, offset = [np.zeros((1, 2))], [], 1
        for table in tables:
            if table is _ZERO:
                layout.append([0, 0, 0, 0])
                continue
            low, high = map(self._grid.as_3d, np.broadcast_arrays(table.low, table.high))
            block = np.empty((low.size, 2))
            block[:, 0] = np.minimum(np.fmax(low, -_HUGE), _HUGE).ravel()
            block[:, 1] = np.maximum(np.fmin(high, _HUGE), -_HUGE).ravel()
            block += np.abs(block) * [-_KERNEL_ROUNDING, _KERNEL_ROUNDING]
            _, rows, columns = low.shape
            strides = np.array([rows * columns, columns, 1]) * (np.array(low.shape) > 1)
            blocks.append(block)
            layout.append([offset, *strides])
            offset += low.size
        return np.concatenate(blocks), np.array(layout, dtype=np.int64)
