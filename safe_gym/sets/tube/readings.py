"""Observations as the kernels read them: with an entry for each hidden state too."""

import numpy as np

from ...plant.system import System
from ...support.arrays import Array

_DRAWS = 256


def readings_of(system: System, observations: Array) -> Array:
    """A hidden state's entry is the middle of its `start`, which only a reset reads."""
    if system.is_measured.all():
        return observations
    states, signals = system.split_observations(observations)
    return np.hstack([np.where(system.is_measured, states, system.start_box.mean(axis=1)), signals])


def observations_of(system: System, readings: Array) -> Array:
    return system.observation_of(*np.hsplit(readings, [len(system.state_names)]))


def draws(system: System) -> Array:
    """The same observations each time, from which shares are estimated."""
    low, high = system.observation_box.T
    return np.random.default_rng(0).uniform(low, high, (_DRAWS, len(low)))
