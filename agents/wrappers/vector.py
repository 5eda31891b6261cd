"""The shield as a wrapper of a Gymnasium vector environment."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from safe_gym import SafeGymError, Shield
from safe_gym.pilot import EVERY
from safe_gym.support.arrays import Array, require_same_length

from . import order
from .fleet import Filtered
from .guard import Guard, Learn
from .observing import StateMap, own_copy
from .sources import ShieldSource, resolve_shield
from .tally import Tally
from .teacher import were_overwritten


class VectorShieldWrapper(VectorWrapper):
    """`ShieldWrapper` for all copies at once, in any autoreset mode. They share one shield.

    env: a Gymnasium vector, in the plant's units.
    shield: a Shield, a System, or the path of a plant file or a saved shield; by default, the
        environment's own plant, or the stock file for one of Gymnasium's that can fall.
    state: maps one copy's observation to the measured states and then the signals; by default as
        the plant's [environment] has it, or else they are the same.
    learn: False leaves the shield as it is, for evaluation. "background" learns and certifies in
        another process, from the first `reset` to `close`, so that no step waits for that.
    outside: at an uncertified state, "error", or "best-effort" with info["certified"] = False.
    check_dt: False says that an action is held for the plant's `dt`, whatever `env` shows.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        shield: ShieldSource = None,
        *,
        state: StateMap | None = None,
        learn: Learn = True,
        outside: str = "error",
        check_dt: bool = True,
    ) -> None:
        super().__init__(env)
        self._guard = Guard(resolve_shield(shield, env, self._ask), state, learn, outside, check_dt)
        names = order.layer_names(env) + order.remote_layer_names(map(str, self._call("__str__")))
        spaces = env.single_action_space, env.single_observation_space
        self._guard.attach(env, names, spaces, self._ask, env.num_envs)
        # Gymnasium's vectors share one metadata dict among all of a class, so prefer the attribute.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        if mode is None:
            raise SafeGymError(
                'the vector environment must declare metadata["autoreset_mode"], or the shield '
                "cannot tell a step from a reset"
            )
        self._mode = AutoresetMode(mode)
        self._tally = Tally(env.num_envs)
        self._states: Array | None = None
        self._ended = np.zeros(env.num_envs, bool)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self._guard.revive(self.env):
            self._states = None

    @property
    def shield(self) -> Shield:
        return self._guard.shield

    def _call(self, method: str, *arguments: Any) -> Any:
        base: Any = self.env.unwrapped
        if hasattr(base, "call"):
            return base.call(method, *arguments)
        return [getattr(base, method)(*arguments)]

    def _ask(self, name: str) -> Any:
        base: Any = self.env.unwrapped
        if not hasattr(base, "call"):
            return getattr(base, name, None)
        return base.get_attr(name)[0] if all(base.call("has_wrapper_attr", name)) else None

    def _each_of(self, observations: Any) -> Any:
        if self._guard.state_map is None:
            return observations
        return iterate(self.env.observation_space, observations)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        rows, watch = (options or {}).get("reset_mask", EVERY), self._guard.watch
        self._guard.announce(self._call)
        before, self._states = self._states, None
        if rows is not EVERY and before is not None:
            watch.stale()  # The other copies stay stale, if they are.
        watch.leave(is_step=False)
        observations, info = self.env.reset(seed=seed, options=options)
        states = self._guard.first_states(self._each_of(observations))
        if before is None:
            watch.distrust(EVERY, "a copy was left out of the reset that it needs")
        elif rows is not EVERY:
            watch.distrust((states != before).any(axis=1), "a reset ignored its `reset_mask`")
        watch.settle(states, rows, is_step=False)
        self._ended[rows] = False
        try:
            self._guard.admit(states[rows], rows)
        except SafeGymError:
            if rows is not EVERY:  # The others may go on once these have been reset again.
                self._states = states
                watch.distrust(rows, "its last start was refused")
            raise
        self._states = states
        self._tally.clear(rows)
        return own_copy(observations), info

    def _filter(self, states: Array, actions: Any) -> Filtered:
        if not self._ended.any():
            return self._guard.step(states, actions)
        if self._mode == AutoresetMode.DISABLED:
            raise SafeGymError("a copy has ended and autoreset is disabled: reset it before step")
        # A copy that is about to reset ignores its action.
        require_same_length(states, self._guard.actions.inputs(actions), "actions")
        rows, result = ~self._ended, self._guard.idle(len(states))
        if rows.any():
            acting = self._guard.step(
                states[rows], np.reshape(actions, result.actions.shape)[rows], rows
            )
            result = result._replace(actions=result.actions.astype(acting.actions.dtype))
            for whole, part in zip(result, acting, strict=True):
                whole[rows] = part
        return result

    def action_masks(self) -> Array:
        """For each copy, the discrete actions that would pass untouched."""
        return self._guard.masks(self._states)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        before, restarting = self._states, self._ended
        if before is None:
            raise SafeGymError(order.NEEDS_RESET)
        self._guard.announce(self._call)
        filtered = self._filter(before, actions)
        self._states = None  # If the step fails, the states are no longer known.
        self._guard.watch.leave()
        try:
            result = self.env.step(filtered.actions.copy())
        except Exception as error:
            order.explain_failed_step(error)
            raise
        observations, rewards, terminated, truncated, info = result
        after = self._guard.states(self._each_of(observations))
        done, is_same_step = terminated | truncated, self._mode == AutoresetMode.SAME_STEP
        self._ended = np.zeros_like(done) if is_same_step else done
        # In mode SAME_STEP, what belongs to an episode's last step is set aside under "final_".
        fresh = done if is_same_step else restarting
        has_fresh = fresh.any()
        self._guard.watch.settle(after, fresh if has_fresh else None)
        if not has_fresh:
            self._states = after
            filtered = self._guard.confirmed(filtered, after)
            self._learn(EVERY, before, filtered, after, info)
        else:
            last, real = after.copy(), ~fresh
            if is_same_step:
                last[done] = self._guard.states(list(info["final_obs"][done]))
                real[done] = ~were_overwritten(before[done], last[done], after[done])
            filtered = self._guard.confirmed(filtered, last, real)
            self._learn(~fresh, before, filtered, last, info)
            if is_same_step:
                self._learn(done & real, before, filtered, last, info["final_info"])
                self._learn(done & ~real, before, filtered, None, info["final_info"])
            self._states = after  # Not sooner: an alarm above would leave new starts unchecked.
            self._guard.admit(after[fresh], fresh)
        info = info | self._entries(filtered, done)
        return own_copy(observations), rewards, terminated, truncated, info

    def close(self, **options: Any) -> None:
        try:
            super().close(**options)
        finally:
            self._guard.close()

    def _learn(
        self,
        rows: Any,
        before: Array,
        filtered: Filtered,
        after: Array | None,
        info: dict[str, Any],
    ) -> None:
        """`after` is None if the states at which these steps ended are lost."""
        before, after = before[rows], None if after is None else after[rows]
        if not len(before):
            return
        if "cost" in info:
            self._tally.cost[rows] += info["cost"][rows]
        measurements = None
        if "measurement" in info and (
            "_measurement" not in info or info["_measurement"][rows].all()
        ):
            measurements = info["measurement"][rows].reshape(len(before), -1)
        self._guard.record(rows, before, filtered.inputs[rows], after, measurements)

    def _entries(self, filtered: Filtered, done: Array) -> dict[str, Any]:
        tally, entries = self._tally, {}
        tally.corrections += filtered.intervened
        names = ("executed_action", "intervened", "certified")
        for name, values in zip(names, filtered, strict=False):
            entries[name], entries[f"_{name}"] = values.copy(), np.ones(len(done), bool)
        if done.any():
            for name, totals in (
                ("episode_cost", tally.cost),
                ("episode_corrections", tally.corrections),
            ):
                entries[name], entries[f"_{name}"] = totals * done, done.copy()
            tally.clear(done)
        return entries
