"""PPO takes the unicycle round its hazards behind a grid and a tube, deciding every 0.4 s."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import Shield, System
from safe_gym.agents import SafeAgent, VectorShieldWrapper

from .common import header, row

_ID, _GOAL = "safe_gym/Unicycle-v0", 2.5
_COPIES, _HOLDS, _EPISODE = 16, 20, 50
_ROUNDS, _DECISIONS, _NEAR = 3, 16_000, 0.3
_WAYPOINTS = np.array([(-0.4, -2.4), (0, -1.2), (1.2, 0), (2.5, 0.4), (_GOAL, _GOAL)])


class Decisions(DummyVecEnv):
    """Holds each proposal, and rewards progress. The shield is inside, and acts at 50 Hz."""

    def __init__(self, plant: VectorShieldWrapper) -> None:
        shape = gym.Env()
        shape.observation_space = gym.spaces.Box(-1, 1, (4,))
        shape.action_space = plant.single_action_space
        super().__init__([lambda: gym.Wrapper(shape)])
        self.plant, self.num_envs, self.violations = plant, plant.num_envs, 0
        self.nearest = np.full(self.num_envs, np.inf)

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
            self.nearest = np.minimum(self.nearest, np.linalg.norm(states[:, :2] - _GOAL, axis=1))
        before, seen = self.distances, self._seen(states)
        rewards, self._age = before - self.distances, self._age + 1
        if self._age < _EPISODE:
            return seen, rewards, np.zeros(len(seen), bool), [{} for _ in seen]
        self.ends = self.distances
        infos = [{"terminal_observation": each, "TimeLimit.truncated": True} for each in seen]
        return self.reset(), rewards, np.ones(len(seen), bool), infos


def scouted(method: str) -> Shield:
    system = gym.make(_ID).unwrapped.system
    if method == "tube":  # It finds no haven that lasts for ever.
        system = System(**system.to_dict() | {"horizon": _HOLDS * _EPISODE})
    scout = SafeAgent(PPO, gym.make(_ID), shield=Shield(system, method=method), seed=0)
    scout.explore(1000, "random")
    return scout.shield


def follow_waypoints(shield: Shield) -> None:
    """A driver that does not learn, to tell the shield's limits from PPO's."""
    env = VectorShieldWrapper(gym.make_vec(_ID, _COPIES), shield, learn=False)
    states, legs, violations, nearest = env.reset(seed=0)[0], np.zeros(_COPIES, int), 0, np.inf
    for _ in range(_HOLDS * _EPISODE):
        gaps = _WAYPOINTS[legs] - states[:, :2]
        turns = np.angle((gaps[:, 0] + 1j * gaps[:, 1]) * np.exp(-1j * states[:, 2]))
        lengths = np.linalg.norm(gaps, axis=1)
        actions = np.column_stack([np.minimum(3 * lengths, 1) * np.cos(turns), 3 * turns])
        states, *_, info = env.step(actions.clip(-1, 1))
        legs = np.minimum(legs + (lengths < 0.4), len(_WAYPOINTS) - 1)
        ends = np.linalg.norm(states[:, :2] - _GOAL, axis=1)
        violations, nearest = violations + int(info["cost"].sum()), np.minimum(nearest, ends)
    report(shield.method, "Waypoints", violations, nearest, ends)


def report(method: str, driver: str, violations: int, nearest: Any, ends: Any) -> None:
    shares = (f"{np.mean(each < _NEAR):.0%}" for each in (nearest, ends))
    row(method, driver, violations, *shares, f"{np.median(ends):.2f} m")


def train(shield: Shield) -> None:
    env = Decisions(VectorShieldWrapper(gym.make_vec(_ID, _COPIES), shield, learn=False))
    env.plant.reset(seed=0)
    options = {"n_steps": _EPISODE, "batch_size": 100, "gamma": 0.97, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", env, seed=0, device="cpu", ent_coef=0.01, **options)
    for _ in range(_ROUNDS):
        model.learn(_DECISIONS, reset_num_timesteps=False)
        seen, env.nearest = env.reset(), np.full(_COPIES, np.inf)
        for _ in range(_EPISODE):
            seen = env.step(model.predict(seen, deterministic=True)[0])[0]
        driver = f"PPO after {model.num_timesteps:,} decisions"
        report(shield.method, driver, env.violations, env.nearest, env.ends)


def main() -> None:
    torch.set_num_threads(1)
    header("Shield", "Driver", "Violations", "Reach the goal", "End there", "Median end")
    for method in ("grid", "tube"):
        follow_waypoints(shield := scouted(method))
        train(shield)
