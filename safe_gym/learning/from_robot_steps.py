"""Takes a robot's transitions, which all need the integrator. Any choice of them is sound."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..support.arrays import Array
from .from_long_holds import FromLongHolds
from .transitions.long_holds import ROBOT_SUBSTEPS, Integrated, spread_order
from .transitions.steps import Steps
from .transitions.strips import Strips

_PRICE = 32  # Of a step, in the credit of `FromLongHolds`.
_SAMPLE, _LARGEST_GROUP, _MOST_TURNS = 64, 1024, 24
_GAIN = 0.2  # In information: as much as if one width fell by a tenth.


class FromRobotSteps(FromLongHolds):
    """Masses are too many to bisect. Narrower ranges make tighter tubes, so it goes round."""

    def take(self, steps: Steps) -> Iterator[tuple[Array, Array, Strips]]:
        budget, order = self._budget, spread_order(len(steps.states))
        size = np.clip(budget[1], _SAMPLE, _LARGEST_GROUP)
        self._earn(len(order))
        while len(order) and budget[0] >= _PRICE:
            rows, order = np.split(order, [min(size, budget[0] // _PRICE)])
            found, has_gained = self._turn(steps.take(rows))
            for _ in range(_MOST_TURNS):
                if not (has_gained and self._turn(steps.take(rows[:_SAMPLE]))[1]):
                    break
            size = min(4 * size, _LARGEST_GROUP)
            yield rows, found.causes, found.strips

    def _turn(self, steps: Steps) -> tuple[Integrated, bool]:
        before, credit = self._parameters.information, self._budget[0]
        found, has_gained = self._narrow(steps, ROBOT_SUBSTEPS)
        self._budget[0] = credit - max(_PRICE * len(steps.states), found.substeps)
        if has_gained := has_gained or self._parameters.information > before + _GAIN:
            self._reward()
        return found, has_gained
