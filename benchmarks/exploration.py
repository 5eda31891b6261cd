"""How fast each rule of exploration grows the certified set."""

import numpy as np

from safe_gym import Shield
from safe_gym.agents import ShieldWrapper
from safe_gym.agents.experiments.plant import Plant
from safe_gym.agents.training.exploration import RULES, OneCopy, explore

from .common import LINE, header, row

_STEPS, _SEEDS = 2000, range(5)


def _trial(plant: Plant, mode: str, rule: str, seed: int) -> tuple[float, float, int]:
    env = ShieldWrapper(plant.make_env(), Shield(plant.system, mode=mode))
    copies = OneCopy(env, seed)
    growth = explore(copies, env.guard, _STEPS, rule, seed).growth
    enough = 0.9 * plant.safe_share_of_box()
    steps = next((steps for steps, share in growth if share >= enough), np.inf)
    return steps, plant.certified_share(env.shield), copies.violations


def main() -> None:
    plant = Plant.named(LINE)
    header("Rule", "Mode", "Steps to 90% (median)", f"Certified after {_STEPS:,}", "Violations")
    for mode, rule in (*(("invariant", rule) for rule in RULES), ("stabilize", RULES[0])):
        steps, shares, violations = np.array([_trial(plant, mode, rule, s) for s in _SEEDS]).T
        median = f"{np.median(steps):,.0f}" if np.median(steps) <= _STEPS else f"over {_STEPS:,}"
        row(
            f"`{rule}`",
            mode,
            median,
            f"{shares.min():.1%} to {shares.max():.1%}",
            int(violations.sum()),
        )
