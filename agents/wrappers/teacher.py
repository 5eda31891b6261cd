"""What every wrapper does after a step: teach the shield."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from safe_gym import Shield
from safe_gym.learning import replay
from safe_gym.learning.from_measurements import hidden_arguments
from safe_gym.learning.transitions.observed import Observed, Run, float32_rounding
from safe_gym.learning.transitions.structure import structure
from safe_gym.plant.unknown import SlopeUnknown
from safe_gym.support.arrays import Array, as_rows, require_finite, require_same_length
from safe_gym.support.finite import are_finite

# Explaining transitions costs about the same for one as for many, so they wait for a batch.
_LEAST_BATCH, _LARGEST_BATCH = 64, 1024
_EARLY_SAMPLES = 4096
_RUN_WITH_SENSORS = 96  # Steps of each copy, so that a batch holds long runs.
_STEPS_BETWEEN_LOOKS = 16
_FEWEST_TO_JUDGE = 256  # Transitions. A new agent may well stay at rest, or at a wall, for a while.


class Teacher:
    """While its shield learns in the background, it leaves each call to its twin there."""

    def __init__(self, shield: Shield, copies: int) -> None:
        system = shield.system
        self._streams, self._copies = replay.new_streams(copies, system), np.arange(copies)
        self._has_work = bool(system.unknowns or system.parameter_names)
        self._takes_measurements = bool(system.unknowns) and all(
            unknown.noise is not None for unknown in system.unknowns
        )
        self._always_needs_steps = bool(system.parameter_names) or any(
            isinstance(unknown, SlopeUnknown) or hidden_arguments(system, unknown)
            for unknown in system.unknowns
        )
        needs_runs = structure(system).needs_runs
        self._least_batch = copies * _RUN_WITH_SENSORS * (system.sensor_errors.any() or needs_runs)
        self._has_memory = needs_runs or bool(system.delays.any())
        self._runs = [Run(system) for _ in range(copies)]
        # For each copy: whether its next step is an episode's first; the episode last flushed.
        self._is_reset, self._flushed = np.zeros(copies, bool), np.full(copies, -1)
        self._are_first: list[Array] = []
        self._shield, self._steps = shield, 0
        self._is_replaying = self._has_warned = False
        self._episodes = np.zeros(copies, np.int64)
        self._averages = structure(system).averages
        # For each copy, the steps since one lost its outcome, and between the last two that did.
        self._since_loss, self._between_losses = np.zeros(copies, np.int64), np.full(copies, -1)
        self._waiting: list[tuple[Array, ...]] = []
        self._are_averaged: list[Array] = []
        self._waiting_count, self._waiting_are_measured = 0, False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle knows nothing of losses, and its waiting steps are not averaged."""
        vars(self).update(vars(Teacher(state["_shield"], len(state["_copies"]))) | state)
        if self._averages and not self._are_averaged:
            self._are_averaged = [np.zeros(self._waiting_count, bool)]

    @property
    def has_work(self) -> bool:
        return self._has_work

    def note_jump(self, rows: Any) -> None:
        """These copies' next steps do not continue their last."""
        if self._shield.put_off(self, "note_jump", rows):
            return
        self._episodes[rows] += 1
        self._is_reset[rows] = False

    def note_reset(self, rows: Any) -> None:
        """These copies' next steps begin episodes."""
        if self._shield.put_off(self, "note_reset", rows):
            return
        self._episodes[rows] += 1
        self._is_reset[rows] = True

    def record(
        self, rows: Any, states: Array, inputs: Array, next_states: Any, measurements: Any
    ) -> None:
        """Learn from real steps of these copies. `next_states` is None if they may be resets.

        The states are observations, and the inputs those that were issued. The arrays are kept.
        Give every step that was taken, however it ended: an average must account for each.
        """
        if self._shield.put_off(self, "record", rows, states, inputs, next_states, measurements):
            return
        try:
            self._record(rows, states, inputs, next_states, measurements)
        except BaseException:  # The next step then follows none that was kept.
            self.note_jump(rows)
            raise

    def _record(
        self, rows: Any, states: Array, inputs: Array, next_states: Any, measurements: Any
    ) -> None:
        if not (self._has_work and len(states)):
            return
        copies = self._copies[rows]
        is_measured = measurements is not None and self._takes_measurements
        if is_measured:
            self._measure(copies, states, measurements)
        is_lost, was_needed = next_states is None, self._always_needs_steps
        if (is_lost and not self._averages) or (
            is_measured and not (was_needed or self._is_replaying)
        ):
            if is_lost or self._has_memory:
                self.note_jump(rows)
            return
        if is_lost:
            next_states = np.full(states.shape, np.nan)
        elif not are_finite(states, next_states):
            require_finite(states, "states")
            require_finite(next_states, "the states after a step")
        if is_measured != self._waiting_are_measured:
            self.flush()
        self._waiting.append((states, inputs, next_states, copies, self._episodes[copies]))
        if self._has_memory:
            self._are_first.append(self._is_reset[copies])
            self._is_reset[copies] = False
        if is_lost:  # Only now, so that the loss does not hide what acted in the step.
            self.note_jump(rows)
        if self._averages:
            # Whether a measurement comes may depend on the outcome, so it must not pick the steps.
            self._always_needs_steps = True
            self._are_averaged.append(self._is_averaged(copies, is_lost) & was_needed)
        self._waiting_count += len(states)
        self._waiting_are_measured = is_measured
        if self._waiting_count >= _LEAST_BATCH and self._waiting_count >= self._batch():
            self.flush()

    def _batch(self) -> int:
        """Small at first, while each narrows the bounds that the next is explained by."""
        samples = self._shield.samples
        grown = min(samples // 4, _LARGEST_BATCH) if samples >= _LARGEST_BATCH else 0
        return max(grown, int(self._least_batch))

    def _is_averaged(self, copies: Array, is_lost: bool) -> Array:
        """A loss costs nothing if its step is passed over beforehand, as a time limit allows."""
        since = self._since_loss[copies]
        is_due = since == self._between_losses[copies]
        self._since_loss[copies] = 0 if is_lost else since + 1
        if is_lost:
            self._between_losses[copies] = since
        return np.asarray(~is_due)

    def _measure(self, copies: Array, states: Array, measurements: Any) -> None:
        system = self._shield.system
        values, _ = as_rows(measurements, system.unknown_names, "measurements")
        require_same_length(states, values, "measurements")
        self._shield.take_measurements(states.copy(), values, (self._streams, copies))
        self._steps += 1
        if self._steps % _STEPS_BETWEEN_LOOKS:
            return
        self._is_replaying = replay.is_replaying(self._streams[:, :-1])
        # Transitions have no noise of their own, so they can stand in.
        if self._is_replaying and not structure(system).is_measurable:
            self._is_replaying = False
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(replay.WARNING, stacklevel=1)

    def end_episodes(self) -> None:
        """Bring the shield up to date, while that is cheap or each episode still teaches much."""
        shield = self._shield
        if shield.put_off(self, "end_episodes"):
            return
        if self._waiting and (
            shield.samples < _EARLY_SAMPLES or structure(shield.system).is_direct
        ):
            self.flush()

    def finish(self) -> None:
        """`flush`, for a wrapper that ends: an error now would only hide the user's own."""
        if self._has_work and structure(self._shield.system).is_measurable:
            self.flush()

    def flush(self) -> None:
        if self._waiting or self._shield.link is not None:
            with self._shield.lock:  # That brings this teacher's own state home too.
                self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        waiting, self._waiting, self._waiting_count = self._waiting, [], 0
        *steps, copies, episodes = map(np.concatenate, zip(*waiting, strict=True))
        order = np.argsort(copies, kind="stable")
        copies, episodes = copies[order], episodes[order]
        present, firsts, counts = np.unique(copies, return_index=True, return_counts=True)
        continues = np.diff(episodes, prepend=-1) == 0
        continues[firsts] = (episodes[firsts] == self._flushed[present]) & self._has_memory
        self._flushed[present] = episodes[firsts + counts - 1]
        runs = [(self._runs[copy], count) for copy, count in zip(present, counts, strict=True)]
        flags, self._are_first = self._are_first, []
        is_first = np.concatenate(flags)[order] if flags else np.zeros(len(order), bool)
        states, inputs, next_states = (part[order] for part in steps)
        flags, self._are_averaged = self._are_averaged, []
        is_averaged = np.concatenate(flags)[order] if flags else False
        system, origin = self._shield.system, (self._streams, copies)
        parts = states, inputs, next_states, float32_rounding(system), continues, is_first
        observed = Observed(*parts, is_averaged, runs)
        is_counted = not self._waiting_are_measured
        warns_after = _FEWEST_TO_JUDGE if is_counted or system.parameter_names else None
        self._shield.take_transitions(observed, origin, is_counted, warns_after)


def were_overwritten(before: Array, last: Array, restarts: Array) -> Array:
    """Which last states of episodes may really be the next starts.

    An environment that returns its own array, and resets that in place, changes the one that a
    vector set aside.
    """
    same = last == restarts
    return np.asarray(same.all(axis=1) | (same & (last != before)).any(axis=1))
