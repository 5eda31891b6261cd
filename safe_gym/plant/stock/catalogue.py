"""Which file describes which of Gymnasium's simulators, and the physics that it assumes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from ..document import split_plant
from ..system import System


class Stock(NamedTuple):
    id: str
    file: str
    classes: tuple[str, ...]  # Under gymnasium.envs.
    settings: Mapping[str, Any]  # Attributes of the simulator.
    can_fall: bool = False  # Otherwise the file's constraint is only an example.

    @property
    def text(self) -> str:
        return files(__package__).joinpath(f"{self.file}.toml").read_text(encoding="utf-8")

    @property
    def system(self) -> System:
        return _system_of(self.text)

    def describes(self, kind: type) -> bool:
        return f"{kind.__module__}.{kind.__name__}".removeprefix("gymnasium.envs.") in self.classes


@cache
def _system_of(text: str) -> System:
    return System(**split_plant(text)[0])


_CART_POLE = {
    "gravity": 9.8,
    "masscart": 1.0,
    "masspole": 0.1,
    "total_mass": 1.1,
    "length": 0.5,
    "polemass_length": 0.05,
    "force_mag": 10.0,
    "tau": 0.02,
    "kinematics_integrator": "euler",
    "theta_threshold_radians": 12 * 2 * math.pi / 360,
    "x_threshold": 2.4,
}
_HILL = {"min_position": -1.2, "max_position": 0.6, "max_speed": 0.07, "goal_velocity": 0}

_ALL = (
    Stock(
        "CartPole-v1",
        "cart_pole",
        ("classic_control.cartpole.CartPoleEnv", "classic_control.cartpole.CartPoleVectorEnv"),
        _CART_POLE,
        can_fall=True,
    ),
    Stock(
        "InvertedPendulum-v5",
        "inverted_pendulum",
        ("mujoco.inverted_pendulum_v5.InvertedPendulumEnv",),
        {"frame_skip": 2},
        can_fall=True,
    ),
    Stock(
        "InvertedDoublePendulum-v5",
        "inverted_double_pendulum",
        ("mujoco.inverted_double_pendulum_v5.InvertedDoublePendulumEnv",),
        {"frame_skip": 5},
        can_fall=True,
    ),
    Stock(
        "Pendulum-v1",
        "pendulum",
        ("classic_control.pendulum.PendulumEnv",),
        {"g": 10.0, "m": 1.0, "l": 1.0, "dt": 0.05, "max_speed": 8, "max_torque": 2.0},
    ),
    Stock(
        "MountainCar-v0",
        "mountain_car",
        ("classic_control.mountain_car.MountainCarEnv",),
        _HILL | {"goal_position": 0.5, "force": 0.001, "gravity": 0.0025},
    ),
    Stock(
        "MountainCarContinuous-v0",
        "mountain_car_continuous",
        ("classic_control.continuous_mountain_car.Continuous_MountainCarEnv",),
        _HILL | {"goal_position": 0.45, "power": 0.0015, "min_action": -1.0, "max_action": 1.0},
    ),
)
STOCK = {each.id: each for each in _ALL}


def stock_for(simulator: Any) -> Stock | None:
    """The one for an unwrapped environment's class, or for one that this derives from."""
    kinds = type(simulator).__mro__
    return next((each for each in _ALL if any(map(each.describes, kinds))), None)


def stock_of(system: System) -> Stock | None:
    """The one whose file this plant is, with nothing edited."""
    stock = STOCK.get(system.environment.id) if system.environment else None
    return stock if stock and stock.system.to_dict() == system.to_dict() else None
