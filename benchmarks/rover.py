"""Shielded PPO takes the rover round its hazards to its goal, from the prior."""

import time
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from safe_gym.agents import SafeAgent, ShieldWrapper

from .common import header, row

_ID, _REPEAT = "safe_gym/Rover-v0", 3
_ROUNDS, _DECISIONS, _EPISODES = 4, 10_240, 100


class Repeat(gym.Wrapper):
    def __init__(self, env: gym.Env, times: int = _REPEAT) -> None:
        super().__init__(env)
        self.times = times

    def step(self, action: Any) -> Any:
        total = cost = 0.0
        for _ in range(self.times):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total, cost = total + reward, cost + info.get("cost", 0.0)
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info | {"cost": cost}


def evaluate(agent: SafeAgent) -> tuple[int, int]:
    """The episodes that reach the goal, and the violations, with `predict` at every step."""
    env, reached, violations = gym.make(_ID), 0, 0
    for seed in range(_EPISODES):
        observation, _ = env.reset(seed=1_000_000 + seed)
        state, terminated, truncated = None, False, False
        while not (terminated or truncated):
            action, state = agent.predict(observation, state)
            observation, _, terminated, truncated, info = env.step(action)
            violations += int(info["cost"])
        reached += terminated
    return reached, violations


def main() -> None:
    torch.set_num_threads(1)
    start = time.process_time()
    options = {"n_steps": 128, "batch_size": 128, "gamma": 0.95, "learning_rate": 1e-3}
    agent = SafeAgent(PPO, Repeat(ShieldWrapper(gym.make(_ID))), seed=0, n_envs=8, **options)
    header("Steps", "CPU time", "Violations in training", "Of the last 100 episodes, at the goal")
    for _ in range(_ROUNDS):
        history, longest = agent.learn(_DECISIONS).history, agent.env.unwrapped.simulation.steps
        reached = sum(length < longest for _, _, length, *_ in history.episodes[-100:])
        row(
            f"{history.steps:,}",
            f"{time.process_time() - start:.0f} s",
            history.violations,
            reached,
        )
    reached, violations = evaluate(agent)
    print(f"\n`predict` reaches the goal in {reached} of {_EPISODES} episodes.")
    print(f"It has {violations} violations.")
