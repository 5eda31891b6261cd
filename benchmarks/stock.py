"""Gymnasium's own environments with their stock files: starts, hostile proposals, and training."""

import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO

from safe_gym.agents import SafeAgent, ShieldWrapper
from safe_gym.agents.experiments.evaluation import play, summarise
from safe_gym.agents.training.agent import Agent

from .common import header, row

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from cases import stock_trials as trials  # isort: skip

_RESETS, _STEPS = 2000, 20_000
_OPTIONS = {
    PPO: {"n_steps": 1000, "batch_size": 200, "learning_rate": 1e-3, "gamma": 0.98},
    DQN: {  # Those of RL Baselines3 Zoo, with a smaller network.
        "learning_rate": 2.3e-3,
        "batch_size": 64,
        "learning_starts": 1000,
        "target_update_interval": 10,
        "train_freq": 256,
        "gradient_steps": 128,
        "exploration_fraction": 0.16,
        "exploration_final_eps": 0.04,
        "policy_kwargs": {"net_arch": [64, 64]},
    },
}


class _Timed(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps the CPU time of each step, with the simulator's own and any learning."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.seconds: list[float] = []

    def step(self, action: Any) -> Any:
        start = time.process_time()
        result = self.env.step(action)
        self.seconds.append(time.process_time() - start)
        return result


def files() -> None:
    header(
        "Environment",
        "Resets accepted",
        "Hostile episodes that ended early",
        "An LQR's actions that pass",
        "A hostile step: mean, ms",
        "Maximum, ms",
        "Share of `model_error` used",
    )
    for env_id in trials.FALLING:
        env = ShieldWrapper(gym.make(env_id))
        system, steps = env.shield.system, env.spec.max_episode_steps
        accepted = env.shield.contains(trials.starts(system, range(_RESETS))).sum()
        policies, timed = trials.hostile_policies(env, 0).values(), _Timed(env)
        hostile = [trials.fly(timed, policy, seed, steps) for seed, policy in enumerate(policies)]
        good = [trials.fly(env, trials.regulator(system), seed, steps)[1] for seed in range(2)]
        used = "-"
        if system.model_error.any():
            *misses, has_ended = trials.worst_misses(system, draws=16_000, rounds=12, seed=1)
            used = f"{max(misses / system.model_error):.0%}" + ", and it fell" * bool(has_ended)
        row(
            env_id,
            f"{accepted:,} of {_RESETS:,}",
            f"{sum(has_fallen for has_fallen, _ in hostile)} of {len(hostile)}",
            f"{np.mean(np.concatenate(good)):.1%}",
            f"{1e3 * np.mean(timed.seconds):.1f}",
            f"{1e3 * max(timed.seconds):.1f}",
            used,
        )


def _trained(algorithm: type, kind: str) -> tuple[float, ...]:
    options, env = {"seed": 0, **_OPTIONS[algorithm]}, gym.make("CartPole-v1")
    if kind == "unshielded":
        agent = Agent(algorithm, env, **options)
    else:
        agent = SafeAgent(algorithm, env, correction_penalty=float(kind != "shielded"), **options)
    history, longest = agent.learn(_STEPS).history, env.spec.max_episode_steps
    falls = sum(length < longest for _, _, length, *_ in history.episodes)
    returns = [summarise(play(agent, 3, shielded=each))["return"] for each in (True, False)]
    return falls, 100 * history.corrections / history.steps, *returns


def training() -> None:
    torch.set_num_threads(1)
    header("Algorithm", "Method", "Falls in training", "Corrected, %", "Return", "Shield off")
    for algorithm in _OPTIONS:
        for kind in ("unshielded", "shielded", "shielded, `correction_penalty=1`"):
            row(algorithm.__name__, kind, *(f"{x:.0f}" for x in _trained(algorithm, kind)))


def main() -> None:
    files()
    print()
    training()
