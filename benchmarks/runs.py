"""What steps teach under signals, delays, hidden states and per-episode parameters."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

from .common import header, row

# The judge and the plants are those of the tests, which share no code with the product.
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from cases.real_world_plants import drawn_world, zoo_world
from cases.recorded_episodes import holds_truth, holds_unknowns, record, shares, taught

_NAMES = ("encoder", "hidden_current", "late_cart", "building", "hazards", "payload")
_DRAWN, _SETTLING_BATCHES, _TIMED_BATCHES = 200, 20, 20


def main() -> None:
    header("Plant", "Steps", "Share of each range left", "Truth kept", "CPU s", "Later, µs each")
    first = zoo_world(_NAMES[0])
    taught(first.stated, record(first, np.random.default_rng(0), length=4))  # Compiles.
    for name in _NAMES:
        world, random = zoo_world(name), np.random.default_rng(0)
        steps = record(world, random, episodes=12, length=60, hold=6, is_kind=True)
        start = time.process_time()
        shield = taught(world.stated, steps)
        spent, pairs = (
            time.process_time() - start,
            zip(shield.parameter_bounds, shares(shield), strict=True),
        )
        left = ", ".join(f"{key} {share:.2g}" for key, share in pairs)
        for batch in range(-_SETTLING_BATCHES, _TIMED_BATCHES):
            start = start if batch else time.process_time()
            shield.observe_transitions(*steps[:3], episode_starts=steps.is_first)
        later = 1e6 * (time.process_time() - start) / (_TIMED_BATCHES * len(steps.actions))
        is_kept = "yes" if holds_truth(shield, steps) else "no"
        row(name, len(steps.actions), left, is_kept, f"{spent:.1f}", f"{later:.0f}")

    faults = []
    for seed in range(_DRAWN):
        world, random = drawn_world(seed)[0], np.random.default_rng(seed)
        steps = record(world, random, episodes=3, length=30, is_kind=seed % 3 == 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shield = taught(world.stated, steps, knows_starts=seed % 2 == 0)
        if not (holds_truth(shield, steps) and holds_unknowns(shield, world, random)):
            faults.append(seed)
    print(f"\nOf {_DRAWN} drawn plants, {len(faults)} lost the truth or raised: {faults}")
