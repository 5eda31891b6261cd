"""Plants with signals, changing loads, late actions and hidden states, flown against the judge.

python -m benchmarks.real_world_plants FIRST STOP flies only that range of the drawn plants.
"""

import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from safe_gym import Shield, System

from .common import header, row

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from cases.real_world_plants import NAMES, NEAREST, drawn_world, meetings, zoo_world
from judges.real_world import fly

_STEPS, _DRAWN_STEPS, _COPIES, _AT_RIM = 300, 50, 6, 6
_TEMPERS = 3  # A drawn plant has one copy for each of the judge's ways of working against it.
SEEDS = range(200)


def _zoo_row(name: str) -> None:
    """The nearest approach is of flights from the plant's own start, not of those at the rim."""
    world, random, began = zoo_world(name), np.random.default_rng(0), time.process_time()
    shield = Shield(System(**world.stated))
    seconds = time.process_time() - began
    flight = fly(world, shield, _STEPS, random, _COPIES)
    at_rim = fly(world, shield, _STEPS // 3, random, _AT_RIM, _AT_RIM)
    found, target = f"{flight.nearest:.2g}", str(NEAREST.get(name))
    if name == "pedestrian":
        fastest, when_met = meetings(flight)
        found = f"Up to {fastest:.2f} m/s; at most {when_met.max(initial=0):.3f} when met"
        target = "Over 1; under 0.05"
    steps = sum(each.actions[..., 0].size for each in (flight, at_rim))
    faults = ", ".join(flight.faults | at_rim.faults) or "none"
    row(f"`{name}`", f"{seconds:.1f}", found, target, f"{steps:,}", faults)


def drawn(seeds: range) -> None:
    faulty, refused, traits, steps = [], [], Counter[str](), 0
    for seed in seeds:
        world, names = drawn_world(seed)
        shield, random = Shield(System(**world.stated), method="tube"), np.random.default_rng(seed)
        length = _DRAWN_STEPS * (3 if "fast loop" in names else 1)
        flight = fly(world, shield, length, random, _TEMPERS, 1)
        traits.update(names)
        if "no start" in flight.faults:
            refused.append(seed)
        elif flight.faults:
            faulty.append(seed)
        note = f"({', '.join(names)}): {flight.faults}" if flight.faults else ""
        print(seed, f"at {time.process_time():.0f} s", note, file=sys.stderr, flush=True)
        steps += flight.actions[..., :1].size
    header("Plants", "Start accepted", "Hostile steps", "Plants with a fault")
    row(len(seeds), len(seeds) - len(refused), f"{steps:,}", len(faulty))
    print("\nRefused:", refused or "none", "\nFaulty:", faulty or "none")
    print("Traits:", ", ".join(f"{name} {count}" for name, count in traits.most_common()))


def zoo() -> None:
    Shield(System(**zoo_world("payload").stated)).pilot().reset([0, 0])  # Compiles.
    header("Plant", "Certify, s", "Nearest approach", "Target", "Hostile steps", "Faults")
    for name in NAMES:
        _zoo_row(name)


def main() -> None:
    zoo()
    print()
    drawn(SEEDS)


if __name__ == "__main__":
    drawn(range(*map(int, sys.argv[1:])) if sys.argv[1:] else SEEDS)
