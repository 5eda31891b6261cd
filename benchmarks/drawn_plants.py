"""How many of 200 drawn plants, awkward and safe by construction, have their rest certified."""

import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from safe_gym import Shield, System

from .common import header, row

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from cases.drawn_ordinary_plants import drawn_plant

SEEDS = range(1000, 1200)  # The search was developed on the first 140.


def main() -> None:
    seconds, missed, traits = [], [], Counter[str]()
    for seed in SEEDS:
        plant, rest, names = drawn_plant(seed)
        start = time.process_time()
        is_certified = Shield(System(**plant), method="tube").contains(rest)
        seconds.append(time.process_time() - start)
        traits.update(names)
        if not is_certified:
            missed.append(f"{seed} ({', '.join(names)})")
    header("Plants", "Rest certified", "Certify: median, s", "90th percentile", "Longest")
    times = (f"{each:.1f}" for each in np.quantile(seconds, [0.5, 0.9, 1]))
    row(len(SEEDS), f"{1 - len(missed) / len(SEEDS):.1%}", *times)
    print("\nMissed:", "; ".join(missed) or "none")
    print("Traits:", ", ".join(f"{name} {count}" for name, count in traits.most_common()))
