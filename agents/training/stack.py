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

from ..wrappers.guard import Guard
from ..wrappers.sb3 import VecShieldWrapper
from .copies import Copies, Copy, EnvSource
from .layers import ActionScale, History, LearnerView, NoScale, Recorder
from .normalising import BatchedNormalize
from .penalty import Penalty

_REPLACED = (VecNormalize, VecShieldWrapper, VecTransposeImage, LearnerView, Recorder)


def _copied(value: Any) -> Any:
    if type(value) in (float, bool, int):
        return value
    return value.copy() if type(value) is np.ndarray else copy.deepcopy(value)


class _Vector(DummyVecEnv):
    """SB3's own step copies its results by a route that costs as much as a shield."""

    def step_wait(self) -> Any:
        observations = self.buf_obs.get(None)  # type: ignore[call-overload]
        if observations is None:  # They are dicts.
            return super().step_wait()
        rewards, dones, actions = self.buf_rews, self.buf_dones, self.actions
        for row, env in enumerate(self.envs):
            observation, rewards[row], is_over, is_cut, own = env.step(actions[row])
            info = self.buf_infos[row] = {key: _copied(value) for key, value in own.items()}
            info["TimeLimit.truncated"], dones[row] = is_cut and not is_over, is_over or is_cut
            if is_over or is_cut:
                info["terminal_observation"] = _copied(observation)
                observation, self.reset_infos[row] = env.reset()
            observations[row] = observation
        return observations.copy(), rewards.copy(), dones.copy(), list(self.buf_infos)


def vector_of(copies: Sequence[Copy]) -> DummyVecEnv:
    return _Vector([partial(getattr, each, "env") for each in copies])


def shielded(plant: VecEnv, guard: Guard, learn: bool) -> VecShieldWrapper:
    return VecShieldWrapper(
        plant, guard.shield, state=guard.state_map, learn=learn, outside=guard.outside
    )


def for_evaluation(
    env: EnvSource | VecEnv | None,
    training: BatchedNormalize,
    copies: Copies,
    guard: Guard | None,
    scale: ActionScale | NoScale,
) -> BatchedNormalize:
    """Whatever shield or statistics `env` has give way to those of training."""
    while isinstance(env, _REPLACED):
        env = env.venv
    plant, own = env, []
    if not isinstance(plant, VecEnv) or type(plant) in (DummyVecEnv, _Vector):
        given: list[Any] = plant.envs if isinstance(plant, DummyVecEnv) else [plant]
        own = [copies.spare() if each is None else Copy.of(each) for each in given]
        # To evaluate on a plant of training would move it in the middle of an episode.
        own = [copies.spare() if copies.holds(each.env) else each for each in own]
        if not (isinstance(plant, DummyVecEnv) and plant.envs == [each.env for each in own]):
            plant = vector_of(own)
    elif any(map(copies.holds, getattr(plant.unwrapped, "envs", ()))):
        raise SafeGymError("env: it holds the very environment that the agent trains on")
    theirs, ours = plant.observation_space, copies.first.env.observation_space
    if theirs.shape != ours.shape or _keys(theirs) != _keys(ours):
        raise SafeGymError(f"env: its observations are {theirs}, but the agent's are {ours}")
    if guard is not None:
        plant = shielded(plant, guard, learn=False)
    recorder = Recorder(plant, History(), None, [each.outer for each in own])
    return BatchedNormalize(LearnerView(recorder, scale, Penalty()), False, training)


def _keys(space: Any) -> set[str]:
    return set(getattr(space, "spaces", ()))
