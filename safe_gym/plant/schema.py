"""Checks on the tables of a plant, whether they come from a file or from Python."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import SafeGymError
from ..expressions.parser import NAME, plain
from ..support.arrays import Array, number, suggestion


def table(value: object, key: str) -> dict[str, Any]:
    """A copy of a table, with its keys spelt as expressions read them."""
    if not isinstance(value, Mapping):
        raise SafeGymError(f"{key}: must be a table of names and values, got {value!r:.60}")
    result = {plain(str(name)): entry for name, entry in value.items()}
    if len(result) < len(value):
        raise SafeGymError(f"{key}: two names differ only in how a letter is encoded")
    return result


def keyed(
    value: object, key: str, required: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, Any]:
    """A table with every required key and no unknown one."""
    result, needed = table(value, key), list(required)
    known, prefix = [*needed, *optional], f"{key}." if key else ""
    for name in result:
        if name not in known:
            raise SafeGymError(f"{prefix}{name}: unknown key. {suggestion(name, known)}")
    for name in needed:
        if name not in result:
            raise SafeGymError(f"{prefix}{name}: this key is missing")
    return result


def listed(value: object) -> list[Any]:
    """A list as it is; anything else as a list of one."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple) else [value]


def bounds(value: object, key: str, *, may_be_point: bool = False) -> list[float]:
    ends = [number(end, key) for end in listed(value)]
    if len(ends) != 2:
        raise SafeGymError(f"{key}: must be [low, high], got {value!r:.60}")
    if ends[0] > ends[1] or (ends[0] == ends[1] and not may_be_point):
        raise SafeGymError(f"{key}: the bounds {ends} are reversed or equal; write [low, high]")
    return ends


def named(value: object, key: str, least: int, most: int) -> dict[str, Any]:
    """A table whose keys become symbols. One that may be empty may also be None."""
    result = table({} if value is None and not least else value, key)
    if not least <= len(result) <= most:
        raise SafeGymError(f"{key}: a plant has {least} to {most} {key}, got {len(result)}")
    for name in result:
        if not re.fullmatch(NAME, name):
            raise SafeGymError(f"{key}.{name}: a name is letters, digits and _, no digit first")
    return result


def frozen(rows: object) -> Array:
    array = np.array(rows, dtype=np.float64).reshape(-1, 2)
    array.flags.writeable = False
    return array


def flag(value: object, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SafeGymError(f"{key}: must be true or false")
    return bool(value)


def toml_value(value: object) -> str:
    """Plain data as a plant file spells it, on one line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml_value(v)}" for key, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
