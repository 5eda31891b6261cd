"""Logs of plants with parameters, disturbances or sensors, flown by the judge."""

import numpy as np

from cases.plants import ROOT, path_of
from judges.flights import UncertainPlant


def true_plant(name, **changes):
    if name == "mountain_car":
        path = ROOT / "tests" / "plant_files" / "mountain_car.toml"
        return UncertainPlant.from_file(path, {"hill": 0.0025}, **changes)
    return UncertainPlant.from_file(path_of(name), **changes)


def flown(truth, random, episodes=6, length=30, policy=None, spread=0.3):
    """Episodes one after another, from starts within `spread` of the box, under random inputs.

    The columns are the episode, the readings, the inputs and the measurements.
    """
    plant, rows = truth.plant, []
    shape = (episodes, len(truth.inputs))
    reach = np.where(truth.wraps, 0.5, spread / 2) * np.ptp(truth.box, axis=1)
    x = truth.box.mean(axis=1) + reach * random.uniform(-1, 1, (episodes, len(reach)))
    for _ in range(length):
        seen = truth.wrapped(x + truth.errors * random.uniform(-1, 1, x.shape))
        u = policy(seen, random.uniform(-1, 1, shape))
        rows.append(np.column_stack([np.arange(episodes), seen, u, truth.measure(x, random)]))
        truth.blow(episodes, random)
        x = truth.hold(x, u, 2)[-1]
    names = ("episode", *plant["states"], *plant["inputs"], *plant["unknowns"])
    return dict(zip(names, np.stack(rows, axis=1).reshape(-1, len(names)).T, strict=True))


# Each keeps its plant inside the box for a while. The second argument is noise within +-1.
POLICIES = {
    "strong_pendulum": lambda x, e: np.clip(-x @ [[15.0], [3.0]] + 5 * e, -15, 15),
    "reactor": lambda x, e: np.clip(299 + 3 * (325 - x[:, 1:]) + 12 * e, 280, 320),
    "unicycle": lambda x, e: np.array([0.0, 0.8]) + e * [1.0, 0.2],
    "mountain_car": lambda x, e: np.round(1.49 * e),
    "planar_quadrotor": lambda x, e: 0.132 + 0.003 * e + 0.02 * e[:, :1],
    "quadrotor": lambda x, e: 0.066 + 0.001 * e + 0.01 * e[:, :1],
}


def log_of(name, random, truth=None, **options):
    return flown(truth or true_plant(name), random, policy=POLICIES[name], **options)
