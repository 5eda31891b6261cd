"""The steps that a plant was seen to take, whatever their source."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..plant.system import System
from ..support.arrays import Array


class Transitions(NamedTuple):
    """A row for each step, in the order that they were taken. NaN is what nobody saw.

    The errors are those of rounding. The sensors' come on top.
    """

    states: Array
    next_states: Array
    state_error: Array  # Of either end.
    actions: Array  # As they were given, before any delay.
    action_error: Array
    signals: Array
    next_signals: Array
    signal_error: Array
    measurements: Array  # Of the unknowns, where the step began.
    measurement_error: Array
    lateness: Array  # How much longer than dt the step may have lasted, as a share of it.
    continues: Array  # Whether it began where the row above ended.
    episodes: Array
    follows_reset: Array  # Whether the `start` of inputs and of hidden states holds there.
    numbers: Array  # What the user knows it by: its step of a run, or its row of a log.

    @staticmethod
    def observed(
        system: System,
        observations: Array,
        actions: Array,
        next_observations: Array,
        continues: Array,
    ) -> Transitions:
        """From a simulator, which may round to float32. Each run is taken for an episode."""
        count, size = len(actions), len(system.state_names)
        states, signals = system.split_observations(observations)
        next_states, next_signals = system.split_observations(next_observations)
        unmeasured = np.full((count, len(system.unknowns)), np.nan)
        return Transitions(
            states=states,
            next_states=next_states,
            state_error=np.tile(2 * system.precision[:size], (count, 1)),
            actions=actions,
            action_error=np.tile(system.precision[size:], (count, 1)),
            signals=signals,
            next_signals=next_signals,
            signal_error=np.tile(system.signal_error, (count, 1)),
            measurements=unmeasured,
            measurement_error=np.zeros(unmeasured.shape),
            lateness=np.zeros(count),
            continues=continues,
            episodes=np.cumsum(~continues),
            follows_reset=np.zeros(count, bool),
            numbers=np.arange(1, count + 1),
        )

    @property
    def size(self) -> int:
        return len(self.numbers)

    def take(self, rows: Array) -> Transitions:
        """`rows` are rising indices."""
        taken = Transitions(*(each[rows] for each in self))
        return taken._replace(continues=taken.continues & (np.diff(rows, prepend=-2) == 1))

    def without(self, which: Array) -> Transitions:
        """These steps lose their ends, so they are not tested. Their actions still count."""
        lost = np.where(which, np.nan, 0.0)[:, None]
        return self._replace(
            next_states=self.next_states + lost, next_signals=self.next_signals + lost
        )

    def delayed(self, delays: Array, starts: Array | None = None) -> Transitions:
        """With the actions that act in each step: NaN where none is known.

        `starts` act after a reset. A delay of -1 takes the action of the row below.
        """
        runs, rows = np.cumsum(~self.continues), np.arange(self.size)
        is_fresh = np.isin(runs, runs[self.follows_reset])
        actions, error = self.actions.copy(), self.action_error.copy()
        for axis in np.flatnonzero(delays):
            wanted = rows - delays[axis]
            source = wanted.clip(0, self.size - 1)
            start = np.nan if starts is None else np.where(is_fresh, starts[axis], np.nan)
            is_known = (source == wanted) & (runs[source] == runs)
            actions[:, axis] = np.where(is_known, self.actions[source, axis], start)
            error[:, axis] = self.action_error[source, axis]
        return self._replace(actions=actions, action_error=error)


def spread_rows(count: int, most: int, length: int) -> Array:
    """About `most` of `count` rows, in evenly spread stretches of `length`."""
    if count <= most:
        return np.arange(count)
    firsts = np.linspace(0, count // length - 1, max(most // length, 1)).astype(int) * length
    return np.unique(np.minimum(firsts[:, None] + np.arange(length), count - 1))
