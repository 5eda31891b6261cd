"""The stack of `VecEnv`s that an algorithm sees, built alike for training and for evaluation."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnv,
    VecNormalize,
    VecTransposeImage,
)

from safe_gym import SafeGymError
from safe_gym.support.arrays import Array

from ..wrappers.guard import Guard, Learn
from ..wrappers.sb3 import VecShieldWrapper
from .copies import Copies, Copy, EnvSource
from .in_flight import InFlight, InFlightView
from .layers import ActionScale, History, LearnerView, NoScale, Recorder
from .normalising import BatchedNormalize
from .penalty import Penalty
from .repeat import Repeat

_OWN_LAYERS = (LearnerView, InFlightView, Repeat, Recorder)
_REPLACED = (VecNormalize, VecShieldWrapper, VecTransposeImage, *_OWN_LAYERS)


def _copied(value: Any) -> Any:
    if type(value) in (float, bool, int):
        return value
    return value.copy() if type(value) is np.ndarray else copy.deepcopy(value)


class _Vector(DummyVecEnv):
    """SB3's own step copies its results by a route that costs as much as a shield."""

    stepping: Array | None = None  # As `Repeat` sets it.

    def step_wait(self) -> Any:
        observations = self.buf_obs.get(None)  # type: ignore[call-overload]
        rewards, dones, actions = self.buf_rews, self.buf_dones, self.actions
        rows: Any = range(self.num_envs)
        if self.stepping is not None:
            rows, rewards[:], dones[:] = self.stepping, 0, False
        for index, row in enumerate(rows):
            env = self.envs[row]
            observation, rewards[row], is_over, is_cut, own = env.step(actions[index])
            info = self.buf_infos[row] = {key: _copied(value) for key, value in own.items()}
            info["TimeLimit.truncated"], dones[row] = is_cut and not is_over, is_over or is_cut
            if is_over or is_cut:
                info["terminal_observation"] = _copied(observation)
                observation, self.reset_infos[row] = env.reset()
            if observations is None:  # They are dicts.
                self._save_obs(row, observation)
            else:
                observations[row] = observation
        batch = self._obs_from_buf() if observations is None else observations.copy()
        return batch, rewards.copy(), dones.copy(), list(self.buf_infos)


def vector_of(copies: Sequence[Copy]) -> DummyVecEnv:
    return _Vector([partial(getattr, each, "env") for each in copies])


def shielded(plant: VecEnv, guard: Guard, learn: Learn) -> VecShieldWrapper:
    return VecShieldWrapper(plant, guard.shield, learn=learn, **guard.options)


def repeated(recorder: Recorder, times: int) -> VecEnv:
    if times == 1:
        return recorder
    if recorder.num_envs > 1 and not isinstance(vars(recorder.venv).get("venv"), _Vector):
        raise SafeGymError(
            "env: to repeat actions, the agent must step its copies one at a time. Give it a "
            "plain DummyVecEnv, or one environment"
        )
    return Repeat(recorder, times)


def with_actions(venv: VecEnv, in_flight: InFlight | None) -> VecEnv:
    return venv if in_flight is None else InFlightView(venv, in_flight)


def for_evaluation(
    env: EnvSource | VecEnv | None,
    training: BatchedNormalize,
    copies: Copies,
    guard: Guard | None,
    scale: ActionScale | NoScale,
    repeat: int,
    in_flight: InFlight | None,
) -> BatchedNormalize:
    """Whatever shield, action repeat or statistics `env` has give way to those of training."""
    while isinstance(env, _REPLACED):
        env = env.venv
    plant, own = env, []
    if not isinstance(plant, VecEnv) or type(plant) in (DummyVecEnv, _Vector):
        given: list[Any] = plant.envs if isinstance(plant, DummyVecEnv) else [plant]
        own = [copies.spare() if each is None else Copy.of(each) for each in given]
        # To evaluate on a plant of training would move it in the middle of an episode.
        own = [copies.spare() if copies.holds(each.env) else each for each in own]
        is_ready = isinstance(plant, DummyVecEnv) and plant.envs == [each.env for each in own]
        if not is_ready or repeat > 1:
            plant = vector_of(own)
    elif any(map(copies.holds, getattr(plant.unwrapped, "envs", ()))):
        raise SafeGymError("env: it holds the very environment that the agent trains on")
    assert isinstance(plant, VecEnv)
    theirs, ours = plant.observation_space, copies.first.env.observation_space
    if theirs.shape != ours.shape or _keys(theirs) != _keys(ours):
        raise SafeGymError(f"env: its observations are {theirs}, but the agent's are {ours}")
    if guard is not None:
        plant = shielded(plant, guard, learn=False)
    recorder = Recorder(plant, History(), None, [each.outer for each in own])
    view = LearnerView(with_actions(repeated(recorder, repeat), in_flight), scale, Penalty())
    return BatchedNormalize(view, False, training)


def _keys(space: Any) -> set[str]:
    return set(getattr(space, "spaces", ()))
