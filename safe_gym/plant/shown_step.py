"""The attributes by which a simulator shows for how long it holds an action."""

import math
import re
from numbers import Integral, Real
from typing import Any

MUJOCO = "model.opt.timestep * frame_skip"
# In order of trust. The doubtful ones also name clocks, counters, torques and time constants.
CLEAR = ("control_dt", "step_dt", "dt")
DOUBTFUL = ("control_timestep", "time_step", "timestep", "delta_t", "sample_time", "tau")


def attribute(holder: Any, *names: str) -> Any:
    for name in names:
        try:
            holder = getattr(holder, name)
        except Exception:  # A property may need a simulator that has not started.
            return None
    return holder


def is_duration(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def steps_of(layer: Any, is_simulator: bool) -> dict[str, float]:
    """What one layer of an environment shows, by name and in order of trust."""
    found = {name: attribute(layer, name) for name in CLEAR}
    if is_simulator:
        parts = attribute(layer, "model", "opt", "timestep"), attribute(layer, "frame_skip")
        if all(map(is_duration, parts)):
            found[MUJOCO] = math.prod(parts)
        doubtful = ((name, attribute(layer, name)) for name in DOUBTFUL)
        found |= {name: value for name, value in doubtful if not isinstance(value, Integral)}
    return {name: float(value) for name, value in found.items() if is_duration(value)}


def is_time_constant(name: str, value: float, equations: str) -> bool:
    """Whether this is a `tau` that the text of the plant's equations holds, and so no step."""
    numbers = map(float, re.findall(r"\d*\.?\d+(?:[eE][-+]?\d+)?", equations))
    is_number = any(math.isclose(x, y) for x in numbers for y in (value, 1 / value))
    return name == "tau" and (is_number or re.search(rf"\b{name}\b", equations) is not None)
