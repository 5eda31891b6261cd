"""The numbers that a simulator holds in its attributes, copied so that they can be compared."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real
from types import ModuleType
from typing import Any

import gymnasium
import numpy as np

from safe_gym.support.arrays import Array

from ..patches.nesting import is_from_a_library, layers

# A layer's index; then an attribute's name, or an item's key in a tuple, for each step inward.
Path = tuple[Any, ...]
Frozen = tuple[str, bytes]  # An array's type and content.
Snapshot = dict[Path, Frozen]

_DEEPEST, _MOST_ITEMS = 5, 64
_MOST_NUMBERS = 1024  # For each copy. More is a table or an image, and too slow to compare.
_MUJOCO_STATE = ("qpos", "qvel", "act")


def _frozen(value: Any) -> Frozen:
    array = np.asarray(value)
    return array.dtype.char, array.tobytes()


def numbers_of(frozen: Frozen) -> Array:
    kind, data = frozen
    return np.frombuffer(data, kind) if np.dtype(kind).kind in "fiu" else np.empty(0)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _parts(holder: Any) -> list[tuple[Any, Any]]:
    if isinstance(holder, dict | list | tuple):
        items = holder.items() if isinstance(holder, dict) else enumerate(holder)
        few = list(items) if len(holder) <= _MOST_ITEMS else []  # A thread may be adding to it.
        return [((key,), value) for key, value in few if type(key) in (str, int)]
    if type(holder).__name__ == "MjData":
        return [(name, getattr(holder, name)) for name in _MUJOCO_STATE]
    slots = getattr(type(holder), "__slots__", ())
    fields = {name: getattr(holder, name, None) for name in slots if name != "__dict__"}
    return list((fields | dict(getattr(holder, "__dict__", {}))).items())


def _may_hold_state(value: Any) -> bool:
    is_description = isinstance(value, gymnasium.Space | gymnasium.envs.registration.EnvSpec)
    is_ours = str(type(value).__module__).startswith("safe_gym.")
    return not (is_description or is_ours or callable(value) or isinstance(value, ModuleType))


def _walk(holder: Any, path: Path, most: int, seen: set[int]) -> Iterator[tuple[Path, Frozen]]:
    for key, value in _parts(holder):
        if isinstance(value, np.ndarray):
            is_numbers = value.dtype.kind in "fiu" and value.size <= most
        elif isinstance(value, list | tuple):
            is_numbers = len(value) <= most and all(map(_is_number, value))
        else:
            is_numbers = _is_number(value)
        if is_numbers:
            yield (*path, key), _frozen(value)
        elif len(path) < _DEEPEST and id(value) not in seen and _may_hold_state(value):
            seen.add(id(value))
            yield from _walk(value, (*path, key), most, seen)


def snapshot(env: Any) -> Snapshot:
    """Of the simulator and of the user's own wrappers. The libraries' keep no state of a plant."""
    stack, most = list(layers(env)), _MOST_NUMBERS
    seen = set(map(id, stack))
    found: Snapshot = {}
    if not isinstance(env, gymnasium.Env):
        most += _MOST_ITEMS * env.num_envs
    for index, layer in enumerate(stack):
        if layer is stack[-1] or not is_from_a_library(layer):
            found.update(_walk(layer, (index,), most, seen))
    return found


def value_at(stack: list[Any], path: Path) -> Frozen | None:
    """One entry of a snapshot of these layers, or None if it is there no more."""
    try:
        value = stack[path[0]]
        for key in path[1:]:
            value = value[key[0]] if type(key) is tuple else getattr(value, key)
        return (value.dtype.char, value.tobytes()) if type(value) is np.ndarray else _frozen(value)
    except (AttributeError, LookupError, TypeError, ValueError, RuntimeError):
        return None


def name_of(path: Path) -> str:
    steps = (f"[{key[0]!r}]" if type(key) is tuple else f".{key}" for key in path[1:])
    return "".join(steps).removeprefix(".")
