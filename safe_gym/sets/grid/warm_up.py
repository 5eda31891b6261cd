"""Tiny plants whose certificates compile the grid's kernels, which are the same for every plant."""

from typing import Any

from ...plant.system import System
from ..construction import Construction
from ..interface import Problem


def stand_in(is_planar: bool, has_sensors: bool) -> Problem:
    """The planar one's holds are short, so that it takes detours."""
    keys: dict[str, Any] = {"states": {"x": [-1, 1]}, "dynamics": {"x": "u"}}
    if is_planar:
        keys = {"states": {"x": [-1, 1], "v": [-1, 1]}, "dynamics": {"x": "v", "v": "u"}}
    if has_sensors:
        keys["sensors"] = {"x": 0.01}
    system = System(dt=0.2, cells=24, inputs={"u": [-1, 1]}, constraints=["0.8 - x"], **keys)
    return Problem(system, (), "invariant", Construction())
