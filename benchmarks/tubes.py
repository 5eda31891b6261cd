"""Tubes: the share of viable states, the time of a pilot's step, and long hostile flights."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from safe_gym import Shield, System

from .common import header, row

# The judge and the plants are those of the tests, which share no code with the product.
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from cases.tube_plants import regions, teach, viable, world_of
from judges.tube_truth import fly, rim

PLANTS = ("inverted_pendulum", "planar_quadrotor", "quadrotor")
_COPIES, _STEPS = 50, 1000  # Both from the prior and after learning.


class Timed:
    """A certified set that steers one copy at a time, and keeps the CPU time of each step."""

    def __init__(self, region: Any) -> None:
        self._region, self.seconds = region, list[float]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._region, name)

    def steer(self, *arrays: Any) -> None:
        for index in range(len(arrays[0])):
            one = [array[index : index + 1] for array in arrays]
            start = time.thread_time()
            self._region.steer(*one)
            self.seconds.append(time.thread_time() - start)


def speed() -> None:
    steps = "Mean step, ms", "99th percentile, ms", "Maximum, ms"
    header("Plant", "Bounds", "Certify, s", "Viable states", *steps)
    regions("boat")[0].project(np.array([[0.0, -2]]), np.zeros((1, 2)))  # Compiles.
    for name in PLANTS:
        world = world_of(name)
        for bounds in ("prior", "learned"):
            start, random = time.process_time(), np.random.default_rng(0)
            region = regions(name)[0] if bounds == "prior" else regions(name)[1]()
            spent, timed = time.process_time() - start, Timed(region)
            held = random.uniform(*world.inputs.T, (10, 8, len(world.inputs)))
            starts = random.uniform(*world.start.T, (8, len(world.box)))
            fly(world, timed, starts, 250, random, lambda step, _, held=held: held[step // 25])
            times = np.mean(timed.seconds), *np.quantile(timed.seconds, [0.99, 1])
            share = region.contains(viable(name)).mean()
            row(name, bounds, f"{spent:.1f}", f"{share:.1%}", *(f"{1e3 * t:.2f}" for t in times))


def safety() -> None:
    header("Plant", "Bounds", "Hostile steps from the rim", "Faults")
    for name in PLANTS:
        prior, learned = regions(name)
        for bounds, region in (("prior", prior), ("learned", learned())):
            world, random = world_of(name), np.random.default_rng(0)
            if bounds == "prior":  # Every corner of the parameters' box may be the truth.
                world.parameters = np.array(list(world.plant["parameters"].values()))
            starts = rim(world, region, world.start.mean(axis=1), _COPIES, random)
            faults = fly(world, region, starts, _STEPS, random)[0]
            row(name, bounds, f"{_COPIES * _STEPS:,}", ", ".join(sorted(faults)) or "none")


def beside_the_grid() -> None:
    header("Plant", "Bounds", "Share of the box: grid", "Tube")
    for name in ("pendulum", "boat"):
        world = world_of(name)
        shields = [Shield(System(**world.plant), method=method) for method in ("grid", "tube")]
        states = np.random.default_rng(0).uniform(*world.box.T, (1000, len(world.box)))
        for bounds in ("prior", "learned"):
            if bounds == "learned":
                shields = [teach(shield, world) for shield in shields]
            row(name, bounds, *(f"{shield.contains(states).mean():.1%}" for shield in shields))


def main() -> None:
    speed()
    print()
    beside_the_grid()
    print()
    safety()
