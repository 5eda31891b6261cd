"""The wall time of PPO with SB3's defaults, alone and behind a shield that starts afresh."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from safe_gym.agents import SafeAgent, ShieldWrapper

from .common import LINE, PLANES, header, row

_ROLLOUTS, _ROLLOUT = 15, 2048

_WAYS: tuple[Callable[[Any], Any], ...] = (
    lambda env: PPO("MlpPolicy", env, seed=0, device="cpu"),
    lambda env: PPO("MlpPolicy", ShieldWrapper(env), seed=0, device="cpu"),
    lambda env: SafeAgent(PPO, env, seed=0),
)


def _times(name: str, rollouts: int) -> Any:
    """The ways take turns, a rollout each, so that a change in the machine's load hits all."""
    learners: dict[int, Any] = {}
    times = np.zeros(len(_WAYS))
    for _ in range(rollouts):
        for index, build in enumerate(_WAYS):
            start = time.perf_counter()
            if index not in learners:
                learners[index] = build(gym.make(f"safe_gym/{name}"))
            learners[index].learn(_ROLLOUT, reset_num_timesteps=False)
            times[index] += time.perf_counter() - start
    return times


def main() -> None:
    torch.set_num_threads(1)
    _times(LINE, 1)  # Imports, and loading the compiled kernels.
    header("Plant", "PPO alone", "With `ShieldWrapper`", "`SafeAgent`", "Target")
    for name in (LINE, *PLANES):
        alone, *shielded = _times(name, _ROLLOUTS)
        step = f"{1e3 * alone / _ROLLOUTS / _ROLLOUT:.2f} ms a step"
        row(
            name,
            step,
            *(f"{each / alone:.2f}x" for each in shielded),
            "1.10x" if name == LINE else "1.25x",
        )
