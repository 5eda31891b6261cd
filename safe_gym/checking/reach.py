"""All that one step can reach, as a centre and the effect of each thing that is uncertain.

Effects are secants between the ends of each range. What they miss at a few other points is
doubled and added. So this is a generous estimate, and no bound.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..plant.stiffness import stiffness
from ..support.arrays import Array
from .flow import Path, flow
from .model import Model

_SLIGHT = 1e-5  # Of a variable's range. Over so little, any model is linear.
_NUDGE = 1e-5  # Of a constant's size, or of its range if that is less.
_INTEGRATION_ERROR = 3e-8  # Of the state box: ours, and that of a good simulator.
_PROBES, _MOST_PIECES = 6, 8


class Reach(NamedTuple):
    """A step comes first in each array, and then a state."""

    centre: Array
    jacobian: Array  # By each state, and then each unknown, at the start.
    slopes: Array  # By each constant.
    generators: Array  # A column for each thing that may take any value in its range.
    axes: Array  # The variable of each of those columns.
    remainder: Array
    lowest: Array  # Of any path on the way.
    highest: Array


def reach(model: Model, centre: Array, radius: Array, drift: Array) -> Reach:
    """`centre` and `radius` have a row for each step, and a column for each variable.

    Each unknown starts within its radius, and moves by at most `drift` during the step.
    """
    system, count = model.system, len(centre)
    size, carried = len(system.state_names), system.roles.unknowns.stop
    first_radius, radius = radius[:, :carried], radius.copy()
    radius[:, size:carried] += drift
    nudges = _nudges(model, centre[:, model.constant_axes])
    nudged = np.repeat(centre[:, None], nudges.shape[1], axis=1)
    nudged[:, range(nudges.shape[1]), model.constant_axes] += nudges
    jacobian = np.tile(np.eye(size, carried), (count, 1, 1))
    generators, axes = np.zeros((count, size, 0)), np.zeros(0, int)
    remainder, centre = np.zeros((count, size)), centre.copy()
    lowest = highest = centre[:, :size].copy()
    floor = _INTEGRATION_ERROR * np.ptp(system.state_box, axis=1) * (model.scheme == "exact")
    for share in _pieces(model, radius):
        moved, secants, missed, path = _piece(model, centre, radius, nudged, share)
        slope = secants[..., :carried] / radius[:, None, :carried]
        secants[..., size:carried] = slope[..., size:] * drift[:, None]
        jacobian = slope[..., :size] @ jacobian
        jacobian[..., size:] += slope[..., size:]
        generators = np.concatenate([slope[..., :size] @ generators, secants[..., size:]], axis=2)
        axes = np.append(axes, moved[size:])
        remainder = (np.abs(slope[..., :size]) * remainder[:, None]).sum(axis=2) + missed
        spread = (np.abs(jacobian) * first_radius[:, None]).sum(axis=2) + remainder
        spread += np.abs(generators).sum(axis=2)
        margin = np.maximum(spread, radius[:, :size])
        lowest = np.minimum(lowest, path.lowest - margin)
        highest = np.maximum(highest, path.highest + margin)
        centre[:, :size], radius[:, :size] = path.end, np.maximum(spread, system.precision[:size])
    slopes = (nudged[..., :size] - centre[:, None, :size]) / nudges[..., None]
    parts = generators, axes, remainder + floor, lowest, highest
    return Reach(centre[:, :size], jacobian, slopes.swapaxes(1, 2), *parts)


def _nudges(model: Model, constants: Array) -> Array:
    """Toward the middle of each range, since the model may be undefined outside."""
    widths = np.ptp(model.constant_box, axis=1)
    sizes = np.clip(np.abs(constants), 1e-3 * widths, np.maximum(widths, 1e-2 * np.abs(constants)))
    sizes = _NUDGE * np.where(sizes > 0, sizes, 1.0)
    return np.where(constants > model.constant_box.mean(axis=1), -sizes, sizes)


def _variable_box(model: Model) -> Array:
    return np.vstack([model.system.variable_box, [0, 2 * model.duration], [0, 1]])


def _are_wide(model: Model, radius: Array) -> Array:
    return np.asarray((radius > _SLIGHT * np.ptp(_variable_box(model), axis=1)).any(axis=0))


def _pieces(model: Model, radius: Array) -> list[float]:
    """A disturbance may jump within a hold. That matters most at the end of a stiff one."""
    roles = model.system.roles
    varying = [*roles.unknowns, *roles.disturbances, *roles.signals]
    if model.scheme != "exact" or not _are_wide(model, radius)[varying].any():
        return [1.0]
    speed = stiffness(model.system)
    count = int(np.clip(np.ceil(2 * speed), 2, _MOST_PIECES))
    shares = [1 / count] * count
    while shares[-1] * speed > 1:
        shares[-1:] = 0.75 * shares[-1], 0.25 * shares[-1]
    return shares


@lru_cache(maxsize=64)
def _probes(count: int) -> Array:
    """Corners, where products are largest, and inner points, where a secant may miss a wave."""
    points = np.random.default_rng(0).uniform(-1, 1, (_PROBES, count))
    points[:3], points[0], points[-1] = np.sign(points[:3]), 1.0, 0.5
    points[1] = np.resize([1.0, -1.0], count)
    return points


def _piece(
    model: Model, centre: Array, radius: Array, nudged: Array, share: float
) -> tuple[Array, Array, Array, Path]:
    """The variables that are uncertain, the secant of each, what those miss, and the path.

    It moves the states of `nudged` too.
    """
    system, box = model.system, _variable_box(model)
    size, is_wide = len(system.state_names), _are_wide(model, radius)
    moved = np.flatnonzero(
        (radius > 0).any(axis=0) | (np.arange(len(box)) < system.roles.unknowns.stop)
    )
    wide, units = np.flatnonzero(is_wide[moved]), np.eye(len(box))[moved]
    probes = _probes(len(wide))[: _PROBES * bool(len(wide))]
    pattern = np.vstack([np.zeros(len(box)), units, -units[wide], probes @ units[wide]])
    inward = np.where(centre > box.mean(axis=1), -1.0, 1.0)
    points = centre[:, None] + pattern * (inward * radius)[:, None]
    limited = [*system.roles.inputs, *system.roles.signals]
    ends = (
        np.minimum(box[limited, 0], centre[:, limited]),
        np.maximum(box[limited, 1], centre[:, limited]),
    )
    points[..., limited] = points[..., limited].clip(ends[0][:, None], ends[1][:, None])
    points = np.concatenate([points, nudged], axis=1)
    points[..., model.duration_axis] *= share
    found = flow(model, np.ascontiguousarray(points.reshape(-1, len(box)).T))
    path = Path(*(each.T.reshape(len(centre), -1, size) for each in found))
    nudged[..., :size] = path.end[:, len(pattern) :]
    changes = path.end[:, 1 : len(pattern)] - path.end[:, :1]
    secants, back, probed = np.split(changes, [len(moved), len(moved) + len(wide)], axis=1)
    bends = (secants[:, wide] + back) / 2
    secants[:, wide] -= bends
    misfit = np.abs(probed - probes @ secants[:, wide]).max(axis=1, initial=0.0)
    missed = np.maximum(np.abs(bends).sum(axis=1) + misfit, 2 * misfit)
    secants = (secants * inward[:, moved, None]).swapaxes(1, 2)
    return moved, secants, missed, Path(*(each[:, 0] for each in path))
