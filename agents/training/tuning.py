"""Measures how much the policy leans on the shield, for `correction_penalty="auto"`.

Training's own corrections would mislead: exploration noise causes them even in a policy that is
safe alone. So this asks what the shield would do to the deterministic policy, at the same states.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from safe_gym.support.arrays import Array

from ..wrappers.guard import Guard
from .in_flight import InFlight
from .layers import LearnerView
from .normalising import BatchedNormalize
from .penalty import Penalty

_WINDOW = 1000  # The fewest steps between two changes.
_TUBE_STRIDE = 7  # To ask a tube costs as much as a step, so it is asked at one step in these.
_FLAT_SPREAD = 0.01  # A reward that hardly varies counts as varying by this share of its size.


class PenaltyTuner(BaseCallback):
    def __init__(
        self,
        penalty: Penalty,
        guard: Guard,
        env: BatchedNormalize,
        propose: Callable[[Any], Array],
        in_flight: InFlight | None,
    ) -> None:
        """`propose` takes observations with the actions in flight, if the policy sees any."""
        super().__init__()
        assert isinstance(env.venv, LearnerView)
        self._penalty, self._guard, self._propose = penalty, guard, propose
        self._env, self._view, self._in_flight = env, env.venv, in_flight
        self._stride = 1 if guard.shield.method == "grid" else _TUBE_STRIDE
        self._rewards: list[Array] = []
        self._visits: list[tuple[Any, Array]] = []

    def _on_step(self) -> bool:
        if len(self._rewards) % self._stride == 0:
            self._visits.append((self._env.old_obs, self._guard.pilots.memory.copy()))
        self._rewards.append(self._view.own_rewards)
        return True

    def _on_rollout_start(self) -> None:
        if len(self._rewards) * self._env.num_envs >= _WINDOW:
            rewards = np.concatenate(self._rewards)
            spread = max(float(rewards.std()), _FLAT_SPREAD * float(np.abs(rewards).mean()))
            self._penalty.tune(self._corrections(), spread, len(rewards))
            self._rewards, self._visits = [], []
        self.logger.record("train/correction_penalty", self._penalty.correction)

    _on_training_end = _on_rollout_start

    def _corrections(self) -> Array:
        """The size of each, as a share of the inputs' ranges."""
        seen, memories = zip(*self._visits, strict=True)
        observations: Any
        if isinstance(seen[0], dict):
            observations = {key: np.concatenate([each[key] for each in seen]) for key in seen[0]}
        else:
            observations = np.concatenate(seen)
        guard = self._guard
        proposed = guard.actions.inputs(self._propose(observations))
        inputs = proposed.copy()
        if self._in_flight is not None:
            observations = self._in_flight.split(observations)[0]
        guard.pilots.try_out(guard.states(observations), inputs, np.concatenate(memories))
        ranges = np.ptp(guard.shield.system.input_box, axis=1)
        return np.asarray(np.linalg.norm((inputs - proposed) / ranges, axis=1))
