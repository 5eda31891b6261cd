"""How fast a constraint can change, with the states measured in shares of their box."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from safe_gym.expressions.formula import Formula
from safe_gym.expressions.interval import Interval
from safe_gym.support.arrays import Array

from .integrator import Columns

LATTICE_AXES = 3
NEAR = 1 / 16  # How far from a state the bounds of `near` hold, along each axis.

_CELLS, _UNBOUNDED = 20_000, 1e100

_Terms = list[tuple[Formula, float]]


class Steepness:
    """Bounds on its first and second derivatives, on each cell of a lattice over its arguments.

    `box` has their ranges: the states, and then what is held through a step.
    """

    def __init__(self, constraint: Formula, box: Array, states: int) -> None:
        self.constraint, self._box, self._sizes = constraint, box, np.ptp(box, axis=1)
        self._axes = [axis for axis in constraint.variables if axis < states]
        self._count = round(_CELLS ** (1 / min(len(box), LATTICE_AXES))) - 1
        self._first = self._derivatives([(constraint, 1.0)])
        self._slopes = self._on_cells(self._first)
        is_bounded = self._slopes < _UNBOUNDED
        # A root has no slope at 0. One cell like that is no reason to give up on slopes.
        self.is_usable = bool(is_bounded.mean() > 0.9)
        self.scale = 1 / float(self._slopes.max(initial=1 / _UNBOUNDED, where=is_bounded))

    @cached_property
    def _bends(self) -> Array:
        bends = self._on_cells(self._derivatives(self._first))
        is_smooth = np.maximum(self._slopes, bends) < _UNBOUNDED
        return np.where(is_smooth, self.scale * bends, _UNBOUNDED)

    @property
    def bend(self) -> float:
        """Of the constraint times `scale`, whose slope is at most 1."""
        return float(self._bends.max())

    def near(self, states: Columns) -> tuple[Any, Any]:
        """The slope and the bend of the same, close to these states."""
        cell: Any = 0
        for axis in self._axes:
            share = (states[axis] - self._box[axis, 0]) / self._sizes[axis]
            cell = cell * self._count + share * self._count // 1 % self._count
        slopes, bends = self._nearby
        index = np.intp(np.fmax(cell, 0))  # A state that has blown up is NaN.
        return slopes[index], bends[index]

    @cached_property
    def _nearby(self) -> list[Array]:
        """Each cell's worst neighbour. The ends are neighbours too, as an angle's are."""
        width, shape = 2 * int(NEAR * self._count + 1) + 1, [self._count] * len(self._axes) or [1]
        tables = self.scale * self._slopes, self._bends
        by_state = (each.reshape(*shape, -1).max(axis=-1) for each in tables)
        return [scipy.ndimage.maximum_filter(each, width, mode="wrap").ravel() for each in by_state]

    def _derivatives(self, terms: _Terms) -> _Terms:
        axes, sizes = self._axes, self._sizes
        return [(each.derivative(i), unit * sizes[i]) for each, unit in terms for i in axes]

    def _on_cells(self, terms: _Terms) -> Array:
        """The largest of the terms. A kink has no second derivative, so that is unbounded there."""
        variables = self.constraint.variables
        edges = [np.linspace(low, high, self._count + 1) for low, high in self._box[variables]]
        lows, highs = np.ix_(*(e[:-1] for e in edges)), np.ix_(*(e[1:] for e in edges))
        cells = dict(zip(variables, map(Interval, lows, highs), strict=True))
        arguments: Columns = [cells.get(index) for index in range(len(self._box))]
        largest = np.zeros([self._count] * len(variables))
        for each, unit in terms:
            largest = np.maximum(largest, unit * each.over(arguments).magnitude)
        return np.asarray(np.fmin(largest, _UNBOUNDED))
