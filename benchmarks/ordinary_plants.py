"""Small, awkward plants, from the prior and with no setting changed: shares, costs and safety."""

import time
from typing import Any

import numpy as np

from safe_gym import Shield, System
from safe_gym.support.arrays import Array

from .common import header, row
from .tubes import Timed  # It puts the tests' plants and judge on the path.

from cases.plants import zoo_path  # isort: skip
from cases.tube_plants import TARGETS, ordinary_world, viable  # isort: skip
from judges.tube_truth import fly, hostile, rim  # isort: skip

_FROM_THE_START, _FROM_THE_RIM = 4, 12
_STEPS = {"fast_joints": 3000, "extraction": 60, "reactor_kelvin": 120}
_STEPS |= {"stiff_motor": 200, "crazyflie": 200}
_USUAL_STEPS, _DIVE_STEPS = 500, 600


def _starts(world: Any, region: Any, inside: Array, random: np.random.Generator) -> Array:
    """The plant's start if it is accepted, and states on the rim of what is certified."""
    start = world.start.mean(axis=1)[None]
    own = start[region.contains(start)]
    homes = np.concatenate([own, inside])
    if not len(homes):
        return homes
    edge = rim(world, region, homes[0], _FROM_THE_RIM, random)
    return np.concatenate([np.repeat(own, _FROM_THE_START, axis=0), edge])


def measure(name: str, method: str = "auto") -> str:
    """Print a row, and return the method that served."""
    world, random = ordinary_world(name), np.random.default_rng(0)
    began = time.process_time()
    shield = Shield(System.from_toml(zoo_path(name)), method=method)
    region, spent = shield.certificate.region, time.process_time() - began
    states = viable(name) if name in TARGETS else np.empty((0, len(world.box)))
    inside = states[shield.contains(states)] if len(states) else states
    cells = [
        name,
        f"{shield.method} ({'auto' if method == 'auto' else 'asked for'})",
        f"{spent:.1f}",
        "accepted" if shield.contains(world.start.mean(axis=1)) else "REFUSED",
        f"{len(inside) / len(states):.0%}" if len(states) else "",
        f"{TARGETS[name]:.0%}" if len(states) else "",
    ]
    if len(starts := _starts(world, region, inside, random)):
        timed, steps = Timed(region), world.plant.get("horizon") or _STEPS.get(name, _USUAL_STEPS)
        propose = hostile(world, random, hold=max(steps // 12, 5))
        faults = fly(world, timed, starts, steps, random, propose)[0]
        cells += [f"{1e3 * np.mean(timed.seconds):.2f}", f"{1e3 * max(timed.seconds):.1f}"]
        cells += [f"{len(timed.seconds):,}", ", ".join(sorted(faults)) or "none"]
    row(*cells, *[""] * (10 - len(cells)))
    if name == "crazyflie":
        _dive(world, region, random)
    return shield.method


def _dive(world: Any, region: Any, random: np.random.Generator) -> None:
    """Every rotor is asked for its least speed."""
    starts = np.tile(world.start.mean(axis=1), (_FROM_THE_START, 1))
    if not region.contains(starts).all():
        return
    least = np.tile(world.inputs[:, 0], (len(starts), 1))
    faults, states, _ = fly(world, region, starts, _DIVE_STEPS, random, lambda *_: least)
    heights = 0.9 + states[..., 2].min(axis=0)
    print(
        f"\nA dive of the crazyflie gets within {heights.min():.3f} to {heights.max():.3f} m of "
        f"the floor; the target is 0.15 m. Faults: {', '.join(sorted(faults)) or 'none'}."
    )


def main() -> None:
    for method in ("grid", "tube"):  # Compiles.
        Shield(System.from_toml(zoo_path("friction")), method=method).project([0, 0], [0])
    names = ("Plant", "Method", "Certify, s", "Start", "Viable states", "Target")
    header(*names, "Mean step, ms", "Maximum, ms", "Hostile steps", "Faults")
    for name in (*TARGETS, "crazyflie"):
        if measure(name) == "grid":
            measure(name, "tube")
