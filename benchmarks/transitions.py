"""What 500 transitions teach of ordinary and stiff plants, and what later steps cost."""

import sys
import time
from pathlib import Path

import numpy as np

from .common import header, row

# The judge and the plants are those of the tests, which share no code with the product.
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from cases.real_world_plants import NAMES
from cases.stiff_plants import MADE_UP, ZOO, learner, named, shares_left
from judges.flights import misses

_STEPS, _SETTLING_BATCHES, _TIMED_BATCHES = 500, 40, 10


def main() -> None:
    header("Plant", "Used", "Share of each range left", "Truth kept", "CPU s", "Later, µs each")
    random, names = np.random.default_rng(0), {path.stem for path in ZOO.glob("*.toml")}
    learner(named("gusty")).observe_transitions(*named("gusty").episodes(8, random))  # Compiles.
    for name in [*sorted((names | {"rover"}) - {*NAMES}), *MADE_UP]:
        plant = named(name)
        steps = plant.episodes(_STEPS, random, length=250 if plant.plant["dt"] <= 0.02 else 25)
        shield, start = learner(plant), time.process_time()
        used, spent = shield.observe_transitions(*steps), time.process_time() - start
        shares = ", ".join(f"{key} {share:.1g}" for key, share in shares_left(shield).items())
        for batch in range(-_SETTLING_BATCHES, _TIMED_BATCHES):
            start = start if batch else time.process_time()
            shield.observe_transitions(*steps)
        later = 1e6 * (time.process_time() - start) / (_TIMED_BATCHES * _STEPS)
        is_kept = "no" if misses(shield, plant) else "yes"
        row(name, used, shares or "nothing to learn", is_kept, f"{spent:.1f}", f"{later:.0f}")
