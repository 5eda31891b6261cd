"""The actions that the search tries for a cell. No proof rests on which they are."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...plant.system import System
from ...support.arrays import Array
from ...support.jit import compiled_part
from .plan import CHANGE, GAIN, Plan, Scratch, leverage, motion_table, span

# Shares of the way from the stillest action to an input bound, by the number of inputs. They are
# geometric because the actions that work may be a sliver of a strong actuator's range.
_LADDERS = {
    1: [1.0, 0.85, 0.7, 0.55, 0.42, *(0.3 * 0.65**k for k in range(32))],
    2: [1.0, *(0.5 * 0.4**k for k in range(10))],
}
_LADDERS_FOR_MANY_HOLDS = {1: [1.0, 0.5, 0.2], 2: [1.0, 0.4]}

_LEAST_EFFECT = 0.3  # In cells. A share that moves the state less is no different from 0.


class Choices(NamedTuple):
    limits: Array
    is_finite: Array
    # Rows with a share for each input, or for a finite input its value.
    for_one_hold: Array
    for_many_holds: Array
    still: Array  # Scratch, for the cell in hand: the stillest action, and each input's leverage.
    leverage: Array

    @staticmethod
    def of(system: System, many_holds: bool) -> Choices:
        inputs = len(system.input_names)
        gentle_first = _ladder(system, _LADDERS[inputs])
        strong_first = _ladder(system, _LADDERS_FOR_MANY_HOLDS[inputs])[::-1]
        long = strong_first[: None if many_holds else 0].copy()
        limits, finite = system.action_box.copy(), system.is_finite.copy()
        return Choices(limits, finite, gentle_first, long, np.zeros(inputs), np.zeros(inputs))

    def with_own_scratch(self) -> Choices:
        return self._replace(still=self.still.copy(), leverage=self.leverage.copy())


def _ladder(system: System, shares: list[float]) -> Array:
    """Gentlest first, so that the backup policy does no more than it must."""
    rungs = [0.0, *(sign * share for share in shares for sign in (1, -1))]
    rows = np.array(list(itertools.product(*(values or rungs for values in system.input_values))))
    effort = np.abs(rows) / np.abs(rows).max(axis=0)
    return np.asarray(rows[np.argsort(effort.sum(axis=1), kind="stable")])


@compiled_part
def look_at_cell(plan: Plan, choices: Choices, work: Scratch) -> None:
    """Find the action that moves `work.cell` least, by coordinate descent on the least squares."""
    action, limits = choices.still, choices.limits
    for j in range(plan.inputs):
        action[j] = min(max(0.0, limits[j, 0]), limits[j, 1])
        choices.leverage[j] = leverage(plan, j, work)
    for turn in range(1 if plan.inputs == 1 else 12):
        j, pull, stiffness = turn % plan.inputs, 0.0, 1e-200
        for axis in range(plan.first_axis, 3):
            move, own = sum(span(plan, motion_table(plan, axis, CHANGE), work.cell)) / 2, 0.0
            for other in range(plan.inputs):
                gain = sum(span(plan, motion_table(plan, axis, GAIN + other), work.cell)) / 2
                move += gain * action[other]
                own = gain if other == j else own
            pull, stiffness = pull + own * move, stiffness + own * own
        action[j] = min(max(action[j] - pull / stiffness, limits[j, 0]), limits[j, 1])


@compiled_part
def choose(choices: Choices, row: Array, action: Array) -> bool:
    """Write a row's action as a box. Say whether one hold can tell it from the gentler ones."""
    distinct = True
    for j in range(len(row)):
        value = share = row[j]
        if not choices.is_finite[j]:
            step = abs(share) * (choices.limits[j, int(share > 0)] - choices.still[j])
            value = np.float32(choices.still[j] + step)
            distinct &= abs(share) in (0.0, 1.0) or abs(step) * choices.leverage[j] > _LEAST_EFFECT
        action[j, 0] = action[j, 1] = value
    return distinct
