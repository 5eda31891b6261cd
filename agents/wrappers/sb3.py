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
from .fleet import Filtered
from .guard import Guard, Learn
from .observing import StateMap, own_copy
from .sources import ShieldSource, resolve_shield
from .tally import Tally
from .teacher import were_overwritten


class VecShieldWrapper(VecEnvWrapper):
    """`ShieldWrapper` for all copies at once. Their one shield lives in this process.

    venv: an SB3 VecEnv, in the plant's units.
    shield: a Shield, a System, or the path of a plant file or a saved shield; by default, the
        environment's own plant, or the stock file for one of Gymnasium's that can fall.
    state: maps one copy's observation to the measured states and then the signals; by default as
        the plant's [environment] has it, or else they are the same.
    learn: False leaves the shield as it is, for evaluation. "background" learns and certifies in
        another process, from the first `reset` to `close`, so that no step waits for that.
    outside: at an uncertified state, "error", or "best-effort" with info["certified"] = False.
    check_dt: False says that an action is held for the plant's `dt`, whatever `venv` shows.
    """

    stepping: Array | None = None  # The copies that an agent's action repeat still steps.

    def __init__(
        self,
        venv: VecEnv,
        shield: ShieldSource = None,
        *,
        state: StateMap | None = None,
        learn: Learn = True,
        outside: str = "error",
        check_dt: bool = True,
    ) -> None:
        super().__init__(venv)
        self.last_infos: list[dict[str, Any]] = []
        self._attach(
            Guard(resolve_shield(shield, venv, self._ask), state, learn, outside, check_dt)
        )

    def use(self, shield: Shield, learn: Learn) -> None:
        """Change the shield. Reset after calling it.

        shield: the new one, of the same plant.
        learn: as for a new wrapper.
        """
        old = self.guard
        old.close()
        self._attach(Guard(shield, old.own_state_map, learn, old.outside, old.check_dt))

    def _attach(self, guard: Guard) -> None:
        self.guard, venv = guard, self.venv
        spaces = venv.action_space, venv.observation_space
        self.guard.attach(venv, order.vec_layer_names(venv), spaces, self._ask, venv.num_envs)
        self._tally = Tally(venv.num_envs)
        self._states: Array | None = None
        self._step: tuple[Array, Filtered] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self.guard.revive(self.venv):
            self._states = None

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
        self._states = self._step = None
        self.guard.watch.leave(is_step=False)
        observations = self.venv.reset()
        states = self.guard.first_states(observations)
        self.guard.watch.settle(states, EVERY, is_step=False)
        self.guard.admit(states)
        self._states = states
        self._tally.clear()
        return own_copy(observations)

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.guard.close()

    def step_async(self, actions: Array) -> None:
        if self._states is None:
            raise SafeGymError(order.NEEDS_RESET)
        guard, rows = self.guard, EVERY if self.stepping is None else self.stepping
        guard.announce(self.venv.env_method)
        before = self._states[rows]
        filtered = guard.step(before, actions, rows)
        self._states = None  # If the step fails, the states are no longer known.
        guard.watch.leave()
        self.venv.step_async(filtered.actions.copy())
        self._step, guard.watch.is_own_turn = (before, filtered), False

    def step_wait(self) -> Any:
        guard, step, self._step = self.guard, self._step, None
        if step is None:
            raise SafeGymError("call step_async before each step_wait")
        if guard.has_moved_since_acting():
            raise guard.watch.refusal()
        guard.watch.is_own_turn = True
        try:
            observations, rewards, dones, infos = self.venv.step_wait()
        except Exception as error:
            order.explain_failed_step(error)
            raise
        self.last_infos, states = infos, guard.states(observations)
        restarted = dones.nonzero()[0] if True in dones.tolist() else None
        guard.watch.settle(states, restarted)
        # Where an episode ends, an alarm from learning must not leave the new start unchecked.
        self._states = states if restarted is None else None
        if (rows := self.stepping) is None:
            self._conclude(EVERY, *step, states, dones, infos)
        else:
            self._conclude(rows, *step, states[rows], dones[rows], [infos[row] for row in rows])
        self._states = states
        if restarted is not None:
            guard.admit(states[restarted], restarted)
        return own_copy(observations), rewards, dones, infos

    def _conclude(
        self, rows: Any, before: Array, filtered: Filtered, after: Array, dones: Array, infos: Any
    ) -> None:
        """Mark, count and learn from the steps of these copies."""
        guard, real = self.guard, None
        copies = range(len(infos)) if rows is EVERY else rows
        if True in dones.tolist():
            ended = dones.nonzero()[0]
            restarts, after, real = after[ended], after.copy(), np.ones(len(infos), bool)
            after[ended] = guard.states([infos[row]["terminal_observation"] for row in ended])
            real[ended] = ~were_overwritten(before[ended], after[ended], restarts)
        filtered = guard.confirmed(filtered, after, True if real is None else real, rows)
        for index, info in enumerate(infos):
            self._tally.note(copies[index], filtered, index, info, dones[index])
        measurements = None
        if len(infos) == 1:
            if (measurements := infos[0].get("measurement")) is not None:
                measurements = np.asarray(measurements).reshape(1, -1)
        elif all("measurement" in info for info in infos):
            measurements = np.array([info["measurement"] for info in infos]).reshape(len(infos), -1)
        if real is None:
            guard.record(rows, before, filtered.inputs, after, measurements)
        else:
            for part, ends in ((real, after[real]), (~real, None)):
                values = None if measurements is None else measurements[part]
                guard.record(
                    np.asarray(copies)[part], before[part], filtered.inputs[part], ends, values
                )
