"""What the benchmarks share: plants, data, timing and Markdown rows."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from safe_gym import Shield
from safe_gym.agents.experiments.plant import Plant
from safe_gym.support.arrays import Array

LINE, PLANES = "Uncertain1D-v0", ("Pendulum-v0", "CruiseControl-v0", "Boat-v0")


def header(*names: str) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def safe_states(shield: Shield, count: int, random: np.random.Generator) -> Array:
    return random.choice(shield.certificate.points(), count)


def measurements(plant: Plant, states: Array, random: np.random.Generator) -> Array:
    simulation = plant.simulation
    values = simulation.unknowns(states)
    return values + simulation.noise * random.standard_normal(values.shape)


def teach(shield: Shield, plant: Plant, samples: int, rounds: int = 10, seed: int = 0) -> Shield:
    """Samples drawn evenly from the certified set, with a certificate after each round."""
    random = np.random.default_rng([seed, shield.samples])
    for _ in range(rounds):
        states = safe_states(shield, samples // rounds, random)
        shield.observe(states, measurements(plant, states, random))
        shield.certify()
    return shield


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*works: Callable[[], Any], repeats: int = 15) -> list[float]:
    """Timed in turns after a warm-up, so that a change in the machine's load hits all alike."""
    times = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0).tolist()


def resident_mb() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6
