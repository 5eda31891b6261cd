"""SB3's VecNormalize, with its statistics updated in batches."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from safe_gym import SafeGymError
from safe_gym.support.arrays import Array
from safe_gym.support.jit import compiled

from ..wrappers import order
from .layers import Unscaled

_LONGEST_BATCH = 64


class ScaledArray(np.ndarray):
    """Normalised observations that know the `original`, so that an agent can take them too."""

    original: Any = None
    is_own = False  # Whether they come from `evaluation_env`, which has all the agent's layers.


class ScaledDict(dict[str, Any]):
    original: Any = None
    is_own = False


class BatchedNormalize(VecNormalize):
    """Updating them at every step, as SB3 does, costs more than the shield.

    With a `leader` it is for evaluation: it takes that one's statistics at each reset.
    A callback may save it, and `VecNormalize.load` then puts it round an environment that has none
    of the agent's other layers. There, as in evaluation, `predict` gets the original observations.
    """

    obs_rms: Any
    leader: BatchedNormalize | None = None
    _is_loaded = False
    _unshielded_layers: list[str] | None = None

    def __init__(
        self, venv: VecEnv, norm_reward: bool, leader: BatchedNormalize | None = None
    ) -> None:
        space, keys = venv.observation_space, None
        if isinstance(space, spaces.Dict):
            boxes = {key: part for key, part in space.items() if isinstance(part, spaces.Box)}
            keys = [key for key, part in boxes.items() if not is_image_space(part)]
        super().__init__(venv, leader is None, norm_reward=norm_reward, norm_obs_keys=keys)
        self.leader = leader
        self._unseen: list[tuple[Array, Array]] = []

    def set_venv(self, venv: VecEnv) -> None:
        super().set_venv(venv)
        names = order.vec_layer_names(venv)
        has_shield = any(name.endswith("ShieldWrapper") for name in names)
        self._is_loaded, self._unshielded_layers = True, None if has_shield else names

    def step_async(self, actions: Array) -> None:
        if self._unshielded_layers is not None:
            if type(actions) is not Unscaled:
                raise SafeGymError(
                    "these are a SafeAgent's statistics, round an environment with no shield, and "
                    "the actions are not as that agent's `predict` gave them. Its model alone "
                    "knows no scaling and no shield. Evaluate SafeAgent.load(checkpoint) itself, "
                    "or give the model agent.evaluation_env()"
                )
            order.require_plant_units(self._unshielded_layers, has_state_map=True)
            actions = np.asarray(actions)
        self.venv.step_async(actions)

    def _refresh(self) -> None:
        self._mean, moments = np.ravel(self.obs_rms.mean), (self.obs_rms, self.ret_rms)
        self._scales = [np.ravel(1 / np.sqrt(rms.var + self.epsilon)) for rms in moments]
        self._batch = min(self.obs_rms.count / self.num_envs / 8, _LONGEST_BATCH)

    def _moments(self) -> dict[str, Any]:
        if not isinstance(self.obs_rms, dict):
            return {"obs_rms": self.obs_rms, "ret_rms": self.ret_rms}
        return {f"obs_rms.{key}": rms for key, rms in self.obs_rms.items()} | {
            "ret_rms": self.ret_rms
        }

    def statistics(self) -> dict[str, Any]:
        """As plain lists, for JSON."""
        return {
            name: {key: np.asarray(value).tolist() for key, value in vars(rms).items()}
            for name, rms in self._moments().items()
        }

    def restore(self, statistics: dict[str, Any]) -> None:
        for name, rms in self._moments().items():
            vars(rms).update({key: np.array(value) for key, value in statistics[name].items()})

    def _marked(self, observations: Any) -> Any:
        if self.leader is None and not self._is_loaded:
            return observations
        is_dict = isinstance(observations, dict)
        marked = ScaledDict(observations) if is_dict else observations.view(ScaledArray)
        marked.original, marked.is_own = self.old_obs, self.leader is not None
        return marked

    def reset(self) -> Any:
        if self.leader is not None:
            self.obs_rms = copy.deepcopy(self.leader.obs_rms)
        observations = super().reset()
        if self.norm_obs_keys is None:
            self._refresh()
            rewards = np.zeros(self.num_envs, np.float32)  # So that no step has to compile it.
            _step(_floats(self.old_obs), rewards, self.returns, *self._constants())
        return self._marked(observations)

    def step_wait(self) -> Any:
        observations: Any
        if not self.training or self._is_loaded or self.norm_obs_keys is not None:
            observations, *others = super().step_wait()
            return self._marked(observations), *others
        observations, rewards, dones, infos = self.venv.step_wait()
        self.old_obs, self.old_reward = observations, rewards
        values, before = _floats(observations), self.returns
        scaled, scaled_rewards, self.returns = _step(values, rewards, before, *self._constants())
        self._unseen.append((observations, self.returns))
        if len(self._unseen) >= self._batch:
            seen, returns = map(np.concatenate, zip(*self._unseen, strict=True))
            self.obs_rms.update(seen)
            self.ret_rms.update(returns)
            self._unseen = []
            self._refresh()
            scaled, scaled_rewards, _ = _step(values, rewards, before, *self._constants())
        if True in dones.tolist():
            self.returns = self.returns * ~dones
            for info in infos:
                if "terminal_observation" in info:
                    info["terminal_observation"] = self.normalize_obs(info["terminal_observation"])
        return scaled, scaled_rewards if self.norm_reward else rewards, dones, infos

    def _constants(self) -> tuple[Any, ...]:
        limits = float(self.clip_obs), float(self.clip_reward)
        return self._mean, *self._scales, float(self.gamma), *limits


def _floats(observations: Any) -> Array:
    return np.asarray(observations, np.float32 if observations.dtype == np.float32 else float)


@compiled
def _step(
    values: Array,
    rewards: Array,
    returns: Array,
    mean: Array,
    scale: Array,
    reward_scale: Array,
    gamma: float,
    limit: float,
    reward_limit: float,
) -> tuple[Array, Array, Array]:
    """The scaled observations and rewards, and the new returns: one call for NumPy's twelve.

    `mean` and `scale` are flat, and repeat for each row.
    """
    scaled = np.empty(values.shape, np.float32)
    for index in range(values.size):
        column = index % len(mean)
        value = (values.flat[index] - mean[column]) * scale[column]
        scaled.flat[index] = -limit if value < -limit else limit if value > limit else value
    scaled_rewards, new_returns = np.empty(len(rewards), np.float32), np.empty(len(rewards))
    for row in range(len(rewards)):
        value, limit = rewards[row] * reward_scale[0], reward_limit
        scaled_rewards[row] = -limit if value < -limit else limit if value > limit else value
        new_returns[row] = returns[row] * gamma + rewards[row]
    return scaled, scaled_rewards, new_returns
