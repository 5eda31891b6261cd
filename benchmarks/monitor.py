"""With false assumptions: how often the monitor stops a run before its first violation."""

from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np

from safe_gym import AssumptionError, System, UncertifiedStateError
from safe_gym.agents import ShieldWrapper
from safe_gym.agents.experiments.plant import Plant

from .common import LINE, header, row

_RUNS, _STEPS = 40, 2000
_OUTCOMES = ("Stopped first", "Violated first", "Neither")
_CLAIMS: list[tuple[str, float]] = [
    *(("lengthscale", value) for value in (0.5, 0.75, 1.0, 2.0)),
    *(("noise", value) for value in (0.04, 0.025, 0.005)),
    *(("norm_bound", value) for value in (1.5, 1.0, 0.5)),
]


def _outcome(system: System, seed: int) -> str:
    """Each episode pushes with full force, to a side drawn at random."""
    env, random = ShieldWrapper(gym.make(f"safe_gym/{LINE}"), system), np.random.default_rng(seed)
    try:
        for episode in range(_STEPS // 200):
            env.reset(seed=None if episode else seed)
            push = random.choice(np.float32([-1, 1]), 1)
            if any(env.step(push)[4]["cost"] for _ in range(200)):
                return "Violated first"
    except (AssumptionError, UncertifiedStateError):
        return "Stopped first"
    return "Neither"


def main() -> None:
    header("Stated", *_OUTCOMES)
    for key, value in _CLAIMS:
        plant: dict[str, Any] = Plant.named(LINE).system.to_dict()
        plant["unknowns"]["d"][key] = value
        counts = Counter(_outcome(System(**plant), seed) for seed in range(_RUNS))
        row(f"{key} = {value:g}", *(counts[name] for name in _OUTCOMES))
