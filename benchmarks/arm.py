"""Shielded PPO learns to reach on Arm-v0, from the prior."""

import time

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from safe_gym.agents import SafeAgent, ShieldWrapper

from .common import header, row
from .rover import Repeat

_ID, _REPEAT = "safe_gym/Arm-v0", 5
_ROUNDS, _DECISIONS, _EPISODES = 12, 1024, 5


def evaluate(agent: SafeAgent) -> tuple[float, float, float, int]:
    """The tip's first, least and last distance from the target, and the violations."""
    env, ends, violations = gym.make(_ID), [], 0
    for seed in range(_EPISODES):
        observation, _ = env.reset(seed=1_000_000 + seed)
        state, truncated, rewards = None, False, []
        while not truncated:
            action, state = agent.predict(observation, state)
            observation, reward, _, truncated, info = env.step(action)
            rewards.append(float(reward))
            violations += int(info["cost"])
        ends.append((rewards[0], max(rewards), rewards[-1]))
    first, nearest, last = -np.mean(ends, axis=0)
    return first, nearest, last, violations


def main() -> None:
    torch.set_num_threads(1)
    start = time.process_time()
    options = {"n_steps": 32, "batch_size": 64, "gamma": 0.9, "learning_rate": 1e-3}
    env = Repeat(ShieldWrapper(gym.make(_ID)), _REPEAT)
    agent = SafeAgent(PPO, env, seed=0, n_envs=4, **options)
    header("Steps", "CPU time", "Violations in training", "Mean return of the last 50 episodes")
    for _ in range(_ROUNDS):
        history = agent.learn(_DECISIONS).history
        returns = np.mean([total for _, total, *_ in history.episodes[-50:]])
        cpu = f"{time.process_time() - start:.0f} s"
        row(f"{history.steps:,}", cpu, history.violations, f"{returns:.1f}")
    first, nearest, last, violations = evaluate(agent)
    print(f"\n`predict` takes the tip from {100 * first:.0f} cm to {100 * nearest:.1f} cm away.")
    print(f"It ends {100 * last:.0f} cm away.")
    print(f"It has {violations} violations in {_EPISODES} episodes.")
