"""Rough bounds on where a plant can get in one hold, by its stated ranges. No proof uses them."""

import numpy as np

from safe_gym import System
from safe_gym.expressions.interval import Interval, stack
from safe_gym.learning.transitions.steps import dynamics_over
from safe_gym.support.arrays import Array

from .readings import gaps

_ROUNDS = 5


def _change(system: System, readings: Array, inputs: Interval) -> Interval:
    """Of the truth behind each entry of the readings, in a hold."""
    (states, signals), count = system.split_observations(readings), len(readings)
    ends = (np.where(system.is_measured, states, end) for end in system.state_box.T)
    start, strides = Interval(*ends).widened(system.reading_error), system.signal_rates * system.dt
    uncertain = [Interval(*ends) for ends in system.variable_box[system.roles.uncertain]]
    roaming = Interval.of(signals).widened(strides + system.signal_error)
    held = [each[..., i] for each in (inputs, roaming) for i in range(each.low.shape[-1])]

    def rates(box: Interval) -> Interval:
        arguments = [*(box[..., axis] for axis in system.roles.states), *uncertain, *held]
        if system.inverse_dynamics:
            return stack(dynamics_over(system, arguments), (count,))
        return stack([each.over(arguments) for each in system.rates], (count,))

    if system.time == "discrete":
        change = rates(start)
    else:
        beyond = np.where(system.turns > 0, np.inf, system.reading_error)
        path = Interval(*system.state_box.T).widened(beyond)
        for _ in range(_ROUNDS):  # A path that stays in the box is in each of these smaller ones.
            path = path.meet(start + rates(path) * Interval(0.0, system.dt))
        change = rates(path) * system.dt
    change, strides = change.widened(system.model_error), np.tile(strides, (count, 1))
    low, high = change.low, change.high
    return Interval(system.observation_of(low, -strides), system.observation_of(high, strides))


def _is_beyond(system: System, moves: Array, change: Interval) -> Array:
    errors = system.observation_of(system.reading_error, system.signal_error)
    return np.asarray(np.abs(gaps(system, moves, change.middle)) > change.width / 2 + 2 * errors)


def cannot_follow(system: System, before: Array, inputs: Array, after: Array) -> Array:
    """Whether no plant of the model makes each of these steps. A late input may be anything."""
    ends = (np.where(system.delays > 0, end, inputs) for end in system.input_box.T)
    with np.errstate(all="ignore"):
        held = Interval(*ends).widened(system.precision[len(system.state_names) :])
        is_beyond = _is_beyond(system, after - before, _change(system, before, held))
    return np.asarray(is_beyond.any(axis=1))


def cannot_drift(system: System, before: Array, after: Array) -> Array:
    """Whether each entry is further from its reading than any input takes it within a hold."""
    with np.errstate(all="ignore"):
        change = _change(system, before, Interval(*system.input_box.T)).hull(Interval.of(0.0))
        return _is_beyond(system, after - before, change)
