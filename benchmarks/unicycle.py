"""PPO takes the shielded unicycle round its hazards, deciding every 0.4 s for 64 copies."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import Shield, System
from safe_gym.agents import SafeAgent, VectorShieldWrapper

_ID, _GOAL = "safe_gym/Unicycle-v0", 2.5
_COPIES, _HOLDS, _EPISODE = 64, 20, 50


class Decisions(DummyVecEnv):
    """Holds each proposal, and rewards progress. The shield is inside, and acts at 50 Hz."""

    def __init__(self, plant: VectorShieldWrapper) -> None:
        shape = gym.Env()
        shape.observation_space = gym.spaces.Box(-1, 1, (4,))
        shape.action_space = plant.single_action_space
        super().__init__([lambda: gym.Wrapper(shape)])
        self.plant, self.num_envs, self.violations = plant, plant.num_envs, 0

    def _seen(self, states: np.ndarray) -> np.ndarray:
        self.distances = np.linalg.norm(states[:, :2] - _GOAL, axis=1)
        return np.column_stack([states[:, :2] / 3, np.cos(states[:, 2]), np.sin(states[:, 2])])

    def reset(self) -> np.ndarray:
        self._age = 0
        return self._seen(self.plant.reset()[0])

    def step_wait(self) -> Any:
        for _ in range(_HOLDS):
            states, *_, info = self.plant.step(self.actions)
            self.violations += int(info["cost"].sum())
        before, seen = self.distances, self._seen(states)
        rewards, self._age = before - self.distances, self._age + 1
        if self._age < _EPISODE:
            return seen, rewards, np.zeros(len(seen), bool), [{} for _ in seen]
        self.ends = self.distances
        infos = [{"terminal_observation": each, "TimeLimit.truncated": True} for each in seen]
        return self.reset(), rewards, np.ones(len(seen), bool), infos


def train(method: str, rounds: int) -> None:
    system = gym.make(_ID).unwrapped.system
    if method == "tube":  # It finds no haven that lasts for ever.
        system = System(**system.to_dict() | {"horizon": _HOLDS * _EPISODE})
    scout = SafeAgent(PPO, gym.make(_ID), shield=Shield(system, method=method), seed=0)
    scout.explore(1000, "random")
    env = Decisions(VectorShieldWrapper(gym.make_vec(_ID, _COPIES), scout.shield, learn=False))
    env.plant.reset(seed=0)
    options = {"n_steps": _EPISODE, "batch_size": 400, "gamma": 0.97, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", env, seed=0, device="cpu", ent_coef=0.01, **options)
    for _ in range(rounds):
        model.learn(64_000, reset_num_timesteps=False)
        seen = env.reset()
        for _ in range(_EPISODE):
            seen = env.step(model.predict(seen, deterministic=True)[0])[0]
        print(
            f"{method}, after {model.num_timesteps:,} decisions: {env.violations} violations; "
            f"{np.mean(env.ends < 0.3):.0%} of episodes end within 0.3 m of the goal, "
            f"and the median within {np.median(env.ends):.2f} m",
            flush=True,
        )


def main() -> None:
    torch.set_num_threads(1)
    train("grid", 5)
    train("tube", 3)
