"""Inputs that stand in the wrong row, where nothing is refuted.

Under a smooth input the parameters can make up for that, and they are then learned wrongly. So
this compares how closely the steps are fitted, whatever room the file leaves.
"""

from typing import NamedTuple

import numpy as np

from ..plant.system import System
from ..support.arrays import Array
from .fitting import middle
from .flow import flow
from .model import Model
from .readings import readings
from .transitions import Transitions, spread_rows

_SAMPLE, _STRETCH, _ROUNDS, _NUDGE = 512, 64, 3, 1e-5
_BLOCKS = (1, 8)  # A sum over a block of steps has the sensors' errors only at its ends.
_FEWEST_BLOCKS = 24
_MUCH_CLOSER, _AS_CLOSE, _MOVED = 0.5, 1.1, 0.05  # Of a sum of squares, twice; of a range.


class _Fitted(NamedTuple):
    parameters: Array
    gaps: Array  # By step and state, in units of their rounding.


def shift_notes(system: System, given: Transitions, *, with_doubts: bool = False) -> list[str]:
    """`with_doubts` also tells of a shift that fits no better, but would change what is learned."""
    is_constant = bool(system.parameter_names) and not system.is_per_episode.any()
    if system.unknowns or not (is_constant and system.is_measured.all()):
        return []
    model, given = Model.of(system), given.take(spread_rows(given.size, _SAMPLE, _STRETCH))
    start = middle(system.parameter_box)
    with np.errstate(all="ignore"):
        seen = [readings(model, given.delayed(system.delays + more), start) for more in (0, -1, 1)]
        rows = np.flatnonzero(np.all([each.is_usable for each in seen], axis=0))
        if len(rows) < _FEWEST_BLOCKS:
            return []
        stated, *shifted = (
            _least_squares(model, *(part[rows] for part in (each.centre, each.end, each.end_error)))
            for each in seen
        )
    ratios = [_misfit_ratio(each.gaps, stated.gaps) for each in shifted]
    ratio, best = min(ratios), shifted[int(np.argmin(ratios))]
    which = "below" if best is shifted[0] else "above"
    moves = np.abs(best.parameters - stated.parameters) > _MOVED * np.ptp(
        system.parameter_box, axis=1
    )
    values = zip(system.parameter_names, best.parameters, stated.parameters, moves, strict=True)
    changes = ", and ".join(
        f"{name} is {new:.3g}, not {old:.3g}" for name, new, old, m in values if m
    )
    if ratio < _MUCH_CLOSER:
        return [
            f"The inputs seem to be off by a row: with those of the row {which}, the misfit "
            f"falls by {1 - ratio:.0%}{f' and {changes}' * bool(changes)}. A row must hold "
            "the input that acts after its state. Shift the column, or state a `delay`"
        ]
    if with_doubts and ratio < _AS_CLOSE and changes:
        return [
            f"The inputs of the row {which} would fit as well, and then {changes}. Make sure that "
            "each row holds the input that acts after its state, or record one that jumps"
        ]
    return []


def _least_squares(model: Model, centre: Array, end: Array, error: Array) -> _Fitted:
    system, axes = model.system, model.constant_axes
    nudges = _NUDGE * np.ptp(system.parameter_box, axis=1)
    parameters = centre[0, axes]
    for rounds_left in range(_ROUNDS, -1, -1):
        points = np.repeat(centre[None], 1 + len(axes) * bool(rounds_left), axis=0)
        points[..., axes] = (parameters + np.eye(len(points), len(axes), -1) * nudges)[:, None]
        path = flow(model, np.ascontiguousarray(points.reshape(-1, centre.shape[1]).T))
        is_clear = (path.lowest > model.walls[:, :1]) & (path.highest < model.walls[:, 1:])
        ends = np.where(is_clear.all(axis=0), path.end, np.nan).T.reshape(len(points), *end.shape)
        gaps = np.nan_to_num(system.difference(end, ends[0]))
        if rounds_left:
            scatter = np.hypot(np.sqrt(np.mean(gaps**2, axis=0)), error.mean(axis=0))
            slopes = np.nan_to_num((ends[1:] - ends[0]) / scatter).reshape(len(axes), -1).T
            move = np.linalg.lstsq(slopes, (gaps / scatter).ravel(), 1e-4)[0]
            parameters = (parameters + nudges * move).clip(*system.parameter_box.T)
    return _Fitted(
        parameters, np.where(gaps == 0, np.nan, gaps) / (error - system.sensor_errors).mean(axis=0)
    )


def _misfit_ratio(gaps: Array, stated: Array) -> float:
    """Of the sums of squares, in the state that gains most. No other state may lose much."""
    both = np.nan_to_num([gaps, stated]) * np.isfinite(gaps + stated)
    least = np.inf
    for size in (size for size in _BLOCKS if len(gaps) >= _FEWEST_BLOCKS * size):
        sums = np.add.reduceat(both, np.arange(0, len(gaps), size), axis=1)
        own, other = np.mean(sums**2, axis=1) + 1.0  # Within rounding, nothing is to be gained.
        if (own <= _AS_CLOSE * other).all():
            least = min(least, float((own / other).min()))
    return least
