"""Strips on the parameters and the unknowns, from the innovations of a window.

Any multipliers give a valid strip, so only `_mixed` and the two that use it are trusted.
"""

from __future__ import annotations

import numpy as np

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from .observer import ROUNDING, Trace, common
from .strips import Strips

_RIDGE = 1e-12
_MOST_AIMS, _REWEIGHTINGS = 4, 16
_SWEEPS = 3
_NEAR_STEPS = 6  # On each side of one, that are asked about an unknown there.


def least_squares_mixes(trace: Trace) -> Array:
    """Those that would be best if each generator were noise, and those that best show a fault."""
    axes, gains, turned = np.linalg.svd(trace.innovations[:, : len(trace.half)], False)
    isolating = turned.T * gains / (gains**2 + _RIDGE) @ axes.T
    left = trace.values - axes @ (axes.T @ trace.values)
    return np.vstack([axes.T, isolating, trace.values, left])


def sharpest_mixes(trace: Trace, parameters: Array) -> Array:
    """Nearly those that a linear program would give for each end of these parameters' ranges.

    They come by reweighted least squares. The last aims at nothing, and so at a contradiction.
    """
    matrix, count = trace.innovations, len(trace.values)
    shown = np.linalg.norm(matrix[:, parameters], axis=0)
    units = np.eye(len(trace.half), matrix.shape[1])[parameters[np.argsort(-shown)[:_MOST_AIMS]]]
    aims = np.vstack([units, -units, np.zeros(matrix.shape[1])])
    mixes = aims @ matrix.T
    mixes[-1] = trace.values
    for turn in range(_REWEIGHTINGS):
        misses = np.abs(mixes @ matrix - aims)
        floor = 0.5**turn * misses.mean(axis=1, keepdims=True) + 1e-100
        weights = floor / (misses + floor)
        weighted = matrix * weights[:, None]
        pulls = floor * trace.values + (weights * aims) @ matrix.T
        normal = weighted @ matrix.T + _RIDGE * np.eye(count)
        mixes = np.linalg.solve(normal, pulls[..., None])[..., 0]
    return np.asarray(mixes)


def _mixed(
    mixes: Array, rows: Array, values: Array, slack: Array, middle: Array, half: Array
) -> tuple[Array, Array, Array]:
    """The slopes, values and radii of strips about middle + half times the first generators."""
    mixes = mixes / (np.abs(mixes).max(axis=1, keepdims=True, initial=0) + 1e-300)
    combined = mixes @ rows
    slopes = combined[:, : len(half)] / half
    radius = np.abs(combined[:, len(half) :]).sum(axis=1)
    radius += np.abs(mixes) @ (slack + ROUNDING * (np.abs(rows).sum(axis=1) + np.abs(values)))
    radius += ROUNDING * np.abs(slopes) @ np.abs(middle) + 1e-300
    value = mixes @ values + slopes @ middle
    is_void = ~np.isfinite(value + radius)
    slopes[is_void] = value[is_void] = radius[is_void] = 0.0
    return slopes, value, radius


def on_parameters(trace: Trace, mixes: Array) -> Strips:
    """As the strips of one step, with no unknowns."""
    parts = _mixed(mixes, trace.innovations, trace.values, trace.slack, trace.middle, trace.half)
    z = Interval(*trace.box[len(trace.box) - len(trace.half) :].T[:, None])
    slopes, value, radius = (part[None] for part in parts)
    return Strips(np.zeros((1, 0)), z, slopes, value, radius, np.zeros((*value.shape, 0)))


def contracted(strips: Strips) -> Array | None:
    """The box of the parameters, cut by each of one step's strips; or None if nothing is left."""
    slopes, value, radius = strips.slopes[0], strips.value[0], strips.radius[0]
    box, sizes = np.column_stack([strips.z.low[0], strips.z.high[0]]), np.abs(slopes)
    for _ in range(_SWEEPS):
        middle, half = box.mean(axis=1), np.ptp(box, axis=1) / 2
        miss = value - slopes @ middle
        room = radius + sizes @ half + ROUNDING * (sizes @ (np.abs(middle) + half) + np.abs(value))
        if (np.abs(miss) > room).any():
            return None
        shift, reach = middle + miss[:, None] / slopes, room[:, None] / sizes - half
        ends = np.fmax.reduce(shift - reach, axis=0), np.fmin.reduce(shift + reach, axis=0)
        box = common(box, np.column_stack(ends))
        if (box[:, 0] > box[:, 1]).any():
            return None
    return box


def on_unknowns(system: System, trace: Trace) -> Strips:
    """For each step, a strip for each unknown at its point. It also holds the parameters.

    At a near step an unknown is within its slope of that value, which is used where it says more
    than its band.
    """
    k, p, visits = len(system.unknowns), len(trace.half), trace.visits
    points = np.array([visit.point for visit in visits])
    values = Interval(*np.array([(visit.z.low, visit.z.high) for visit in visits]).swapaxes(0, 1))
    middles, halves = values.middle, np.array([visit.half for visit in visits])
    columns = np.array([visit.column for visit in visits])[:, None] + np.arange(k)
    edges, found = [*(visit.row for visit in visits), len(trace.values)], []
    for here in range(len(visits)):
        near = slice(max(here - _NEAR_STEPS, 0), min(here + _NEAR_STEPS + 1, len(visits)))
        own = slice(edges[near.start], edges[near.stop])
        rows = trace.innovations[own].copy()
        change = np.abs(system.difference(points[near], points[here])) @ system.prior_slopes.T
        change += ROUNDING * (change + halves[near] + np.abs(middles[near]))
        is_tied = change < halves[near]
        is_tied[here - near.start] = True
        slopes = rows[:, columns[near]] / halves[near] * is_tied
        rows[:, columns[near]] = np.where(is_tied, slopes * change, rows[:, columns[near]])
        shifted = trace.values[own] - (slopes * (middles[here] - middles[near])).sum(axis=(1, 2))
        effects = slopes.sum(axis=1) * halves[here]
        spread = rows @ rows.T + effects @ effects.T + _RIDGE * np.eye(len(rows))
        middle, half = np.append(middles[here], trace.middle), np.append(halves[here], trace.half)
        mixes, rows = np.linalg.solve(spread, effects).T, np.hstack([effects, rows])
        found.append(_mixed(mixes, rows, shifted, trace.slack[own], middle, half))
    box = np.tile(trace.box[len(trace.box) - p :], (len(visits), 1, 1))
    z = Interval(np.hstack([values.low, box[..., 0]]), np.hstack([values.high, box[..., 1]]))
    slopes, value, radius = map(np.array, zip(*found, strict=True))
    return Strips(system.wrapped(points), z, slopes, value, radius, np.zeros((*value.shape, 0)))
