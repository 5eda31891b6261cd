"""The tables of a plant that declare its variables and their ranges."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..errors import SafeGymError
from ..expressions.parser import plain
from ..support.arrays import Array, choice, float32_inside, number, positive
from . import schema

MAX_VALUES = 64


class Ranges(NamedTuple):
    names: tuple[str, ...]
    box: Array


def ranges(value: object, key: str, least: int, most: int) -> Ranges:
    """A table that may be left out (`least` is 0) may also pin a name to one value."""
    table = schema.named(value, key, least, most)
    rows = [schema.bounds(table[name], f"{key}.{name}", may_be_point=not least) for name in table]
    return Ranges(tuple(table), schema.frozen(rows))


def inputs(value: object, most: int) -> tuple[Ranges, tuple[tuple[float, ...], ...]]:
    """Their ranges, and the values of each: none for an input that takes its whole range."""
    table, values = schema.named(value, "inputs", 1, most), []
    for name, entry in table.items():
        values.append(_values(entry, f"inputs.{name}") if isinstance(entry, Mapping) else ())
        table[name] = [min(values[-1]), max(values[-1])] if values[-1] else entry
    return ranges(table, "inputs", 1, most), tuple(values)


def _values(entry: object, key: str) -> tuple[float, ...]:
    listed = schema.listed(schema.keyed(entry, key, ["values"])["values"])
    values = tuple(number(each, f"{key}.values") for each in listed)
    if not 2 <= len(set(values)) == len(values) <= MAX_VALUES:
        raise SafeGymError(f"{key}.values: must list 2 to {MAX_VALUES} numbers, each once")
    return values


def action_box(input_box: Array, is_finite: Array) -> Array:
    """The ranges with their ends moved inward to float32. Listed values stay as they are."""
    if np.abs(input_box).max() < 1e30:
        box = schema.frozen(np.where(is_finite[:, None], input_box, float32_inside(input_box)))
        if (box[:, 0] < box[:, 1]).all():
            return box
    raise SafeGymError("inputs: float32 cannot hold these bounds; change the units")


def disturbances(value: object, most: int) -> tuple[Ranges, Array]:
    """Their ranges, and which have mean 0."""
    table = schema.named(value, "disturbances", 0, most)
    zero_mean = np.zeros(len(table), bool)
    for index, (name, entry) in enumerate(table.items()):
        if not isinstance(entry, Mapping):
            continue
        key = f"disturbances.{name}"
        entry = schema.keyed(entry, key, ["range"], ["zero_mean"])
        table[name] = low, high = schema.bounds(entry["range"], f"{key}.range", may_be_point=True)
        zero_mean[index] = schema.flag(entry.get("zero_mean", False), f"{key}.zero_mean")
        if zero_mean[index] and not (low < 0 < high or low == 0 == high):
            raise SafeGymError(f"{key}: with zero_mean, the range must reach both sides of 0")
    return ranges(table, "disturbances", 0, most), zero_mean


def sensor_errors(value: object, states: tuple[str, ...], turns: Array) -> Array:
    table = schema.keyed({} if value is None else value, "sensors", [], states)
    errors = np.array([positive(table.get(s, 0), f"sensors.{s}", or_zero=True) for s in states])
    for axis in np.flatnonzero((turns > 0) & (errors >= turns / 4)):
        raise SafeGymError(f"sensors.{states[axis]}: must be under a quarter of a turn")
    return errors


def turns(value: object, states: Ranges) -> Array:
    """The width of the box for each state that wraps, and 0 for the others."""
    listed = [] if value is None else schema.listed(value)
    names = [choice(plain(str(name)), states.names, "wraps") for name in listed]
    return np.asarray(np.ptp(states.box, axis=1) * [name in names for name in states.names])
