"""Rows of what a pilot is given: the measured states, and then the signals."""

import numpy as np

from safe_gym import Shield, System
from safe_gym.support.arrays import Array


def tolerance(shield: Shield) -> Array:
    """How far rounding may move each entry."""
    system = shield.system
    return system.observation_of(shield.certificate.state_tolerance, system.signal_error)


def by_entry(system: System, of_states: Array) -> Array:
    """Something that each state has, such as its sensor's error. A signal's is 0."""
    return system.observation_of(of_states, np.zeros(len(system.signal_names)))


def gaps(system: System, readings: Array, others: Array) -> Array:
    """readings - others, the short way round for a state that wraps."""
    gap, turns = readings - others, by_entry(system, system.turns)
    return np.asarray(gap - turns * np.round(gap / np.where(turns, turns, np.inf)))


def guessed(system: System, readings: Array) -> tuple[Array, Array]:
    """The states, with each hidden one in the middle of its `start`; and the signals."""
    states, signals = system.split_observations(readings)
    return np.where(system.is_measured, states, system.start_box.mean(axis=1)), signals
