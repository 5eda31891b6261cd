"""Rough bounds on where a plant can get in one hold, by its stated ranges. No proof uses them."""

import numpy as np

from safe_gym import System
from safe_gym.expressions.interval import Interval, stack
from safe_gym.support.arrays import Array

_ROUNDS = 5


def _change(system: System, readings: Array, inputs: Interval) -> Interval:
    """Of each true state, in a hold."""
    start, count = Interval.of(readings).widened(system.reading_error), len(readings)
    uncertain = [Interval(*ends) for ends in system.variable_box[system.roles.uncertain]]
    held = [inputs[..., column] for column in range(len(system.input_names))]

    def rates(box: Interval) -> Interval:
        arguments = [*(box[..., axis] for axis in range(readings.shape[1])), *uncertain, *held]
        return stack([each.over(arguments) for each in system.rates], (count,))

    if system.time == "discrete":
        return rates(start)
    beyond = np.where(system.turns > 0, np.inf, system.reading_error)
    path = Interval(*system.state_box.T).widened(beyond)
    for _ in range(_ROUNDS):  # A path that stays in the box is in each of these smaller ones.
        path = path.meet(start + rates(path) * Interval(0.0, system.dt))
    return rates(path) * system.dt


def _is_beyond(system: System, gaps: Array, change: Interval) -> Array:
    miss = np.abs(system.difference(gaps, change.middle))
    return np.asarray(miss > change.width / 2 + 2 * system.reading_error)


def cannot_follow(system: System, before: Array, inputs: Array, after: Array) -> Array:
    """Whether no plant of the model makes each of these steps between readings."""
    with np.errstate(all="ignore"):
        held = Interval.of(inputs).widened(system.precision[len(system.state_names) :])
        is_beyond = _is_beyond(system, after - before, _change(system, before, held))
    return np.asarray(is_beyond.any(axis=1))


def cannot_drift(system: System, before: Array, after: Array) -> Array:
    """Whether each entry is further from its reading than any input takes it within a hold."""
    with np.errstate(all="ignore"):
        change = _change(system, before, Interval(*system.input_box.T)).hull(Interval.of(0.0))
        return _is_beyond(system, after - before, change)
