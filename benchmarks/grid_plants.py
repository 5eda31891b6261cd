"""Grids that learn from transitions: how much of the largest safe invariant set is certified.

The judge is the tests' own, which shares no code with the product.
"""

import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from safe_gym import Shield, System
from safe_gym.agents import SafeAgent

from .common import header, row

_ROOT = Path(__file__).parents[1]
sys.path.append(str(_ROOT / "tests"))

from judges.flights import UncertainPlant, fly, viable  # noqa: E402

_STEPS = 2000


def _plant(name: str) -> UncertainPlant:
    return UncertainPlant.from_file(_ROOT / "envs" / "plants" / f"{name}.toml")


def _report(
    name: str, plant: UncertainPlant, best: np.ndarray, env_id: str | None = None
) -> Shield:
    start = time.process_time()
    shield = Shield(System(**plant.plant))
    took, prior = time.process_time() - start, shield.contains(best).mean()
    faults = fly(shield, plant, 400)
    if env_id:
        agent = SafeAgent(PPO, gym.make(env_id, measurements=False), shield=shield, seed=0)
        agent.explore(_STEPS)
        faults |= fly(shield, plant, 400) | ({"safe"} if agent.history.violations else set())
    after = f"{shield.contains(best).mean():.1%}" if env_id else ""
    row(name, f"{prior:.1%}", after, f"{took:.1f} s", ", ".join(faults) or "none")
    return shield


def _viable(plant: UncertainPlant, counts: tuple[int, ...]) -> np.ndarray:
    states, is_viable = viable(plant, counts)
    return states[is_viable]


def sets() -> None:
    Shield(System(**_plant("reactor").plant | {"cells": 9}))  # So that no row counts the compiler.
    header("Plant", "From the prior", f"After {_STEPS:,} steps", "First certificate", "Faults")
    pendulum, reactor, unicycle = map(_plant, ("strong_pendulum", "reactor", "unicycle"))
    best = _viable(pendulum, (301, 301))
    learned = _report("Strong pendulum", pendulum, best, "safe_gym/StrongPendulum-v0")
    _report("Reactor", reactor, _viable(reactor, (201, 201)), "safe_gym/Reactor-v0")
    states = unicycle.uniform(200_000, np.random.default_rng(0))
    _report("Unicycle", unicycle, states[unicycle.is_safe(states)])
    for dt in (0.1, 0.02, 0.005):
        keys = {"dt": dt, "states": {"x": [-1, 1], "v": [-2, 2]}, "inputs": {"u": [-1, 1]}}
        mass = UncertainPlant(keys | {"dynamics": {"x": "v", "v": "u"}})
        x, v = (states := mass.uniform(200_000, np.random.default_rng(0))).T
        _report(f"Double integrator, dt = {dt}", mass, states[abs(x + v * abs(v) / 2) <= 1])
    print(f"\nThe pendulum's parameters: {learned.parameter_bounds}")


def main() -> None:
    sets()
