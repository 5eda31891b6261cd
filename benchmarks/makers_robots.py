"""The plant files of tests/plant_files/robots, on their makers' models, and their judge."""

import os
import sys
import tomllib
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from safe_gym import Shield, System
from safe_gym.plant.document import split_plant

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from judges.true_robots import TrueRobot, fly, full_torques

FILES = Path(__file__).parents[1] / "tests" / "plant_files" / "robots"
EPISODE = 300

_MODELS = {
    "panda": "panda_description/urdf/panda.urdf",
    "ur5": "ur_description/urdf/ur5_robot.urdf",
}


def model_of(name: str) -> Path:
    """From the folder that ROBOT_MODELS names, or else from the package example-robot-data."""
    if folder := os.environ.get("ROBOT_MODELS"):
        return Path(folder, _MODELS[name])
    try:
        files = metadata.files("example-robot-data") or []
    except metadata.PackageNotFoundError:
        sys.exit('the makers\' models are missing: pip install ".[bench]", or set ROBOT_MODELS')
    return next(Path(f.locate()) for f in files if f.as_posix().endswith(_MODELS[name]))


def arm(name: str, **changes: Any) -> tuple[System, TrueRobot]:
    """`changes` are keys of [robot]."""
    text = (FILES / f"{name}.toml").read_text(encoding="utf-8")
    keys, plant = split_plant(text)[0], tomllib.loads(text)
    for each in (keys, plant):
        each["robot"] |= changes | {"model": str(model_of(name))}
    return System(**keys), TrueRobot(plant, model_of(name))


def teach(shield: Shield, robot: TrueRobot, transitions: int = 3000) -> list[Any]:
    """Flights under full torques, with a certificate after each."""
    flights = []
    for seed in range(transitions // EPISODE):
        flights.append(fly(shield.pilot(), robot, full_torques, EPISODE, 100 + seed))
        shield.observe_transitions(*flights[-1].transitions)
        shield.certify()
    return flights


def milliseconds(flights: list[Any]) -> list[str]:
    """The mean, the 99th percentile and the maximum of a step."""
    times = 1e3 * np.concatenate([flight.seconds for flight in flights])
    return [f"{each:.2f}" for each in (times.mean(), np.quantile(times, 0.99), times.max())]


def violations(flights: list[Any]) -> str:
    steps = sum(len(flight.seconds) for flight in flights)
    kinds = sorted({kind for flight in flights for kind in flight.faults})
    count = f"{sum(flight.broken_steps for flight in flights):,} of {steps:,}"
    return f"{count} ({', '.join(kinds)})" if kinds else count
