"""Shows a policy the past actions that still count, without which a late plant is not Markov."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_gym import SafeGymError, System
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.support.arrays import Array

from ..wrappers.mapped_actions import actions_for

KEY, _OWN_KEY = "actions_in_flight", "observation"


class InFlight:
    """They go at the end of a flat observation, and under `KEY` beside any other.

    The caller keeps the rows of them, as `System.pending` lists them.
    """

    def __init__(self, system: System, observations: Any, actions: Any) -> None:
        self._system, self._actions = system, actions_for(system, actions)
        self.queue, self._is_dict = ActionQueue(system), isinstance(observations, spaces.Dict)
        self._is_flat = not self._is_dict and len(observations.shape) == 1
        low, high = system.input_box[self.queue.inputs].T
        self.space: Any
        if self._is_flat:
            ends = np.append(observations.low, low), np.append(observations.high, high)
            self.space = spaces.Box(*ends, dtype=np.float64)
            return
        parts = dict(observations.spaces) if self._is_dict else {_OWN_KEY: observations}
        if KEY in parts:
            raise SafeGymError(f"observations: the agent adds the key {KEY!r}, so rename yours")
        self.space = spaces.Dict(parts | {KEY: spaces.Box(low, high, dtype=np.float64)})

    def joined(self, observations: Any, pending: Array) -> Any:
        if self._is_flat:
            return np.concatenate([observations, pending], axis=-1)
        return (observations if self._is_dict else {_OWN_KEY: observations}) | {KEY: pending.copy()}

    def split(self, joined: Any) -> tuple[Any, Array]:
        if self._is_flat:
            own = joined.shape[-1] - len(self.queue.inputs)
            return joined[..., :own], joined[..., own:]
        parts = {key: part for key, part in joined.items() if key != KEY}
        return parts if self._is_dict else parts[_OWN_KEY], joined[KEY]

    def after(self, pending: Array, actions: Any) -> Array:
        """The rows once these actions have been given. With no shield, the actuators slew them."""
        wanted = self._actions.inputs(actions).clip(*self._system.input_box.T)
        return self.queue.issue(pending, self.queue.slewed(pending, wanted))[1]


class InFlightView(VecEnvWrapper):
    def __init__(self, venv: VecEnv, in_flight: InFlight) -> None:
        super().__init__(venv, observation_space=in_flight.space)
        self._in_flight, self._pending = in_flight, in_flight.queue.at_start(venv.num_envs)

    def reset(self) -> Any:
        self._pending = self._in_flight.queue.at_start(self.num_envs)
        return self._in_flight.joined(self.venv.reset(), self._pending)

    def step_async(self, actions: Array) -> None:
        self._proposed = actions
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        in_flight, pending = self._in_flight, self._pending
        for row, info in enumerate(infos):
            for step in info.get("inner_steps", [info]):
                executed = step.get("executed_action", self._proposed[row])
                pending[row] = in_flight.after(pending[[row]], executed)
            if dones[row]:
                last = in_flight.joined(info["terminal_observation"], pending[row])
                info["terminal_observation"], pending[row] = last, in_flight.queue.at_start(1)
        return in_flight.joined(observations, pending), rewards, dones, infos
