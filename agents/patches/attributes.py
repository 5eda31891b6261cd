"""An environment's attributes, which its spec does not record and EzPickle does not copy."""

from __future__ import annotations

import pickle
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import gymnasium
import numpy as np

from .nesting import layers

Attributes = dict[str, bytes]  # Each one's pickle, under a name such as "PendulumEnv#1.g".

_GYMNASIUMS_OWN = {"env", "spec", "_cached_spec", "_np_random_seed", "_saved_kwargs"}
_GYMNASIUMS_OWN |= {"checked_reset", "checked_step", "checked_render", "close_called"}
_MUJOCO_SETTINGS = ("MjModel", "MjOption")
_DEEPEST = 3
_LARGEST = 10**7  # Bytes. A larger array is a data set, which the environment loads by itself.


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple | set):
        return all(each is None or _is_data(each) for each in value)
    if isinstance(value, dict):
        return _is_data(list(value.values()))
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject and value.nbytes <= _LARGEST
    if isinstance(value, FunctionType):  # A closure may hold this very copy of the environment.
        return value.__closure__ is None
    return isinstance(value, Number | np.generic | str | bytes | Enum | gymnasium.Space)


def _fields(holder: Any) -> Mapping[str, Any]:
    if type(holder).__name__ in _MUJOCO_SETTINGS:
        return {name: getattr(holder, name) for name in dir(holder) if not name.startswith("_")}
    return getattr(holder, "__dict__", {})


def _may_hold_settings(value: Any) -> bool:
    is_ours = type(value).__module__.startswith("safe_gym.")  # Its plant file makes it again.
    return not (is_ours or callable(value) or isinstance(value, ModuleType | gymnasium.Env))


def _walk(holder: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    yield path, holder
    for name, value in _fields(holder).items() if depth < _DEEPEST else ():
        is_internal = name in _GYMNASIUMS_OWN or (depth > 0 and name.startswith("_"))
        if not is_internal and not _is_data(value) and _may_hold_settings(value):
            yield from _walk(value, f"{path}.{name}", depth + 1)


def _holders(env: gymnasium.Env[Any, Any]) -> dict[str, Any]:
    """Each layer, and the objects that it holds."""
    found: dict[str, Any] = {}
    counts: Counter[str] = Counter()
    for layer in reversed(list(layers(env))):
        counts[kind := type(layer).__name__] += 1
        found.update(_walk(layer, f"{kind}#{counts[kind]}", 0))
    return found


def read(env: gymnasium.Env[Any, Any]) -> Attributes:
    attributes = {}
    for path, holder in _holders(env).items():
        for name, value in _fields(holder).items():
            # A private flag tends to say that something is open, which in a new copy it is not.
            is_internal = name.startswith("_") and ("." in path or isinstance(value, bool))
            if name not in _GYMNASIUMS_OWN and not is_internal and _is_data(value):
                with suppress(pickle.PicklingError, TypeError):
                    attributes[f"{path}.{name}"] = cloudpickle.dumps(value)
    return attributes


def differing(attributes: Attributes, others: Attributes) -> Attributes:
    return {key: data for key, data in attributes.items() if others.get(key) != data}


def write(env: gymnasium.Env[Any, Any], attributes: Attributes) -> None:
    holders = _holders(env)
    held = [value for holder in holders.values() for value in _fields(holder).values()]
    viewed = {id(each.base) for each in held if isinstance(each, np.ndarray)}
    for key, data in attributes.items():
        path, _, name = key.rpartition(".")
        if path not in holders:
            continue
        holder, value = holders[path], pickle.loads(data)
        old = getattr(holder, name, None)
        is_shared = isinstance(old, np.ndarray) and (old.base is not None or id(old) in viewed)
        if old is not None and is_shared and old.flags.writeable and old.shape == np.shape(value):
            old[...] = value
        elif type(holder).__name__ in _MUJOCO_SETTINGS:
            with suppress(AttributeError):  # The rest follow from those that can be set.
                setattr(holder, name, value)
        else:
            vars(holder)[name] = value
