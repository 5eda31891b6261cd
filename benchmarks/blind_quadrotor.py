"""What a step of delay, and speeds that nobody measures, cost the 12-state quadrotor."""

import sys
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from safe_gym import Shield, System

from .common import header, row

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from cases.plants import zoo_path
from cases.tube_plants import viable
from judges.real_world import RealWorld, fly

_HOVER = 0.0668
_SPEEDS = ("vx", "vy", "vz", "p", "q", "r")
_STEPS, _COPIES, _VIABLE = 150, 2, 50

# The delay, and the sensors' errors in units of 1 mm and 2 mrad. With none, all is measured.
CASES = {
    "As it is": (0, 0.0),
    "Delay": (1, 0.0),
    "Delay; 1 mm, 2 mrad": (1, 1.0),
}


def _world(delay: int, error: float) -> RealWorld:
    plant = tomllib.loads(zoo_path("quadrotor").read_text(encoding="utf-8"))
    simulation, _ = plant.pop("simulation"), plant.pop("format")
    plant |= plant.pop("safety")
    late = {"delay": delay, "start": _HOVER}
    plant["inputs"] = {name: {"range": ends} | late for name, ends in plant["inputs"].items()}
    if error:
        plant["sensors"] = {
            **dict.fromkeys(("x", "y", "z"), 0.001 * error),
            **dict.fromkeys(("roll", "pitch", "yaw"), 0.002 * error),
            **{name: {"measured": False, "start": [-0.02, 0.02]} for name in _SPEEDS},
        }
    return RealWorld(plant, {"lift": simulation["truth"]["lift"]}, simulation["start"])


class _Timed:
    """A pilot that keeps the CPU time of each step."""

    def __init__(self, shield: Shield, seconds: list[float]) -> None:
        self._pilot, self._seconds = shield.pilot(), seconds

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pilot, name)

    def act(self, *arguments: Any) -> Any:
        start = time.thread_time()
        action = self._pilot.act(*arguments)
        self._seconds.append(time.thread_time() - start)
        return action


def _teach(shield: Shield, world: RealWorld, random: np.random.Generator) -> None:
    """Measurements of the lift, and one shielded flight with the true mass and drag."""
    x = random.uniform(*world.box.T, (3000, len(world.box)))
    lift = world.unknowns(x)["lift"] + 0.02 * random.standard_normal(len(x))
    shield.observe(world.observe(x, 0), lift[:, None])
    world.parameters = np.array([[0.027, 0.027], [0.1, 0.1]])
    flight = fly(world, shield, 4 * _STEPS, random, copies=1)
    seen = flight.observations[:, 0]
    shield.observe_transitions(seen[:-1], flight.actions[:, 0], seen[1:])
    shield.certify()


def _measure(case: str) -> None:
    world, random, shield = _world(*CASES[case]), np.random.default_rng(0), None
    for bounds in ("prior", "learned"):
        began, seconds = time.process_time(), list[float]()
        if shield is None:
            shield = Shield(System(**world.stated))
        else:
            _teach(shield, world, random)
        spent = time.process_time() - began
        pilots = [_Timed(shield, seconds) for _ in range(_COPIES)]
        flight = fly(world, shield, _STEPS, random, _COPIES, pilots=pilots)
        # `contains` speaks of a start, where hidden speeds are near 0. These states have others.
        planner = shield.certificate.region._planners[0]  # type: ignore[attr-defined]
        share = planner.proves(viable("quadrotor")[:_VIABLE]).mean()
        times = (f"{1e3 * each:.1f}" for each in (np.mean(seconds), max(seconds)))
        found = f"{share:.0%}", *times, f"{flight.nearest:.2f}"
        row(case, bounds, f"{spent:.0f}", *found, ", ".join(flight.faults) or "none")


def main() -> None:
    Shield(System(**_world(0, 0.0).stated))  # Compiles.
    columns = "Certify, s", "Viable states", "Mean step, ms", "Maximum, ms", "Nearest approach"
    header("Quadrotor", "Bounds", *columns, "Faults")
    for case in CASES:
        _measure(case)
