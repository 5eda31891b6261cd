"""The shield as a wrapper of a Stable-Baselines3 VecEnv."""

from __future__ import annotations

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_gym import SafeGymError, Shield
from safe_gym.pilot import EVERY
from safe_gym.support.arrays import Array

from . import order
from .actions import ListedActions
from .guard import Filtered, Guard, StateMap
from .sources import ShieldSource, resolve_shield
from .tally import Tally
from .teacher import were_overwritten


class VecShieldWrapper(VecEnvWrapper):
    """`ShieldWrapper` for all copies at once. Their one shield lives in this process."""

    def __init__(
        self,
        venv: VecEnv,
        shield: ShieldSource = None,
        *,
        state: StateMap | None = None,
        learn: bool = True,
        outside: str = "error",
    ) -> None:
        super().__init__(venv)
        self.last_infos: list[dict[str, Any]] = []
        self._attach(Guard(resolve_shield(shield, self._ask), state, learn, outside))

    def use(self, shield: Shield, learn: bool) -> None:
        """Change the shield. Reset after calling it."""
        self.guard.teacher.finish()
        self._attach(Guard(shield, self.guard.state_map, learn, self.guard.outside))

    def _attach(self, guard: Guard) -> None:
        self.guard, venv = guard, self.venv
        names = order.layer_names(venv, "venv") + order.remote_layer_names(
            venv.env_method("__str__")
        )
        spaces = venv.action_space, venv.observation_space
        self.guard.attach(names, spaces, self._ask, venv.num_envs)
        self._tally = Tally(venv.num_envs)
        self._states: Array | None = None
        self._step: tuple[Array, Filtered]

    @property
    def shield(self) -> Shield:
        return self.guard.shield

    def _ask(self, name: str) -> Any:
        return self.venv.get_attr(name, 0)[0] if self.venv.has_attr(name) else None

    def action_masks(self) -> Array:
        """For each copy, the discrete actions that would pass untouched."""
        return self.guard.masks(self._states)

    # MaskablePPO asks each copy for its masks, through these two.
    def has_attr(self, attr_name: str) -> bool:
        if attr_name == "action_masks":
            return isinstance(self.guard.actions, ListedActions)
        return super().has_attr(attr_name)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        return super().env_method(method_name, *args, indices=indices, **kwargs)

    def reset(self) -> Any:
        self.guard.announce(self.venv.env_method)
        self._states = None
        observations = self.venv.reset()
        states = self.guard.states(observations)
        self.guard.admit(states)
        self._states = states
        self._tally.clear()
        return observations

    def close(self) -> None:
        super().close()
        self.guard.teacher.finish()

    def step_async(self, actions: Array) -> None:
        if self._states is None:
            raise SafeGymError("call reset before step; the last reset, if any, was refused")
        self._step = self._states, self.guard.act(self._states, actions)
        self.guard.announce(self.venv.env_method)
        self._states = None  # If the step fails, the states are no longer known.
        self.venv.step_async(self._step[1].actions.copy())

    def step_wait(self) -> Any:
        try:
            observations, rewards, dones, infos = self.venv.step_wait()
        except Exception as error:
            order.explain_failed_step(error)
            raise
        self.last_infos = infos
        before, filtered = self._step
        self._states = after = self.guard.states(observations)
        ended: Any = dones.nonzero()[0] if True in dones.tolist() else ()
        real: Any = True
        if len(ended):
            after, real = after.copy(), np.ones(len(infos), bool)
            after[ended] = self.guard.states([infos[row]["terminal_observation"] for row in ended])
            real[ended] = ~were_overwritten(before[ended], after[ended], self._states[ended])
        filtered = self.guard.confirmed(filtered, after, real)
        for row, info in enumerate(infos):
            self._tally.note(row, filtered, info, dones[row])
        measurements = None
        if len(infos) == 1:
            if (measurements := infos[0].get("measurement")) is not None:
                measurements = np.asarray(measurements).reshape(1, -1)
        elif all("measurement" in info for info in infos):
            measurements = np.array([info["measurement"] for info in infos]).reshape(len(infos), -1)
        if len(ended):
            values = None if measurements is None else measurements[real]
            self.guard.record(real, before[real], filtered.inputs[real], after[real], values)
            self.guard.admit(self._states[ended], ended)
        else:
            self.guard.record(EVERY, before, filtered.inputs, after, measurements)
        return observations, rewards, dones, infos
