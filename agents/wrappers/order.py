"""Refuses a stack of wrappers in which the plant would not get exactly the certified action.

It knows wrappers by their classes. It cannot see what a plain Wrapper's own `step` does.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from safe_gym import SafeGymError, Shield, System

from ..patches.nesting import layers

_CHANGES_ACTIONS = {"RepeatAction", "MaxAndSkipObservation", "MaxAndSkipEnv", "StickyActionEnv"}
# No map from observation to state can undo these.
_HIDES_THE_STATE = {"NormalizeObservation", "DelayObservation", "VecNormalize"}


def _family(*bases: type) -> Iterator[str]:
    for base in bases:
        yield base.__name__
        yield from _family(*base.__subclasses__())


def layer_names(env: Any, inner: str = "env") -> list[str]:
    """Each layer's class, and the classes that it derives from."""
    return [kind.__name__ for layer in layers(env, inner) for kind in type(layer).__mro__]


def remote_layer_names(descriptions: Iterable[str]) -> list[str]:
    """The same from str(env), which is all that a copy in another process can tell us."""
    return re.findall(r"<(\w+)", " ".join(descriptions))


def require_plant_units(names: Iterable[str], has_state_map: bool) -> None:
    changes_actions = _CHANGES_ACTIONS.union(_family(gymnasium.ActionWrapper, VectorActionWrapper))
    changes_states = set(_HIDES_THE_STATE)
    if not has_state_map:
        changes_states.update(_family(gymnasium.ObservationWrapper, VectorObservationWrapper))
    for name in names:
        if name.endswith("ShieldWrapper"):
            raise SafeGymError(f"this environment already has a {name}; one shield is enough")
        if name in changes_actions or name in changes_states:
            changed = "actions" if name in changes_actions else "observations"
            raise SafeGymError(
                f"wrong wrapper order: {name} changes {changed} between the shield and the plant. "
                f"The shield goes inside it, in the plant's units: {name}(ShieldWrapper(env)). "
                "SafeAgent takes the bare environment, and rescales and normalises by itself"
            )


def explain_failed_step(error: Exception) -> None:
    """Raises if `error` came of a step with Safety-Gymnasium's six values."""
    signs = "too many values to unpack (expected 5", "four or five element tuple"
    if any(sign in str(error) for sign in signs):
        raise SafeGymError(
            "the environment's step must return Gymnasium's five values. If it returns six, as in "
            "Safety-Gymnasium, wrap it in safety_gymnasium.wrappers.SafetyGymnasium2Gymnasium, "
            f'which moves the cost to info["cost"] ({error})'
        ) from error


def require_observable(system: System, observations: Any, has_state_map: bool) -> None:
    states = len(system.state_names)
    if not has_state_map and observations.shape != (states,):
        raise SafeGymError(
            f"observations have shape {observations.shape}, but the plant has {states} state(s). "
            "Pass state=, a function from an observation to the state"
        )


def require_faithful_plant(shield: Shield, own_system: Any, observations: Any) -> None:
    system = shield.system
    if isinstance(own_system, System) and own_system.dt != system.dt:
        raise SafeGymError(
            f"the environment holds each action for dt = {own_system.dt:g}, but the shield "
            f"certifies dt = {system.dt:g}"
        )
    if observations.dtype is not None and observations.dtype.kind == "f":
        rounding = (
            float(np.finfo(observations.dtype).eps) / 2 * np.abs(system.state_box).max(axis=1)
        )
        too_coarse = rounding > shield.certificate.state_tolerance
        if too_coarse.any():
            raise SafeGymError(
                f"{observations.dtype} observations are too coarse for the cells of "
                f"states.{system.state_names[too_coarse.argmax()]}. Use float64, shift the state "
                "so that it is near 0, or lower `cells`"
            )
