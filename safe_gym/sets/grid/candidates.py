"""The actions that the search tries for a cell. No proof rests on which they are."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...plant.actuators import MAX_VALUES
from ...plant.system import System
from ...support.arrays import Array
from ...support.jit import compiled_part
from .scratch import Scratch
from .splitting import splits_of
from .tables import CHANGE, GAIN, Tables, leverage, motion_table, span

# Shares of the way from the stillest action to an input bound, by the number of inputs. They are
# geometric because the actions that work may be a sliver of a strong actuator's range.
_LADDERS = {
    1: [1.0, 0.85, 0.7, 0.55, 0.42, *(0.3 * 0.65**k for k in range(32))],
    2: [1.0, *(0.5 * 0.4**k for k in range(10))],
}
_LADDERS_FOR_MANY_HOLDS = {1: [1.0, 0.5, 0.2], 2: [1.0, 0.4]}

_LEAST_EFFECT = 0.3  # In cells. A share that moves the state less is no different from 0.

# Where two inputs have more combinations, listed values that a hold cannot tell apart are skipped.
_FEW_COMBINATIONS, _VALUES_FOR_MANY_HOLDS = 128, 6
_VALUE, _GAP = 0, 1


class Candidates(NamedTuple):
    limits: Array
    is_finite: Array
    rest: Array  # Where the search for the stillest action starts.
    # Rows with a share for each input, or for a finite input its value and its gap.
    for_one_hold: Array
    for_many_holds: Array
    still: Array  # Scratch, for the cell in hand: the stillest action, and each input's leverage.
    leverage: Array

    @staticmethod
    def of(system: System, many_holds: bool) -> Candidates:
        inputs, rest = len(system.input_names), splits_of(system).rest.copy()
        gentle_first = _ladder(system, rest, _LADDERS[inputs], MAX_VALUES)
        shares = _LADDERS_FOR_MANY_HOLDS[inputs]
        strong_first = _ladder(system, rest, shares, _VALUES_FOR_MANY_HOLDS)[::-1]
        long = strong_first[: None if many_holds else 0].copy()
        limits, finite = system.action_box.copy(), system.is_finite.copy()
        return Candidates(limits, finite, rest, gentle_first, long, *np.zeros((2, inputs)))

    def with_own_scratch(self) -> Candidates:
        return self._replace(still=self.still.copy(), leverage=self.leverage.copy())


def _ladder(system: System, rest: Array, shares: list[float], most_values: int) -> Array:
    """Gentlest first, so that the backup policy does no more than it must."""
    rungs = [(sign * share, np.inf) for share in shares for sign in (1, -1)]
    counts = [len(values) or len(rungs) for values in system.input_values]
    is_crowded = len(counts) > 1 and math.prod(counts) > _FEW_COMBINATIONS
    options = []
    for values, at_rest in zip(system.input_values, rest.tolist(), strict=True):
        if len(values) > _VALUES_FOR_MANY_HOLDS and is_crowded:
            options.append(coarse_to_fine(values, at_rest)[:most_values])
        else:
            options.append([(value, np.inf) for value in values] or [(0.0, np.inf), *rungs])
    rows = np.array(list(itertools.product(*options)))
    effort = np.abs(rows[..., _VALUE] - rest * system.is_finite)
    return np.asarray(rows[np.argsort((effort / effort.max(axis=0)).sum(axis=1), kind="stable")])


def coarse_to_fine(values: Sequence[float], rest: float) -> list[tuple[float, float]]:
    """Each value, and its gap to those before it. The ends and those beside `rest` come first."""
    listed = np.sort(values)
    above = int(np.searchsorted(listed, rest).clip(1, len(listed) - 1))
    order = dict.fromkeys(listed[[0, -1, above - 1, above]].tolist(), np.inf)
    while len(order) < len(listed):
        gaps = np.abs(listed[:, None] - list(order)).min(axis=1)
        order[float(listed[gaps.argmax()])] = float(gaps.max())
    return list(order.items())


@compiled_part
def look_at_cell(tables: Tables, candidates: Candidates, work: Scratch) -> None:
    """Find the action that moves `work.cell` least, by coordinate descent on the least squares."""
    action, limits = candidates.still, candidates.limits
    for j in range(tables.inputs):
        action[j] = candidates.rest[j]
        candidates.leverage[j] = leverage(tables, j, work)
    for turn in range(1 if tables.inputs == 1 else 12):
        j, pull, stiffness = turn % tables.inputs, 0.0, 1e-200
        for axis in range(tables.first_axis, 3):
            move, own = sum(span(tables, motion_table(tables, axis, CHANGE), work.cell)) / 2, 0.0
            for other in range(tables.inputs):
                gain = sum(span(tables, motion_table(tables, axis, GAIN + other), work.cell)) / 2
                move += gain * (action[other] - tables.reference[axis, other])
                own = gain if other == j else own
            pull, stiffness = pull + own * move, stiffness + own * own
        action[j] = min(max(action[j] - pull / stiffness, limits[j, 0]), limits[j, 1])


@compiled_part
def choose(candidates: Candidates, row: Array, action: Array) -> bool:
    """Write a row's action as a box. Say whether one hold can tell it from the gentler ones."""
    distinct = True
    for j in range(len(row)):
        value = share = row[j, _VALUE]
        if candidates.is_finite[j]:
            distinct &= row[j, _GAP] * candidates.leverage[j] > _LEAST_EFFECT
        else:
            step = abs(share) * (candidates.limits[j, int(share > 0)] - candidates.still[j])
            value = np.float32(candidates.still[j] + step)
            distinct &= (
                abs(share) in (0.0, 1.0) or abs(step) * candidates.leverage[j] > _LEAST_EFFECT
            )
        action[j, 0] = action[j, 1] = value
    return distinct
