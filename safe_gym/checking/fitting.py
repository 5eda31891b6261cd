"""The constants under which the steps use the least share of their room.

A parameter has one value for all steps, or one for each episode. Each round of the search solves
a linear programme on the linearised residuals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..plant.stiffness import STIFF, stiffness
from ..support.arrays import Array
from .model import Model
from .residuals import Residuals, residuals, window
from .transitions import Transitions, spread_rows

_MOST_ROUNDS, _MOST_CUTS, _NEW_ROWS = 14, 12, 60
_WORTH_A_ROUND = 0.95
_TIE_BREAK, _STEP_COST = 1e-3, 1e-4  # Beside the worst share: each equation's, and each move.
_STARTS_TRIED, _STEPS_FOR_A_START, _OTHER_STARTS = 256, 12, 3


class Fit(NamedTuple):
    model: Model
    steps: Transitions  # With the actions that act in them.
    constants: Array  # A row for each step.
    residuals: Residuals

    @staticmethod
    def at(model: Model, steps: Transitions, constants: Array, with_effects: bool = False) -> Fit:
        """`constants` are brought into their ranges. One row serves for all steps."""
        shape = steps.size, len(model.constant_box)
        constants = np.broadcast_to(constants, shape).clip(*model.constant_box.T)
        found = residuals(model, steps, constants, with_effects=with_effects)
        return Fit(model, steps, constants, found)

    @property
    def share(self) -> float:
        """Infinite if no step could be tested."""
        return self.residuals.share if self.residuals.is_tested.any() else np.inf

    @property
    def usual(self) -> Array:
        """One row of constants, to start another search from."""
        return np.asarray(np.median(self.constants, axis=0))


def middle(box: Array) -> Array:
    """Of each range: geometric if it has one sign."""
    products = box.prod(axis=1)
    geometric = np.sign(box[:, 0]) * np.sqrt(np.abs(products))
    return np.asarray(np.where(products > 0, geometric, box.mean(axis=1)))


def improved(fit: Fit, enough: float = 0.0, *, moves_room: bool = False) -> Fit:
    """Descend until the share is `enough`. `moves_room` heeds the room's own slopes too."""
    best, radius, misses, widths = fit, 1.0, 0, np.ptp(fit.model.constant_box, axis=1)
    if not widths.any():
        return fit
    for _ in range(_MOST_ROUNDS):
        if best.share <= enough or not 0 < fit.share < np.inf:
            break
        constants, expected = _least_share(fit, radius, moves_room)
        is_last = expected > _WORTH_A_ROUND * fit.share
        if is_last and 0 < enough < _WORTH_A_ROUND * expected and radius == 1:
            break
        if not misses:
            moved = (np.abs(constants - fit.constants) / np.where(widths, widths, 1.0)).max()
        fit = Fit.at(fit.model, fit.steps, constants)
        if fit.share <= best.share * (1 + _TIE_BREAK):
            best, misses = fit, 0
        elif (misses := misses + 1) > 1 or fit.share == np.inf:  # A curved valley costs one miss.
            fit, radius, misses = best, moved / 4, 0
            continue
        if is_last and fit is best and not 1 < best.share < 1.1 * expected < 1.1:
            break
    return best


def best_fit(model: Model, steps: Transitions, start: Array, enough: float = 0.0) -> Fit:
    """`improved`, and before it gives up on a model, from other starts too."""
    best, box = improved(Fit.at(model, steps, start), enough), model.constant_box
    if best.share <= 1 or not np.ptp(box, axis=1).any():
        return best
    for other_start in _likeliest_starts(model, steps):
        other = improved(Fit.at(model, steps, other_start), 1.0)
        if (best := min(best, other, key=lambda fit: fit.share)).share <= 1:
            return improved(best, enough)
    return improved(best, 1.0, moves_room=True)


def _likeliest_starts(model: Model, steps: Transitions) -> Array:
    """Of many that are spread over the ranges, those that fit a few steps best, all in one pass."""
    box, length = model.constant_box, window(model, steps)
    count = _STARTS_TRIED // (4 if length > 1 or stiffness(model.system) > STIFF else 1)
    shares = np.tile(np.linspace(0, 1, count), (len(box), 1))
    starts = box[:, 0] + np.random.default_rng(0).permuted(shares, axis=1).T * np.ptp(box, axis=1)
    few = steps.take(spread_rows(steps.size, max(length, _STEPS_FOR_A_START), length))
    tiled = Transitions(*(np.concatenate([each] * count) for each in few))
    found = residuals(model, tiled, starts.repeat(few.size, axis=0))
    misses = np.log1p(np.abs(found.shares).max(axis=1))
    misses = np.where(found.is_tested, misses, misses.max()).reshape(count, -1).mean(axis=1)
    return np.asarray(starts[np.argsort(misses)[:_OTHER_STARTS]])


def _room_slopes(fit: Fit) -> Array:
    box, slopes = fit.model.constant_box, np.zeros(fit.residuals.slopes.shape)
    for axis in np.flatnonzero(np.ptp(box, axis=1)):
        constants, own = fit.constants.copy(), fit.constants[:, axis]
        nudge = np.where(own > box[axis].mean(), -1e-3, 1e-3) * np.ptp(box[axis])
        constants[:, axis] += nudge
        rooms = Fit.at(fit.model, fit.steps, constants).residuals.rooms
        slopes[..., axis] = (rooms > 0) * (rooms - fit.residuals.rooms) / nudge[:, None, None]
    return slopes


def _least_share(fit: Fit, radius: float, moves_room: bool) -> tuple[Array, float]:
    """The variables are the worst share, and how far below it each equation stays."""
    rooms, size = fit.residuals.rooms, len(fit.model.dynamics)
    gains = rooms[..., None] * np.hstack([np.ones((size, 1)), -np.eye(size)])
    costs = np.append(1.0, np.full(size, -_TIE_BREAK))
    growth = fit.share * _room_slopes(fit) if moves_room else None
    limits = np.tile([0.0, 2.0], (size + 1, 1))
    constants, found = solve(fit, 0 * rooms, fit.share * gains, costs, limits, radius, growth)
    return constants, fit.share * float(found[0]) if len(found) else fit.share


def solve(
    fit: Fit,
    given: Array,
    gains: Array,
    costs: Array,
    limits: Array,
    radius: float = 1.0,
    growth: Array | None = None,
) -> tuple[Array, Array]:
    """Constants, and amounts within `limits` of least cost, with |gaps| <= given + gains . amounts.

    Constants move by at most `radius` of their ranges, and `growth` is the slope of the right side
    by them. There are no amounts if none will do.
    """
    found, model = fit.residuals, fit.model
    steps, _, equations = tested = np.nonzero(found.rooms > 0)
    units = found.rooms[tested] * max(fit.share, 1e-9)
    gaps, given = found.gaps[tested] / units, given[tested] / units
    slopes, gains = found.slopes[tested] / units[:, None], gains[tested] / units[:, None]
    growth = 0 * slopes if growth is None else growth[tested] / units[:, None]

    # A constant has a variable for each episode, or one for all, scaled by its greatest effect.
    episodes = np.unique(fit.steps.episodes, return_inverse=True)[1]
    counts = np.where(model.is_per_episode, episodes.max() + 1, 1)
    places = np.cumsum(counts) - counts + episodes[:, None] * model.is_per_episode
    widths, count = np.ptp(model.constant_box, axis=1), int(counts.sum())
    effects = (np.abs(slopes) + np.abs(growth)).max(axis=0)
    scales = np.minimum(widths, 1 / np.maximum(effects, 1e-300))
    ends = np.zeros((2, count))
    for side, space in enumerate(
        (model.constant_box[:, 1] - fit.constants, fit.constants - model.constant_box[:, 0])
    ):
        ends[side, places] = np.minimum(space, radius * widths) / np.where(scales, scales, 1.0)
    bounds = np.vstack([np.column_stack([np.zeros(2 * count), ends.ravel()]), limits])
    objective = np.append(np.full(2 * count, _STEP_COST / max(count, 1)), costs)

    groups = equations + len(model.dynamics) * episodes[steps] * model.is_per_episode.any()
    active, excess = np.zeros(len(gaps), bool), np.abs(gaps) - given
    moves, amounts = np.zeros(fit.constants.shape), np.zeros(0)
    for _ in range(_MOST_CUTS):
        active[_worst_of_each(groups, np.where(active, -np.inf, excess))] = True
        rows = np.flatnonzero(active)
        signs, rows = np.repeat([1.0, -1.0], len(rows)), np.tile(rows, 2)
        entries = (signs[:, None] * slopes[rows] - growth[rows]) * scales
        where = np.repeat(np.arange(len(rows)), len(scales)), places[steps[rows]].ravel()
        block = scipy.sparse.coo_array((entries.ravel(), where), shape=(len(rows), count))
        matrix = scipy.sparse.hstack([block, -block, scipy.sparse.coo_array(-gains[rows])])
        result = scipy.optimize.linprog(
            objective, matrix, given[rows] - signs * gaps[rows], bounds=bounds
        )
        if not result.success:
            return fit.constants, np.zeros(0)
        up, down, amounts = np.split(result.x, [count, 2 * count])
        moves = (up - down)[places] * scales
        left = np.abs(gaps + (slopes * moves[steps]).sum(axis=1))
        allowed = given + gains @ amounts + (growth * moves[steps]).sum(axis=1)
        excess = left - allowed
        if (excess[~active] <= 1e-3 * allowed[~active] + 1e-7).all():
            break
    return fit.constants + moves, amounts


def _worst_of_each(groups: Array, excess: Array) -> Array:
    order = np.lexsort((-excess, groups))
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    ranks = np.arange(len(order)) - np.repeat(firsts, np.diff(firsts, append=len(order)))
    return np.asarray(order[ranks < max(_NEW_ROWS // len(firsts), 4)])
