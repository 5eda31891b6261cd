"""Bounds from an unknown's greatest slope: what holds at one point nearly holds close by."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..expressions.interval import Interval
from ..plant.unknown import SlopeUnknown
from ..support.arrays import Array
from .confidence import PlannedSamples, noise_radius
from .gp.band import Band

_NODES = {1: 2049, 2: 129, 3: 33}  # Along each axis, by the number of axes.
_ROUNDING = 1e-12


def node_axes(box: tuple[tuple[float, float], ...]) -> list[Array]:
    return [np.linspace(low, high, _NODES[len(box)]) for low, high in box]


def _nearest(band: Band, points: Array) -> tuple[tuple[Array, ...], Array]:
    """The node nearest to each point, and how much the unknown can differ between the two."""
    index, change = [], np.zeros(len(points))
    for axis, slope, x in zip(band.axes, band.unknown.max_slope, points.T, strict=True):
        position = np.rint((x - axis[0]) / (axis[-1] - axis[0]) * (len(axis) - 1))
        index.append(np.clip(position, 0, len(axis) - 1).astype(np.intp))
        change += slope * np.abs(x - axis[index[-1]])
    return tuple(index), change


def _spread_floor(floor: Array, band: Band, wraps: Array) -> Array:
    """The least that each node can be, given a floor at every other."""
    size = band.unknown.max_value
    for position, (axis, slope) in enumerate(zip(band.axes, band.unknown.max_slope, strict=True)):
        floor, rise = np.moveaxis(floor, position, -1), slope * (axis - axis[0])
        margin = _ROUNDING * (size + rise[-1] + slope * np.abs(axis).max())
        for _ in range(1 + wraps[position]):
            if wraps[position]:  # The first node and the last are one.
                floor[..., 0] = floor[..., -1] = np.maximum(floor[..., 0], floor[..., -1])
            onward = np.maximum.accumulate(floor + rise, axis=-1) - rise
            back = np.maximum.accumulate((floor - rise)[..., ::-1], axis=-1)[..., ::-1] + rise
            floor = np.maximum(floor, np.maximum(onward, back) - margin)
        floor = np.moveaxis(floor, -1, position)
    return floor


def enveloped(band: Band, wraps: Array, points: Array, bounds: Interval) -> Band:
    """The band, cut by bounds on the unknown's smooth part at some points. It may end up empty."""
    index, change = _nearest(band, points)
    bounds, nodes = bounds.widened(change + _ROUNDING * bounds.magnitude), band.nodes.map(np.copy)
    floor, ceiling = nodes.low[..., 0].copy(), -nodes.high[..., 0]
    np.fmax.at(floor, index, bounds.low)
    np.fmax.at(ceiling, index, -bounds.high)
    nodes.low[..., 0] = _spread_floor(floor, band, wraps)
    nodes.high[..., 0] = -_spread_floor(ceiling, band, wraps)
    return replace(band, nodes=nodes)


class Means:
    """Noisy samples of an unknown that has only a slope, summed at the nearest node."""

    def __init__(self, prior: Band) -> None:
        assert isinstance(prior.unknown, SlopeUnknown)
        self._prior = prior
        # The sums of each sample's weight times 1, its value, its bias, and its weighted variance.
        self.sums = np.zeros((4, *map(len, prior.axes)))

    def _weight(self, bias: Array, noise: Array | float) -> Array:
        least = 1e-7 * self._prior.unknown.max_value
        return np.asarray(np.maximum(np.maximum(noise, bias), least) ** -2.0)

    def _sum(self, index: tuple[Array, ...], weight: Array, terms: tuple[Any, ...]) -> None:
        for total, term in zip(self.sums, terms, strict=True):
            np.add.at(total, index, weight * term)

    def add(self, points: Array, values: Array, bias: Array, noise: Array | float) -> None:
        self._add(points, values, bias, noise, self._weight(bias, noise))

    def _add(self, points: Array, values: Array, bias: Array, noise: Any, weight: Array) -> None:
        index, change = _nearest(self._prior, points)
        error = bias + change + 1e-9 * np.abs(values)
        self._sum(index, weight, (1.0, values, error, weight * noise**2))

    def add_planned(self, samples: PlannedSamples) -> None:
        kept, lost = samples.take(~samples.is_lost), samples.take(samples.is_lost)
        weight = self._weight(kept.planned_bias, kept.noise)
        self._add(kept.points, kept.values, kept.bias, kept.noise, weight)
        # A lost sample's noise stays in the sum, as anything in its range.
        weight, middle = self._weight(lost.planned_bias, lost.noise), lost.noise_middle
        terms = 0.0, middle, lost.noise + 1e-9 * np.abs(middle), weight * lost.noise**2
        self._sum(_nearest(self._prior, lost.points)[0], weight, terms)

    def bounds(self, delta: float) -> tuple[Array, Interval]:
        """Points and bounds there, from the means over blocks of 1, 2, 4, ... nodes a side."""
        unknown, axes = self._prior.unknown, self._prior.axes
        places = np.array(np.meshgrid(*(axis - axis[0] for axis in axes), indexing="ij"))
        sums = np.concatenate([self.sums, self.sums[0] * places, self.sums[0] * places**2])
        blocks = [sums.reshape(len(sums), -1)]
        while sums[0].size > 1:
            for axis in range(1, sums.ndim):
                sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], 2), axis)
            blocks.append(sums.reshape(len(sums), -1))
        every = np.concatenate(blocks, axis=1)
        weight, total, bias, variance, *moments = every[:, every[0] > 0]
        centre, square = np.split(np.array(moments) / weight, 2)
        # The mean distance from the centre is at most the root of the mean square.
        distance = np.sqrt(np.maximum(square - centre**2, 0) + 1e-9 * square)
        noise = noise_radius(variance, unknown.max_value**-2, delta / every.shape[1])
        radius = (bias + noise) / weight + unknown.max_slope @ distance
        return centre.T + [axis[0] for axis in axes], Interval.of(total / weight).widened(radius)
