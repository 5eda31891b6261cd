"""The wall time of PPO with SB3's defaults, alone and behind a shield that starts afresh."""

from functools import partial

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from safe_gym.agents import SafeAgent, ShieldWrapper
from safe_gym.agents.training.agent import Agent

from .common import LINE, PLANES, header, row
from .turns import wall_times

_STEPS = 30_720


def _times(name: str, steps: int) -> list[float]:
    return wall_times(
        [
            lambda env: PPO("MlpPolicy", env, seed=0, device="cpu").learn(steps),
            lambda env: PPO("MlpPolicy", ShieldWrapper(env), seed=0, device="cpu").learn(steps),
            lambda env: Agent(PPO, env, seed=0).learn(steps),
            lambda env: SafeAgent(PPO, env, seed=0).learn(steps),
        ],
        partial(gym.make, f"safe_gym/{name}"),
    )


def main() -> None:
    torch.set_num_threads(1)
    header(
        "Plant",
        "Plain PPO",
        "`ShieldWrapper` / plain",
        "`SafeAgent` / `unshielded`",
        "`SafeAgent` / plain",
    )
    for name in (LINE, *PLANES):
        _times(name, 1)  # Imports, and loading the compiled kernels.
        plain, wrapped, unshielded, agent = _times(name, _STEPS)
        ratios = (f"{each:.2f}" for each in (wrapped / plain, agent / unshielded, agent / plain))
        step = f"{1e3 * plain / _STEPS:.2f} ms a step"
        row(name, step, *ratios)
