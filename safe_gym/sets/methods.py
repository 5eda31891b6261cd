"""Which kind of certified set serves a plant."""

from ..errors import SafeGymError
from ..plant.system import System
from ..support.arrays import choice
from .grid.cells import MAX_GRID_INPUTS, MAX_GRID_STATES
from .grid.grid_set import GridSet
from .grid.sensed_set import SensedSet
from .interface import CertifiedSet

METHODS = ("grid", "tube")


def _why_not_affine(system: System) -> str | None:
    """The grid needs dynamics that are affine in the inputs, and constraints that hold none."""
    if system.limits_inputs:
        return "safety.constraints: one of them holds an input. Leave that out"
    try:
        _ = system.drift
    except SafeGymError as error:
        return str(error)
    return None


def method_for(system: System, method: str) -> str:
    """One of `METHODS`, for that or "auto"."""
    fits = len(system.state_box) <= MAX_GRID_STATES and len(system.input_box) <= MAX_GRID_INPUTS
    why_not = _why_not_affine(system) if fits else None
    if choice(method, ("auto", *METHODS), "method") == "auto":
        return "grid" if fits and not why_not else "tube"
    if method == "grid" and why_not:
        raise SafeGymError(f'method "grid" cannot serve this plant: {why_not}. Or use "tube"')
    if method == "grid" and not fits:
        raise SafeGymError(
            f'method "grid" takes at most {MAX_GRID_STATES} states and {MAX_GRID_INPUTS} inputs, '
            f'and this plant has {len(system.state_box)} and {len(system.input_box)}. Use "tube"'
        )
    return method


def kind_of_set(system: System, method: str) -> type[CertifiedSet]:
    if method == "tube":
        from .tube.tube_set import TubeSet  # A grid should not pay for this import.

        return TubeSet
    return SensedSet if system.sensor_errors.any() else GridSet
