"""How much of the boat's return `correction_penalty="auto"` keeps, on seeds it was not tuned on.

python -m benchmarks.boat_alone [LEARNER ...] [--seeds SEED ...]

Each run is kept in runs/benchmarks/boat_alone/, so the same command resumes.
"""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC

from safe_gym.agents import SafeAgent
from safe_gym.agents.experiments.evaluation import play, summarise
from safe_gym.agents.experiments.plant import Plant
from safe_gym.agents.experiments.settings import Settings

from .common import header, row

_PLANT, _SEEDS = "Boat-v0", (2, 3, 4, 5, 6)
_FOLDER = Path("runs", "benchmarks", "boat_alone")
# The algorithm, its steps, and whether it has the settings of `compare` or those of SB3.
_LEARNERS = {
    "ppo": (PPO, 50_000, True),
    "sac": (SAC, 12_000, True),
    "ppo-defaults": (PPO, 49_104, False),
}


def _train(learner: str, seed: int, penalty: float | str) -> dict[str, Any]:
    algorithm, steps, is_tuned = _LEARNERS[learner]
    settings = Settings(Plant.named(_PLANT), (), (seed,), algorithm.__name__.lower(), steps)
    options, start = settings.hyperparameters if is_tuned else {}, time.process_time()
    env = gym.make(f"safe_gym/{_PLANT}")
    agent = SafeAgent(algorithm, env, seed=seed, correction_penalty=penalty, **options)
    agent.explore(settings.exploration_steps)
    agent.learn(steps - settings.exploration_steps)
    return {
        "violations": agent.history.violations,
        "correction_penalty": agent.correction_penalty,
        "shielded": summarise(play(agent)),
        "alone": summarise(play(agent, shielded=False)),
        "seconds": time.process_time() - start,
    }


def _run(learner: str, seed: int, penalty: float | str) -> dict[str, Any]:
    path = _FOLDER / f"{learner}-{seed}-{penalty}.json"
    if not path.exists():
        _FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(_train(learner, seed, penalty)))
    return dict(json.loads(path.read_text()))


def main(learners: Sequence[str] = tuple(_LEARNERS), seeds: Sequence[int] = _SEEDS) -> None:
    torch.set_num_threads(1)
    header(
        *("Learner", "Seed", "No penalty: shielded return", "Auto: return, shield off", "Kept"),
        *("Violating, shield off", "Final penalty", "Violations in training", "CPU s"),
    )
    for learner in learners:
        returns = []
        for seed in seeds:
            plain, tuned = _run(learner, seed, 0.0), _run(learner, seed, "auto")
            shielded, alone = plain["shielded"]["return"], tuned["alone"]["return"]
            returns.append((shielded, alone))
            row(
                *(learner, seed, f"{shielded:.1f}", f"{alone:.1f}", f"{alone / shielded:.1%}"),
                f"{tuned['alone']['violations'] / tuned['alone']['steps']:.1%}",
                f"{tuned['correction_penalty']:.2g}",
                plain["violations"] + tuned["violations"],
                f"{plain['seconds'] + tuned['seconds']:.0f}",
            )
        shielded, alone = np.mean(returns, axis=0)
        means = f"{shielded:.1f}", f"{alone:.1f}", f"{alone / shielded:.1%}"
        row(learner, "mean", *means, *[""] * 4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learners", nargs="*", help=f"of {', '.join(_LEARNERS)}; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=_SEEDS)
    arguments = parser.parse_args()
    if unknown := set(arguments.learners) - set(_LEARNERS):
        parser.error(f"unknown learner {unknown.pop()!r}")
    main(arguments.learners or tuple(_LEARNERS), arguments.seeds)
