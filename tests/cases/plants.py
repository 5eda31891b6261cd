"""The plants that tests share, each as a `Truth`."""

import copy
import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from safe_gym import Shield, System

from judges.truth import Truth, teach

ROOT = Path(__file__).parents[2]
ONE_D = "safe_gym/Uncertain1D-v0"
CAR = ROOT / "tests" / "plant_files" / "mountain_car.toml"
PI = 3.141592653589793

UPRIGHT = {"x_init": 0.05, "y_init": 0.05}

NOISY = """
time = "continuous"
dt = 0.1
cells = 200
states = { x = [-1, 1] }
inputs = { u = [-1, 1] }
parameters = { b = [0.5, 2] }
sensors = { x = 0.05 }
dynamics = { x = "b*u" }
safety = { constraints = ["0.8 - x"] }
simulation = { truth = { b = 1.5 }, reward = "x", steps = 50 }
"""

CART = """
time = "continuous"
dt = 0.1
states = { x = [-1, 1], v = [-2, 2] }
inputs = { u = [-2, 2] }
parameters = { mass = [1, 1.5] }
disturbances = { w = [-0.02, 0.02] }
dynamics = { x = "v", v = "u/mass + w" }
safety = { constraints = ["0.8 - x"] }
simulation = { truth = { mass = 1.2 }, reward = "x", steps = 40 }
"""


def zoo_path(name):
    """Some of the zoo's plants are built in."""
    path = ROOT / "tests" / "plant_files" / "zoo" / f"{name}.toml"
    return path if path.exists() else path_of(name)


def path_of(name="uncertain_1d"):
    return ROOT / "envs" / "plants" / f"{name}.toml"


def text_of(name="uncertain_1d"):
    return path_of(name).read_text(encoding="utf-8")


def built_in(name="uncertain_1d", **changes):
    """A change replaces a key of the plant, or else that key of every unknown."""
    plant = tomllib.loads(text_of(name))
    plant |= plant.pop("safety")
    truth = plant.pop("simulation", {"truth": {"d": "0.075*sin(theta)"}})["truth"]
    for key, value in changes.items():
        is_own = key in plant or key in ("cells", "barrier_rate", "lyapunov", "lyapunov_rate")
        for table in [plant] if is_own else plant["unknowns"].values():
            table[key] = value
    return Truth(plant, truth)


def shield_for(truth, **options):
    return Shield(System(**truth.plant), **options)


@cache
def _learned(name, mode, samples):
    truth = built_in(name)
    return teach(shield_for(truth, mode=mode), truth, samples)


def learned(name="uncertain_1d", mode="invariant", samples=5000):
    return copy.deepcopy(_learned(name, mode, samples))


def unknown(of, **settings):
    defaults = {"kernel": "rbf", "lengthscale": 1.0, "scale": 0.1, "norm_bound": 2.0, "noise": 0.01}
    return {"of": list(of), **defaults, **settings}


def thin_gap():
    """An unsafe gap of 0.02 round x = 0.5, which one step of 0.4 could jump."""
    plant = {
        "dt": 0.2,
        "states": {"x": [-2, 2]},
        "inputs": {"u": [-2, 2]},
        "dynamics": {"x": "u + d"},
        "unknowns": {"d": unknown("x")},
        "constraints": ["(x - 0.5)^2 - 0.0001"],
    }
    return Truth(plant, {"d": "0.1*exp(-x^2/2)"})


def angle_and_speed(observation):
    return np.arctan2(observation[1], observation[0]), observation[2]


def car_system():
    return System.from_toml(CAR)


def small_car():
    return Shield(System(**car_system().to_dict() | {"cells": 150}))


def true_safe_share(shield, truth):
    x = np.linspace(-2, 2, 20_001)[:, None]
    return shield.contains(x)[truth.is_safe(x)].mean()
