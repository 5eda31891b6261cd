"""An agent's environment as members of its file. An agent can act without it."""

from __future__ import annotations

import dataclasses
import io
import pickle
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.monitor import ResultsWriter

from safe_gym import SafeGymError

from ..patches import attributes
from .copies import UNPICKLABLE, EnvSource

_RECIPE, _PICKLE, _ATTRIBUTES, _SPACES = "env.json", "env.pkl", "attributes.pkl", "spaces.pkl"


class Absent(gymnasium.Env[Any, Any]):
    """Stands in for an environment that is not here, so that `predict` still works."""

    reason = "could not be saved"
    members: Mapping[str, bytes] = {}  # What the file had, for the next one.

    def __init__(self, spaces: tuple[Any, Any]) -> None:
        self.observation_space, self.action_space = spaces

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        raise SafeGymError(f"the environment {self.reason}; pass one: load(folder, env)")


class _WithoutLogs(cloudpickle.Pickler):  # type: ignore[misc]
    """A loaded `Monitor` has no file: to open the old one would empty it."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ResultsWriter):
            return type(None), ()
        return super().reducer_override(value)


def _recipe(env: gymnasium.Env[Any, Any]) -> str | None:
    """The environment's spec as JSON, with a plant file's text in place of its path."""
    spec = env.spec
    if spec is None or any(wrapper.kwargs is None for wrapper in spec.additional_wrappers):
        return None
    try:
        if "path" in spec.kwargs and hasattr(env.unwrapped, "simulation"):
            kwargs = spec.kwargs | {"path": None, "text": env.unwrapped.simulation.text}
            spec = dataclasses.replace(spec, kwargs=kwargs)
        return spec.to_json()
    except (TypeError, ValueError):
        return None


def pack(env: gymnasium.Env[Any, Any], action_space: Any) -> dict[str, bytes]:
    """`action_space` is the one that the policy's actions are scaled to."""
    members = {_SPACES: cloudpickle.dumps((env.observation_space, action_space))}
    if isinstance(env, Absent):
        return {**env.members, **members}
    members[_ATTRIBUTES] = pickle.dumps(attributes.read(env))
    if recipe := _recipe(env):
        return members | {_RECIPE: recipe.encode()}
    with suppress(*UNPICKLABLE):
        _WithoutLogs(buffer := io.BytesIO()).dump(env)
        members[_PICKLE] = buffer.getvalue()
    return members


def action_space(members: Mapping[str, bytes]) -> Any:
    """None in format 1."""
    return pickle.loads(members[_SPACES])[1] if _SPACES in members else None


def unpack(members: Mapping[str, bytes], as_function: bool) -> EnvSource:
    """`as_function` if each copy was made anew, and so should be again."""
    members = {
        name: members[name] for name in (_RECIPE, _PICKLE, _ATTRIBUTES, _SPACES) if name in members
    }
    reason = Absent.reason
    if _RECIPE in members or _PICKLE in members:
        try:
            env = _rebuilt(members)
        except Exception as error:  # It runs the user's code, which may need anything.
            reason = f"cannot be made here ({type(error).__name__}: {error})"
        else:
            return partial(_next, [env], members) if as_function and _RECIPE in members else env
    if _SPACES not in members:
        raise SafeGymError(f"its environment {reason}; pass one: load(folder, env)")
    absent = Absent(pickle.loads(members[_SPACES]))
    absent.reason, absent.members = reason, members
    return absent


def _next(ready: list[Any], members: Mapping[str, bytes]) -> gymnasium.Env[Any, Any]:
    return ready.pop() if ready else _rebuilt(members)


def _as_first_made(members: Mapping[str, bytes]) -> gymnasium.Env[Any, Any]:
    if _RECIPE in members:
        return gymnasium.make(EnvSpec.from_json(members[_RECIPE].decode()))
    env: gymnasium.Env[Any, Any] = pickle.loads(members[_PICKLE])
    return env


def _may_be_handle(data: bytes) -> bool:
    return type(pickle.loads(data)) in (int, str)


def _rebuilt(members: Mapping[str, bytes]) -> gymnasium.Env[Any, Any]:
    env = _as_first_made(members)
    if _ATTRIBUTES not in members:
        return env
    fresh = attributes.read(env)
    changed = attributes.differing(pickle.loads(members[_ATTRIBUTES]), fresh)
    names = {key: fresh[key] for key in changed if key in fresh and _may_be_handle(fresh[key])}
    if names:  # One that two new copies do not share is each copy's own: a simulator's id or port.
        with suppress(Exception), _as_first_made(members) as other:
            own = attributes.differing(names, attributes.read(other))
            changed = {key: data for key, data in changed.items() if key not in own}
    attributes.write(env, changed)
    return env
