"""What an episode holds besides the state: its parameters, its signals' ways, its late actions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from safe_gym import System
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.support.arrays import Array

from .integrator import Columns

_SLOWEST = 0.5  # The least speed of a signal that moves, as a share of its rate.


class Conditions(NamedTuple):
    """Those of one step, as columns."""

    parameters: Columns  # Those that vary by episode.
    next_signals: Columns
    jumps: Columns  # Of each state, at the step's end. It is empty with no `model_error`.


def has_circumstances(system: System) -> bool:
    varies = system.is_per_episode.any() or system.model_error.any()
    return bool(varies or system.signal_names or system.pending)


class Circumstances:
    """A row for each copy. A signal goes from one random place to the next, at a random speed."""

    def __init__(self, system: System, copies: int) -> None:
        self._system, self._queue = system, ActionQueue(system)
        self._ranges = system.parameter_box[system.is_per_episode]
        self.parameters = np.tile(self._ranges.mean(axis=1), (copies, 1))
        self._pending = self._queue.at_start(copies)
        self._targets, self._strides = np.zeros((2, copies, len(system.signal_names)))

    def restart(self, rows: Any, signals: Array, random: np.random.Generator) -> None:
        low, high = self._ranges.T
        self.parameters[rows] = random.uniform(low, high, (len(signals), len(low)))
        self._pending[rows], self._targets[rows] = self._queue.at_start(len(signals)), signals

    def advance(
        self, rows: Any, signals: Array, wanted: Array, random: np.random.Generator
    ) -> tuple[Array, ...]:
        """The inputs that act in these copies' next step, and then its `Conditions` as rows."""
        pending, errors = self._pending[rows], self._system.model_error
        acting, self._pending[rows] = self._queue.issue(
            pending, self._queue.slewed(pending, wanted)
        )
        moved = self._moved(rows, signals, random) if self._system.signal_rates.any() else signals
        errors = errors if errors.any() else errors[:0]
        jumps = errors * random.uniform(-1, 1, (len(wanted), len(errors)))
        return acting, self.parameters[rows], moved, jumps

    def _moved(self, rows: Any, signals: Array, random: np.random.Generator) -> Array:
        system, targets, strides = self._system, self._targets[rows], self._strides[rows]
        if (has_arrived := targets == signals).any():
            low, high = system.signal_box.T
            fresh = system.signal_rates * system.dt * random.uniform(_SLOWEST, 1, signals.shape)
            self._strides[rows] = strides = np.where(has_arrived, fresh, strides)
            places = random.uniform(low, high, signals.shape)
            self._targets[rows] = targets = np.where(has_arrived, places, targets)
        return np.asarray(np.clip(targets, signals - strides, signals + strides))
