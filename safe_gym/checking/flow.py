"""Where a model takes many points in one step. Each point has step sizes of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import SafeGymError
from ..expressions.graph import variables_of
from ..plant.stiffness import stiffness
from ..support.arrays import Array
from .model import Model

_TOLERANCE, _TOLERANCE_AT_A_WALL = 1e-9, 1e-5  # Of the state box.
_MOST_EXPLICIT_STEPS, _TOO_STIFF = 150, 100.0


class Path(NamedTuple):
    """A row for each state, and a column for each point. NaN where the model is undefined."""

    end: Array
    lowest: Array
    highest: Array


def flow(model: Model, values: Array) -> Path:
    """`values` has a row for each variable. A wall of the box stops an exact path."""
    states, held = np.split(values, [len(model.dynamics)])
    if model.scheme != "exact":
        return _by_euler(model, states, held)
    path, left = Path(states.copy(), states.copy(), states.copy()), np.ones(states.shape[1])
    undefined = ~np.isfinite(_rates(model, states, held)).all(axis=0)
    path.end[:, undefined], left[undefined] = np.nan, 0.0
    if stiffness(model.system) < _TOO_STIFF:
        _explicitly(model, path, held, left)
    if left.any():
        _implicitly(model, path, held, left)
    return path


def _rates(model: Model, states: Array, held: Array) -> Array:
    """Past a wall, where the model may be undefined, they are those on the wall."""
    inside = np.minimum(np.maximum(states, model.walls[:, :1]), model.walls[:, 1:])
    result = np.empty(states.shape)
    for row, rate in zip(result, model.changes([*inside, *held]), strict=True):
        row[:] = rate
    return result


def _by_euler(model: Model, states: Array, held: Array) -> Path:
    """The semi-implicit scheme moves the speeds first, and then the positions at the new speeds."""
    is_late = np.zeros((len(states), 1), bool)
    if model.scheme == "semi-implicit":
        is_late[:, 0] = are_positions(model)
    passed = [states]
    for _ in range(model.substeps):
        for moves in (~is_late, is_late)[: 1 + is_late.any()]:
            states = states + moves * _rates(model, states, held) / model.substeps
        passed.append(states)
    return Path(states, np.min(passed, axis=0), np.max(passed, axis=0))


def are_positions(model: Model) -> list[bool]:
    """The states whose rate depends on other states alone."""
    size = len(model.dynamics)
    used = [variables_of(row) for row in model.dynamics]
    return [axis not in own and max(own, default=size) < size for axis, own in enumerate(used)]


def _hull(
    start: Array, end: Array, first: Array, last: Array, bound: Callable[..., Array]
) -> Array:
    """A cubic keeps within its control points, and here within those of its two halves."""
    middle, slope = (start + end) / 2 + (first - last) / 8, 1.5 * (end - start) - (first + last) / 4
    inner = bound(middle - slope / 6, middle + slope / 6)
    return bound(bound(bound(start + first / 6, end - last / 6), inner), end)


def _explicitly(model: Model, path: Path, held: Array, left: Array) -> None:
    """Dormand and Prince's method. It leaves in `left` the time that stiff spots still need."""
    method, (low, high) = scipy.integrate.RK45, model.walls.T[..., None]
    sizes = np.ptp(model.system.state_box, axis=1)[:, None]
    points = np.flatnonzero(left)
    states, held, step = path.end[:, points], held[:, points], left[points]
    for _ in range(_MOST_EXPLICIT_STEPS):
        if not len(points):
            return
        slopes = np.empty((method.n_stages + 1, *states.shape))
        flat = slopes.reshape(len(slopes), -1)
        for stage, weights in enumerate([*method.A, method.B]):
            end = states + step * (weights[:stage] @ flat[:stage]).reshape(states.shape)
            slopes[stage] = _rates(model, end, held)
        error = np.abs(step * (method.E @ flat).reshape(states.shape) / sizes).max(axis=0)
        arc = states, end, step * slopes[0], step * slopes[-1]
        lowest = np.minimum(path.lowest[:, points], _hull(*arc, np.minimum))
        highest = np.maximum(path.highest[:, points], _hull(*arc, np.maximum))
        had_touched = ((path.lowest[:, points] <= low) | (path.highest[:, points] >= high)).any(0)
        error /= np.where(had_touched, _TOLERANCE_AT_A_WALL, _TOLERANCE)
        good = error <= 1
        states = np.where(good, np.minimum(np.maximum(end, low), high), states)
        for whole, part in zip(path, (states, lowest, highest), strict=True):
            whole[:, points[good]] = part[:, good]
        path.end[:, points[np.isnan(error)]] = np.nan
        left[points] = np.where(np.isnan(error), 0.0, left[points] - good * step)
        step = np.minimum(step * (0.85 * error**-0.2).clip(0.2, 5), left[points])
        going = left[points] > 0
        points, states, held, step = points[going], states[:, going], held[:, going], step[going]


def _implicitly(model: Model, path: Path, held: Array, left: Array) -> None:
    points = np.flatnonzero(left)
    starts, held = (np.ascontiguousarray(each[:, points].T) for each in (path.end, held))
    held[:, model.duration_axis - starts.shape[1]] *= left[points]
    sizes = np.ptp(model.system.state_box, axis=1)
    try:
        owners, arcs = model.stiff_changes.arcs(starts, held, 1.0, model.walls, sizes)
    except SafeGymError:
        path.end[:, points] = np.nan
        return
    firsts, parts = np.flatnonzero(np.diff(owners, prepend=-1)), arcs.swapaxes(0, 1)
    path.end[:, points] = parts[1][np.append(firsts[1:], len(owners)) - 1].clip(*model.walls.T).T
    # A fast state's tangents are far longer than its path, so only the arcs' ends are taken.
    for whole, bound in ((path.lowest, np.minimum), (path.highest, np.maximum)):
        whole[:, points] = bound(whole[:, points], bound.reduceat(parts[1], firsts).T)
