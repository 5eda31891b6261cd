"""Action repeat for an agent, whose copies share one shield and end their episodes apart."""

from __future__ import annotations

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_gym.support.arrays import Array

from ..patches.nesting import layers


class Repeat(VecEnvWrapper):
    """Proposes each action `times` times, so that the shield below certifies every step.

    A copy whose episode ends waits for the others. The layers below learn from `stepping` which
    copies go on, and take an action for each of those. They still answer for every copy.
    """

    def __init__(self, venv: VecEnv, times: int) -> None:
        super().__init__(venv)
        self._times = times
        self._below = [each for each in layers(venv, "venv") if hasattr(type(each), "stepping")]

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: Array) -> None:
        self._actions = np.asarray(actions)

    def _step_only(self, rows: Array | None) -> None:
        for layer in self._below:
            layer.stepping = rows

    def step_wait(self) -> Any:
        rows, rewards = np.arange(self.num_envs), np.zeros(self.num_envs)
        dones = np.zeros(self.num_envs, bool)
        steps: list[list[dict[str, Any]]] = [[] for _ in rows]
        try:
            for _ in range(self._times):
                observations, earned, ended, infos = self.venv.step(self._actions[rows])
                rewards[rows] += earned[rows]
                dones[rows] = ended[rows]
                for row in rows:
                    steps[row].append(infos[row])
                if dones.all():
                    break
                if dones.any():
                    self._step_only(rows := np.flatnonzero(~dones))
        finally:
            self._step_only(None)
        return observations, rewards.astype(np.float32), dones, list(map(_merged, steps))


def _merged(steps: list[dict[str, Any]]) -> dict[str, Any]:
    info = steps[-1] | {
        "inner_steps": steps,
        "intervened": any(step["intervened"] for step in steps),
        "certified": all(step["certified"] for step in steps),
    }
    if any("cost" in step for step in steps):
        info["cost"] = sum(step.get("cost", 0.0) for step in steps)
    return info
