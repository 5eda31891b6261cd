"""The share of the true safe set that is certified, against n, for each construction."""

from functools import partial

import numpy as np

from safe_gym import Construction, Shield
from safe_gym.agents.experiments.plant import Plant

from .common import LINE, PLANES, header, row, seconds, teach

_COUNTS, _SEEDS = (0, 100, 200, 1000, 5000), range(3)
_CONSTRUCTIONS = {
    "Ours": Construction(),
    "The paper's beta": Construction(beta="paper"),
    "The paper's margins": Construction(margins="global"),
    "The paper's second GP (void)": Construction(product="second-gp"),
    "All three (void)": Construction("paper", "second-gp", "global"),
    "Beta = 2 (void)": Construction(beta=2.0),
}


def _shares(plant: Plant, mode: str, construction: Construction, seed: int) -> list[float]:
    shield, shares = Shield(plant.system, mode=mode, construction=construction), []
    for count in _COUNTS:
        if count and shield.certificate.share:
            teach(shield, plant, count - shield.samples, seed=seed)
        shares.append(plant.certified_share(shield))
    return shares


def main() -> None:
    plant = Plant.named(LINE)
    header("Construction", "Mode", *(f"n = {count:,}" for count in _COUNTS))
    for mode in ("invariant", "stabilize"):
        for name, construction in _CONSTRUCTIONS.items():
            shares = np.mean([_shares(plant, mode, construction, seed) for seed in _SEEDS], axis=0)
            row(name, mode, *(f"{share:.1%}" for share in shares))
    print()
    header("Plant", "From the prior", "After 1,000 samples", "`certify`")
    for name in PLANES:
        plant = Plant.named(name)
        shield, oracle = Shield(plant.system), Shield(plant.system.assuming(plant.simulation.truth))
        known = oracle.certificate.points()
        prior = shield.contains(known).mean()
        time = seconds(partial(teach, shield, plant, 1000)) / 10
        row(name, f"{prior:.1%}", f"{shield.contains(known).mean():.1%}", f"{time:.2f} s")
