"""From an environment's observations to what a pilot is given."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from safe_gym import Shield
from safe_gym.support.arrays import Array, as_rows

from . import precision, readings

StateMap = Callable[[Any], Any]


def each_of(observations: Any) -> Any:
    """A batch as a sequence. SB3 keeps one of dicts as a dict of batches."""
    if not isinstance(observations, dict):
        return observations
    rows = zip(*observations.values(), strict=True)
    return [dict(zip(observations, row, strict=True)) for row in rows]


def own_copy(observation: Any) -> Any:
    """A simulator may return its very state, which whoever gets it could then change in place."""
    return observation.copy() if type(observation) is np.ndarray else deepcopy(observation)


def states_of(shield: Shield, state_map: StateMap | None, observations: Any) -> Array:
    """The state of each observation in a batch, in a new array."""
    if state_map is not None:
        observations = [np.array(state).ravel() for state in map(state_map, each_of(observations))]
    return as_rows(observations, shield.system.observation_names, "states")[0]


def checked_states_of(shield: Shield, state_map: StateMap | None, observations: Any) -> Array:
    """`states_of`, which also checks that rounding has not spoilt them. That is slower."""
    if state_map is None:
        states = states_of(shield, None, observations)
        if len(states):  # The rest are of the same type.
            precision.require_fine_state(shield, observations[0], "observations")
        return states
    rows, given = [], list(each_of(observations))
    for observation in given:
        rows.append(np.array(last := state_map(observation)).ravel())
    states = as_rows(rows, shield.system.observation_names, "states")[0]
    precision.require_fine_state(shield, last, "results of the state map")
    precision.require_fine_source(shield, state_map, given[-1], states[-1])
    return states


def onto_walls(shield: Shield, states: Array) -> Array:
    """Undo rounding past a wall, which would be refused as a start. The truth is inside."""
    system = shield.system
    inside = states.clip(*system.observation_box.T)
    is_near = np.abs(inside - states) <= readings.tolerance(shield)
    return np.where(is_near & (readings.by_entry(system, system.turns) == 0), inside, states)
