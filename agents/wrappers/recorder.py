"""The last steps of a wrapper's plants, kept so that an alarm can say what is wrong."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from safe_gym import AssumptionError, System
from safe_gym.checking.alarms import explain
from safe_gym.checking.transitions import Transitions
from safe_gym.support.arrays import Array

_KEPT_STEPS, _FEWEST_CALLS = 1200, 8  # Learning may raise its alarm a batch of 1,024 steps late.


class Recorder:
    """A copy of it, or a pickle, starts empty."""

    def __init__(self, system: System, copies: int) -> None:
        self._system, self._copies = system, np.arange(copies)
        # The copies, and for a step its states, inputs and next states. A reset has none.
        self._calls: deque[tuple[Any, ...]] = deque(
            maxlen=max(_KEPT_STEPS // copies, _FEWEST_CALLS)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Recorder, (self._system, len(self._copies))

    def note_reset(self, rows: Any) -> None:
        self._calls.append((self._copies[rows],))

    def note(self, rows: Any, states: Array, inputs: Array, next_states: Array | None) -> None:
        if next_states is not None:
            self._calls.append((self._copies[rows], states, inputs, next_states))

    def explain(self, alarm: AssumptionError) -> None:
        explain(alarm, self._system, partial(_as_steps, self._system, list(self._calls)), "step")

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except AssumptionError as alarm:
            self.explain(alarm)
            raise


def _as_steps(system: System, calls: list[tuple[Any, ...]]) -> Transitions | None:
    """Copy after copy. The steps are numbered in the order that they were taken."""
    rows: list[tuple[Any, ...]] = []
    were_reset: set[int] = set()
    for copies, *parts in calls:
        for copy, *step in zip(copies.tolist(), *parts, strict=True):
            if step:
                rows.append((copy, copy in were_reset, *step))
            (were_reset.discard if step else were_reset.add)(copy)
    if not rows:
        return None
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    copies, is_first, states, inputs, next_states = (each[order] for each in columns)
    follows = (np.diff(copies) == 0) & (states[1:] == next_states[:-1]).all(axis=1)
    steps = Transitions.observed(
        system, states, inputs, next_states, np.append(False, follows) & ~is_first
    )
    # Learning allows one rounding of each reading, so it can refute what two would not.
    return steps._replace(
        follows_reset=is_first, numbers=order + 1, state_error=steps.state_error / 2
    )
