"""Refuses a stack of wrappers in which the plant would not get exactly the certified action.

It knows wrappers by their classes. It cannot see what a plain Wrapper's own `step` does.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from safe_gym import SafeGymError, System

from ..patches.nesting import layers

_REPEATS = {"RepeatAction", "MaxAndSkipObservation", "MaxAndSkipEnv"}
_CHANGES_ACTIONS = _REPEATS | {"StickyActionEnv"}
# No map from observation to state can undo these.
_HIDES_THE_STATE = {"NormalizeObservation", "DelayObservation", "VecNormalize"}

NEEDS_RESET = "call reset before step; the last reset or step, if any, was refused or failed"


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


def vec_layer_names(venv: Any) -> list[str]:
    """Those of an SB3 VecEnv, and of each copy in it."""
    return layer_names(venv, "venv") + remote_layer_names(venv.env_method("__str__"))


def without_stated_layers(names: Iterable[str], system: System, uses_its_map: bool) -> list[str]:
    """Less the wrappers that are part of the plant's [environment], which its maps allow for."""
    names, environment, allowed = list(names), system.environment, set[str]()
    if environment is None:
        return names
    if environment.state_map and uses_its_map:
        allowed |= set(_family(gymnasium.ObservationWrapper)) - _HIDES_THE_STATE
    if environment.action_map:
        allowed |= set(_family(gymnasium.ActionWrapper)) - {"StickyAction"}
    if allowed.isdisjoint(names):
        return names
    with environment.make() as stated:
        allowed.intersection_update(layer_names(stated))
    return [name for name in names if name not in allowed]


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
            for_agents = (
                "SafeAgent takes a plain action repeat so: RepeatAction(ShieldWrapper(env), n)"
                if name in _REPEATS
                else "SafeAgent takes the bare environment, and rescales and normalises by itself"
            )
            raise SafeGymError(
                f"wrong wrapper order: {name} changes {changed} between the shield and the plant. "
                f"The shield goes inside it, in the plant's units: {name}(ShieldWrapper(env)). "
                f"{for_agents}"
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
    names = system.observation_names
    if has_state_map or observations.shape == (len(names),):
        return
    needs, result = f"has {len(names)} state(s)", "the state"
    if names != system.state_names:
        needs, result = f"is read as its measured states and signals, {', '.join(names)}", "those"
    raise SafeGymError(
        f"observations have shape {observations.shape}, but the plant {needs}. "
        f"Pass state=, a function from an observation to {result}, or give `state` under "
        "[environment]"
    )
