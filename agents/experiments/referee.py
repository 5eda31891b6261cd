"""Counts violations by a plant's own constraints, for a simulator that gives no `cost`."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_gym import System
from safe_gym.expressions.formula import evaluate
from safe_gym.expressions.interval import Interval
from safe_gym.expressions.program import Program
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.plant.maps import flattened
from safe_gym.support.arrays import Array

from ..wrappers.mapped_actions import actions_for
from ..wrappers.observing import StateMap

BY_COST = "the simulator's cost"
BY_CONSTRAINTS = "the plant's constraints and box, at the observed states"


def surely_broken(system: System, observations: Array, inputs: Array | None = None) -> Array:
    """For each observation: whether the box, and then each constraint, is broken there.

    That is whatever the readings' errors, the hidden states and all that is uncertain; and whatever
    the inputs, if none are given.
    """
    roles, (states, signals) = system.roles, system.split_observations(observations)
    sides = [Interval(*ends) for ends in system.variable_box]
    for axis in np.flatnonzero(system.is_measured):
        sides[axis] = Interval.of(states[:, axis]).widened(system.reading_error[axis])
    for index, column, error in zip(roles.signals, signals.T, system.signal_error, strict=True):
        sides[index] = Interval.of(column).widened(error)
    if inputs is not None:
        sides[roles.inputs.start : roles.inputs.stop] = map(Interval.of, inputs.T)
    broken = np.zeros((len(observations), 1 + len(system.constraints)), bool)
    for axis in np.flatnonzero(system.turns == 0):
        low, high = system.state_box[axis]
        broken[:, 0] |= (sides[axis].high < low) | (sides[axis].low > high)
    broken[:, 0] |= ~np.isfinite(observations).all(axis=1)
    for column, constraint in enumerate(system.constraints, 1):
        broken[:, column] = constraint.over(sides).high < 0
    return broken


def is_at_goal(system: System, observations: Array) -> Array:
    """False where the goal holds a hidden state."""
    if system.goal is None:
        return np.zeros(len(observations), bool)
    return np.asarray(evaluate([system.goal], _arguments(system, observations))[:, 0] >= 0)


def _arguments(system: System, observations: Array) -> Array:
    """Rows of a formula's arguments, with NaN for all that an observation does not hold."""
    rows, roles = np.full((len(observations), len(system.roles.names)), np.nan), system.roles
    rows[:, roles.states], rows[:, roles.signals] = system.split_observations(observations)
    return rows


class Referee:
    """Follows one episode at a time. `state_map` is None if the file's own serves."""

    def __init__(self, system: System, action_space: Any, state_map: StateMap | None) -> None:
        self.system, self.actions = system, actions_for(system, action_space)
        own = system.environment.state_map if system.environment else None
        self._state_map = state_map or own or flattened
        self._constraints = Program([each.node for each in system.constraints]).on_numbers()
        self._middle = system.variable_box.mean(axis=1)
        inputs = set(system.roles.inputs)
        self._limits = [False, *(not inputs.isdisjoint(c.variables) for c in system.constraints)]
        self._queue = ActionQueue(system)
        self._last = self._pending = np.empty((1, 0))

    def observed(self, observation: Any) -> Array:
        """The plant's observation, from the simulator's."""
        return np.array(self._state_map(observation), float).ravel()

    def begin(self, observation: Any) -> None:
        self._last = self.observed(observation)[None]
        self._pending = self._queue.at_start(1)

    def is_violation(self, action: Any, observation: Any) -> bool:
        """Of the step that took this action, and ended at this observation."""
        system, before = self.system, self._last
        self._last = after = self.observed(observation)[None]
        if not system.limits_inputs:
            return not self._is_plainly_safe(after) and bool(surely_broken(system, after).any())
        given = self.actions.inputs(action).clip(*system.input_box.T)
        inputs, self._pending = self._queue.issue(self._pending, given)
        broken = surely_broken(system, np.vstack([before, after]), inputs.repeat(2, axis=0))
        return bool(broken[0, self._limits].any() or broken[1].any())

    def _is_plainly_safe(self, observations: Array) -> bool:
        """One point that meets the constraints settles it, far faster than intervals do."""
        values = _arguments(self.system, observations)[0]
        values = np.where(np.isnan(values), self._middle, values)
        with np.errstate(all="ignore"):
            meets = all(margin >= 0 for margin in self._constraints(list(values)))
        is_inside = self.system.in_box(values[self.system.roles.states])
        return bool(meets and is_inside and np.isfinite(observations).all())

    @property
    def is_at_goal(self) -> bool:
        return bool(is_at_goal(self.system, self._last)[0])
