"""Bounds on one unknown and its gradient, anywhere in the state box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...expressions.interval import Interval
from ...plant.unknown import AnyUnknown, Unknown
from ...support.arrays import Array
from .nodes import interpolate, locate


@dataclass(frozen=True)
class Band:
    """Bounds at the nodes of a lattice, carried between them by multilinear interpolation.

    The last axis of every result holds the value, then the derivative along each of the unknown's
    own states. `margin` is what interpolation can miss, and for the value the tolerance too.
    """

    unknown: AnyUnknown
    axes: list[Array]
    nodes: Interval
    margin: Array

    @staticmethod
    def prior(unknown: AnyUnknown, axes: list[Array]) -> Band:
        size = np.array([unknown.max_value, *unknown.max_slope])
        high = np.broadcast_to(size, (*map(len, axes), len(size))).copy()
        spacing = np.array([np.diff(axis).max() for axis in axes])
        value_margin = unknown.interpolation_error(axes) + unknown.tolerance
        # With no kernel nothing is learned of the slope, so there is nothing to interpolate.
        bend = unknown.max_curvature @ spacing / 2 if isinstance(unknown, Unknown) else 0 * spacing
        margin = np.array([value_margin, *bend]) + 1e-12 * size
        return Band(unknown, axes, Interval(-high, high), margin)

    def best_guess(self) -> Band:
        """The middle of the band, as if it were known: what perfect data might certify."""
        return replace(self, nodes=Interval.of(self.nodes.middle), margin=0 * self.margin)

    def at(self, states: Array) -> Interval:
        """The bounds at each row of full states. Outside the box nothing is known."""
        points = states[:, self.unknown.axes]
        bounds = self._finish(self.nodes.map(lambda end: interpolate(self.axes, end, points)))
        first, last = np.array([axis[[0, -1]] for axis in self.axes]).T
        outside = ((points < first) | (points > last)).any(axis=1)
        bounds.low[outside], bounds.high[outside] = -np.inf, np.inf
        return bounds

    def over(self, cells: Sequence[Interval]) -> Interval:
        """The bounds over each cell of a grid, given its cells along every state.

        The result has an axis for each state, of length 1 where the unknown does not depend on it.
        """
        low, high = self.nodes.low, self.nodes.high
        for position, (axis, state) in enumerate(zip(self.axes, self.unknown.axes, strict=True)):
            low = _least(low, position, axis, cells[state])
            high = -_least(-high, position, axis, cells[state])
        order = [*np.argsort(self.unknown.axes), len(self.axes)]
        absent = tuple(set(range(len(cells))) - set(self.unknown.axes))
        bounds = Interval(low, high).map(lambda end: np.expand_dims(end.transpose(order), absent))
        return self._finish(bounds)

    def _finish(self, bounds: Interval) -> Interval:
        size = np.array([self.unknown.max_value + self.unknown.tolerance, *self.unknown.max_slope])
        return bounds.widened(self.margin).meet(Interval(-size, size))


def _least(values: Array, position: int, axis: Array, cells: Interval) -> Array:
    """A piecewise-linear function is least at an end of the cell, or at a node inside it."""
    values = np.moveaxis(values, position, -1)

    def interpolated(x: Array) -> Array:
        left, t = locate(axis, x)
        return np.asarray(values[..., left] * (1 - t) + values[..., left + 1] * t)

    least = np.minimum(interpolated(cells.low), interpolated(cells.high))
    first, stop = np.searchsorted(axis, cells.low), np.searchsorted(axis, cells.high)
    for offset in range(int((stop - first).max())):
        inside = np.flatnonzero(first + offset < stop)
        least[..., inside] = np.minimum(least[..., inside], values[..., first[inside] + offset])
    return np.moveaxis(least, -1, position)


def total_gradient(
    partials: Sequence[Interval], bands: Sequence[Band], bounds: Sequence[Interval]
) -> list[Interval]:
    """The gradient of x -> F(x, d(x)), from F's partials in the states and then the unknowns."""
    gradient = list(partials[: len(partials) - len(bands)])
    for partial, band, bound in zip(partials[len(gradient) :], bands, bounds, strict=True):
        if np.any(partial.magnitude != 0):
            for column, axis in enumerate(band.unknown.axes, start=1):
                gradient[axis] = gradient[axis] + partial * bound[..., column]
    return gradient
