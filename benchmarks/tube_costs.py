"""What a tube costs: in training, over many copies, by states and stages, and in memory."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from safe_gym import Shield, System
from safe_gym.agents import SafeAgent
from safe_gym.pilot import Pilots
from safe_gym.sets.tube.tube_set import TubeSet

from .common import header, resident_mb, row
from .predictive import PLANTS
from .turns import wall_times

_STEPS, _HELD = 51_200, 25
_DT = 0.05


def training() -> None:
    torch.set_num_threads(1)
    header("Plant", "Plain PPO", "`SafeAgent`", "Ratio")
    runs = [
        lambda env: PPO("MlpPolicy", env, seed=0, device="cpu").learn(_STEPS),
        lambda env: SafeAgent(PPO, env, seed=0).learn(_STEPS),
    ]
    for name, make in PLANTS.items():
        seconds = wall_times(runs, make)
        row(name, *(f"{each:.0f} s" for each in seconds), f"{seconds[1] / seconds[0]:.2f}")


def _masses(count: int) -> Shield:
    """Point masses, each with a force of its own."""
    states, dynamics = {}, {}
    for i in range(count):
        states |= {f"x{i}": [-1, 1], f"v{i}": [-1, 1]}
        dynamics |= {f"x{i}": f"v{i}", f"v{i}": f"u{i} + w"}
    inputs, gust = {f"u{i}": [-1, 1] for i in range(count)}, {"w": [-0.02, 0.02]}
    keys: dict[str, Any] = {"states": states, "inputs": inputs, "dynamics": dynamics}
    return Shield(
        System(dt=_DT, constraints=["0.9 - x0"], disturbances=gust, **keys), method="tube"
    )


def _fly(shield: Shield, copies: int, steps: int, at_once: bool = True) -> tuple[float, float]:
    """The mean and the most seconds for one step of one copy."""
    random, pilots = np.random.default_rng(0), Pilots(shield, copies)
    states, seconds = np.zeros((copies, len(shield.system.state_box))), []
    assert pilots.begin(states).all()
    parts = [slice(None)] if at_once else [slice(i, i + 1) for i in range(copies)]
    for step in range(steps):
        if step % _HELD == 0:
            proposals = random.uniform(-1, 1, states[:, ::2].shape)
        actions, start = proposals.copy(), time.perf_counter()
        for part in parts:
            assert pilots.steer(states[part], actions[part], part) is None
        seconds.append((time.perf_counter() - start) / copies)
        states[:, ::2] += _DT * (states[:, 1::2] + _DT * actions / 2)
        states[:, 1::2] += _DT * actions
    return float(np.mean(seconds)), max(seconds)


def growth() -> None:
    lengths = (16, 32, 64, 128)
    header("States", *(f"{each} stages" for each in lengths), "128 over 32")
    for count in (1, 2, 4, 6, 8, 12):
        shield, cells = _masses(count), []
        region: Any = shield.certificate.region
        planner = region._planners[0]
        for stages in lengths:
            planners = (replace(planner, stages=stages),)
            changed = TubeSet(shield.system, planners, region._surveyed, region.budget)
            shield.certificate._region = changed
            cells.append(_fly(shield, 1, 800))
        times = (f"{1e3 * mean:.2f} ({1e3 * most:.1f})" for mean, most in cells)
        row(2 * count, *times, f"{cells[3][0] / cells[1][0]:.1f}")


def copies() -> None:
    shield = _masses(3)
    alone, together = (_fly(shield, 32, 200, at_once)[0] for at_once in (False, True))
    print(f"32 copies of 6 states: {1e3 * alone:.3f} ms each in turn, {1e3 * together:.3f} at once")
    shield = _masses(1)
    _fly(shield, 100, 100)
    before = resident_mb()
    _fly(shield, 100, 10_000)
    print(f"Memory gained over 10^6 steps: {resident_mb() - before:.1f} MB")


def main() -> None:
    for part in (growth, copies, training):
        part()
        print()
