"""The shield as a wrapper of one Gymnasium environment."""

from __future__ import annotations

from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from safe_gym import SafeGymError, Shield
from safe_gym.pilot import EVERY
from safe_gym.support.arrays import Array

from . import order
from .guard import Guard, Learn
from .observing import StateMap, own_copy
from .sources import ShieldSource, resolve_shield
from .tally import Tally


def attribute(env: gymnasium.Env[Any, Any], name: str) -> Any:
    return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None


class ShieldWrapper(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Projects every action, and learns from every step.

    env: in the plant's units.
    shield: a Shield, a System, or the path of a plant file or a saved shield; by default, the
        environment's own plant, or the stock file for one of Gymnasium's that can fall.
    state: maps an observation to the measured states and then the signals; by default as the
        plant's [environment] has it, or else they are the same.
    learn: False leaves the shield as it is, for evaluation. "background" learns and certifies in
        another process, from the first `reset` to `close`, so that no step waits for that.
    outside: at an uncertified state, "error", or "best-effort" with info["certified"] = False.
    check_dt: False says that an action is held for the plant's `dt`, whatever `env` shows.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        shield: ShieldSource = None,
        *,
        state: StateMap | None = None,
        learn: Learn = True,
        outside: str = "error",
        check_dt: bool = True,
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise SafeGymError(
                "ShieldWrapper takes one Gymnasium environment. For a Gymnasium vector use "
                "VectorShieldWrapper, and for SB3's VecEnv use VecShieldWrapper"
            )
        RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            shield=shield,
            state=state,
            learn=learn,
            outside=outside,
            check_dt=check_dt,
        )
        gymnasium.Wrapper.__init__(self, env)
        self.guard = Guard(resolve_shield(shield, env, self._ask), state, learn, outside, check_dt)
        names = order.layer_names(env)
        self.guard.attach(env, names, (env.action_space, env.observation_space), self._ask)
        self._resets_itself = "Autoreset" in names
        self._tally = Tally(1)
        self._states: Array | None = None
        self._has_ended = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self.guard.revive(self.env):
            self._states = None

    @property
    def shield(self) -> Shield:
        return self.guard.shield

    def _ask(self, name: str) -> Any:
        return attribute(self.env, name)

    def _announce(self) -> None:
        self.guard.announce(lambda method, argument: self._ask(method)(argument))

    def _begin(self, states: Array) -> None:
        self._states, self._has_ended = None, False
        self.guard.admit(states)
        self._states = states
        self._tally.clear()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._announce()
        self._states = None
        self.guard.watch.leave(is_step=False)
        observation, info = self.env.reset(seed=seed, options=options)
        states = self.guard.first_states([observation])
        self.guard.watch.settle(states, EVERY, is_step=False)
        self._begin(states)
        return own_copy(observation), info

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.guard.close()

    def action_masks(self) -> Array:
        """The discrete actions that would pass untouched, for MaskablePPO."""
        return np.asarray(self.guard.masks(self._states)[0])

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        before, had_ended = self._states, self._has_ended
        if before is None:
            raise SafeGymError(order.NEEDS_RESET)
        restarts = had_ended and self._resets_itself  # Then the action is ignored.
        if had_ended:
            self._announce()
        filtered = self.guard.idle(1) if restarts else self.guard.step(before, action)
        self._states = None  # If the step fails, the state is no longer known.
        self.guard.watch.leave()
        try:
            result = self.env.step(filtered.actions[0].copy())
            observation, reward, terminated, truncated, info = result
        except Exception as error:
            order.explain_failed_step(error)
            raise
        info = dict(info)
        after = self.guard.states([observation])
        self.guard.watch.settle(after, EVERY if had_ended else None)
        self._states, self._has_ended = after, terminated or truncated
        if not restarts:
            filtered = self.guard.confirmed(filtered, self._states)
        self._tally.note(0, filtered, 0, info, self._has_ended)
        measurement = info.get("measurement")
        if measurement is not None:
            measurement = np.asarray(measurement).ravel()
        if restarts:
            self._begin(after)
        elif not had_ended:
            self.guard.record(EVERY, before, filtered.inputs, self._states, measurement)
        elif measurement is not None:  # Past its end, any environment may jump to a new start.
            self.guard.record(EVERY, before, filtered.inputs, None, measurement)
        else:
            self.guard.note_jump(EVERY)
        return own_copy(observation), reward, terminated, truncated, info
