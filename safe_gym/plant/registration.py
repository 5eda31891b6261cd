"""Gymnasium ids. Entry points are strings, so registering imports no environment."""

from typing import Any

import gymnasium

from ..errors import SafeGymError
from ..support.files import PathLike, blaming
from .document import read_plant_text, split_plant
from .system import System

_BUILT_IN = {
    "Uncertain1D-v0": "uncertain_1d",
    "Regulate1D-v0": "regulate_1d",
    "CruiseControl-v0": "cruise_control",
    "Boat-v0": "boat",
    "StrongPendulum-v0": "strong_pendulum",
    "Reactor-v0": "reactor",
    "Unicycle-v0": "unicycle",
    "Rover-v0": "rover",
    "Hazards-v0": "hazards",
    "PlanarQuadrotor-v0": "planar_quadrotor",
    "Quadrotor-v0": "quadrotor",
    "Arm-v0": "arm",
}


def _register_simulator(env_id: str, **kwargs: Any) -> None:
    gymnasium.register(
        env_id,
        entry_point="safe_gym.envs.plant_env:PlantEnv",
        vector_entry_point="safe_gym.envs.vector_env:PlantVectorEnv",
        kwargs=kwargs,
    )


def register_built_in() -> None:
    for name, plant in _BUILT_IN.items():
        _register_simulator(f"safe_gym/{name}", built_in=plant)
    _register_simulator("safe_gym/Plant-v0")
    gymnasium.register(
        "safe_gym/Pendulum-v0", "safe_gym.envs.pendulum:PendulumPlantEnv", max_episode_steps=200
    )


def register_plant(id: str, path: PathLike) -> None:
    """Give a plant file a Gymnasium id, for `gymnasium.make` and `make_vec`.

    id: the new id, such as "Cart-v0".
    path: a plant file with a [simulation]. It is read now, and need not exist later.
    """
    text = read_plant_text(path)
    with blaming(path):
        System(**split_plant(text)[0])
    try:
        _register_simulator(id, text=text)
    except gymnasium.error.Error as error:
        raise SafeGymError(f"cannot register {id!r}: {error}") from None
