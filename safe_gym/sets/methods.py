"""Which kind of certified set serves a plant."""

from ..errors import SafeGymError
from ..learning.transitions.long_holds import Integrator
from ..plant.system import System
from ..support.arrays import choice
from .grid.cells import MAX_GRID_INPUTS, MAX_GRID_STATES
from .grid.grid_set import GridSet
from .grid.sensed_set import SensedSet
from .interface import CertifiedSet, Problem

METHODS = ("grid", "tube")


def _why_no_grid(system: System) -> str | None:
    """Its actions depend on the state alone, and its dynamics are affine in the inputs."""
    if system.inverse_dynamics:
        return "its dynamics come from [robot]. Write them out"
    keys = [*system.keys_with_memory]
    keys += ["[signals]"] * bool(system.signal_names) + ["`model_error`"] * bool(
        system.model_error.any()
    )
    if keys:
        return f"it has {' and '.join(keys)}. Leave that out"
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
    why_not = _why_no_grid(system) if fits else None
    if choice(method, ("auto", *METHODS), "method") == "auto":
        return "grid" if fits and not (why_not or system.is_per_episode.any()) else "tube"
    if method == "grid" and why_not:
        raise SafeGymError(f'method "grid" cannot serve this plant: {why_not}. Or use "tube"')
    if method == "grid" and not fits:
        raise SafeGymError(
            f'method "grid" takes at most {MAX_GRID_STATES} states and {MAX_GRID_INPUTS} inputs, '
            f'and this plant has {len(system.state_box)} and {len(system.input_box)}. Use "tube"'
        )
    return method


def first_set(problem: Problem, method: str) -> tuple[str, CertifiedSet]:
    """The method for this or "auto", and its set before any data.

    "auto" keeps the grid unless only a tube can serve the plant: by its horizon, or because the
    grid's set would be empty even with nothing left to learn.
    """
    system, chosen = problem.system, method_for(problem.system, method)
    may_change = method == "auto" and chosen == "grid" and system.cells is None
    if may_change and system.horizon is not None and (tube := _tube_if_any(problem)):
        return "tube", tube
    region = kind_of_set(system, chosen).certify(problem)
    if may_change and system.horizon is None and region.is_empty:
        is_known = not (system.unknowns or system.parameter_names)
        is_hopeless = is_known or type(region).certify(problem.best_guess()).is_empty
        if is_hopeless and (tube := _tube_if_any(problem)):
            return "tube", tube
    return chosen, region


def _tube_if_any(problem: Problem) -> CertifiedSet | None:
    try:
        tube = kind_of_set(problem.system, "tube").certify(problem)
    except SafeGymError:  # It refuses one of the plant's keys.
        return None
    return None if tube.is_empty else tube


def kind_of_set(system: System, method: str) -> type[CertifiedSet]:
    if method == "tube":
        from .tube.tube_set import TubeSet  # A grid should not pay for this import.

        return TubeSet
    return SensedSet if system.sensor_errors.any() else GridSet


def integrator_for(system: System) -> Integrator:
    """The tube's, whatever the method. Only a plant with long holds pays to compile it."""
    from .tube.holds import TubeIntegrator

    return TubeIntegrator(system)
