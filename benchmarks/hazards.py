"""PPO among hazards that move at each reset: behind the shield, and with a Lagrange multiplier."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from safe_gym.agents import SafeAgent, ShieldWrapper
from safe_gym.agents.experiments.settings import DEFAULT_LAGRANGIAN_RATE
from safe_gym.agents.training.agent import Agent
from safe_gym.agents.training.penalty import Penalty
from safe_gym.support.arrays import Array

from .common import header, row
from .rover import Repeat

_DECISIONS, _EPISODES = 20_480, 100
_OPTIONS: dict[str, Any] = {"seed": 0, "n_envs": 8, "n_steps": 128, "batch_size": 128}
_OPTIONS |= {"gamma": 0.95, "learning_rate": 1e-3}
_READING, _GOAL, _RADIUS = 12, 2.3 + 2.3j, 0.4
_BEAMS = np.exp(1j * np.linspace(-1.2, 1.2, 7))


class Lidar(gym.ObservationWrapper):
    """Adds what a rover would sense: the goal's bearing, and how near a hazard is along beams."""

    def __init__(self) -> None:
        super().__init__(gym.make("safe_gym/Hazards-v0"))
        size = _READING + 2 + len(_BEAMS)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float64)

    def observation(self, reading: Array) -> Array:
        places = np.append(_GOAL, reading[4::2] + 1j * reading[5::2])
        seen = (places - reading[0] - 1j * reading[1]) * np.exp(-1j * reading[2])
        bearing, hazards = seen[0] / abs(seen[0]), seen[1:, None] / _BEAMS
        is_hit = (hazards.real > 0) & (np.abs(hazards.imag) < _RADIUS)
        nearness = (is_hit * np.exp(_RADIUS - np.abs(hazards))).max(axis=0)
        return np.concatenate([reading, [bearing.real, bearing.imag], nearness])


def evaluate(agent: Agent) -> tuple[int, int]:
    """The new layouts in which `predict` reaches the goal, and its violations in all of them."""
    envs, state, reached, violations = [Lidar() for _ in range(_EPISODES)], None, 0, 0
    observations = np.array([env.reset(seed=10**6 + i)[0] for i, env in enumerate(envs)])
    while envs:
        actions, state = agent.predict(observations, state)
        steps = [env.step(action) for env, action in zip(envs, actions, strict=True)]
        reached += sum(step[2] for step in steps)
        violations += sum(int(step[4]["cost"]) for step in steps)
        rows = [index for index, step in enumerate(steps) if not (step[2] or step[3])]
        envs, observations = [envs[i] for i in rows], np.array([steps[i][0] for i in rows])
        state = state and tuple(part[rows] for part in state)
    return reached, violations


def _report(name: str, agent: Agent) -> None:
    start = time.process_time()
    history = agent.learn(_DECISIONS).history
    seconds, counts = time.process_time() - start, (history.violations, *evaluate(agent))
    row(f"`{name}`", f"{seconds:.0f} s", *(f"{each:,}" for each in counts))


def main() -> None:
    torch.set_num_threads(1)
    names = "Violations in training", "Of 100 new layouts, at the goal", "Violations in those"
    header("Method", "CPU time of training", *names)
    shielded = ShieldWrapper(Lidar(), state=lambda observation: observation[:_READING])
    _report("shielded", SafeAgent(PPO, Repeat(shielded), **_OPTIONS))
    penalty = Penalty(learning_rate=DEFAULT_LAGRANGIAN_RATE)
    _report("lagrangian", Agent(PPO, Repeat(Lidar()), penalty=penalty, **_OPTIONS))
