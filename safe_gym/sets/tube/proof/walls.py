"""Walls that no path can pass, because the rate of change points inward on them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ....expressions.formula import Formula
from ....expressions.interval import Interval
from ....plant.system import System
from . import margins


@lru_cache(maxsize=1024)
def _on_wall(rate: Formula, axis: int, wall: float) -> Formula:
    return rate.exactly_at(axis, wall)


def is_closed(system: System, ranges: Sequence[Interval], axis: int, side: int) -> bool:
    """Whether the state `axis` keeps inside one end of its range, while all else keeps in theirs.

    `ranges` has the arguments of the plant's formulas. `side` is 0 for the low end.
    """
    if system.inverse_dynamics or (system.model_error[axis] and margins.JUMPS_ARE_NOT_HELD):
        return False
    rate, own = system.rates[axis], ranges[axis]
    bounds = _on_wall(rate, axis, float(own.high if side else own.low)).tightly_over(ranges)
    inward = -bounds.high if side else bounds.low
    if not margins.INWARD_IS_CHECKED:
        return True
    slope = rate.derivative(axis).over(ranges)
    if system.time == "discrete":
        after = system.dynamics[axis].tightly_over(ranges)
        stays = after.high <= own.high if side else after.low >= own.low
        return bool(
            stays or (inward >= 0 and (slope.low >= -1 or not margins.STEEP_WALLS_ARE_OPEN))
        )
    # An unknown may jump, but only within its range, which the bound on the wall has covered.
    is_gentle = np.isfinite(slope.width) or not margins.STEEP_WALLS_ARE_OPEN
    return bool(inward > 0 or (inward == 0 and is_gentle))
