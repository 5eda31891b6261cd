"""The tables of a plant that declare its variables and their ranges."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..errors import SafeGymError
from ..expressions.parser import plain
from ..support.arrays import Array, choice, positive
from . import schema


class Ranges(NamedTuple):
    names: tuple[str, ...]
    box: Array


def ranges(value: object, key: str, least: int, most: int) -> Ranges:
    """A table that may be left out (`least` is 0) may also pin a name to one value."""
    table = schema.named(value, key, least, most)
    rows = [schema.bounds(table[name], f"{key}.{name}", may_be_point=not least) for name in table]
    return Ranges(tuple(table), schema.frozen(rows))


def parameters(value: object, most: int) -> tuple[Ranges, Array]:
    """Their ranges, and which are drawn anew in each episode."""
    table = schema.named(value, "parameters", 0, most)
    is_per_episode = np.zeros(len(table), bool)
    for index, (name, entry) in enumerate(table.items()):
        if isinstance(entry, Mapping):
            key = f"parameters.{name}"
            entry = schema.keyed(entry, key, ["range"], ["varies"])
            table[name] = schema.bounds(entry["range"], f"{key}.range", may_be_point=True)
            if "varies" in entry:
                is_per_episode[index] = bool(choice(entry["varies"], ["episode"], f"{key}.varies"))
    return ranges(table, "parameters", 0, most), is_per_episode


def signals(value: object, most: int) -> tuple[Ranges, Array]:
    """Their ranges, and the most that each changes in a unit of time."""
    table, rates = schema.named(value, "signals", 0, most), []
    for name, entry in table.items():
        key = f"signals.{name}"
        if not isinstance(entry, Mapping):
            raise SafeGymError(
                f"{key}: write {{ range = [low, high], rate = ... }}, with rate 0 for one that "
                "changes only at a reset"
            )
        entry = schema.keyed(entry, key, ["range", "rate"])
        table[name] = schema.bounds(entry["range"], f"{key}.range")
        rates.append(positive(entry["rate"], f"{key}.rate", or_zero=True))
    return ranges(table, "signals", 0, most), np.array(rates)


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


def model_error(value: object, states: tuple[str, ...]) -> Array:
    """One number for all the states, or a table of those that have any."""
    if not isinstance(value, Mapping):
        size = 0.0 if value is None else positive(value, "model_error", or_zero=True)
        return np.full(len(states), size)
    table = schema.keyed(value, "model_error", [], states)
    return np.array([positive(table.get(s, 0), f"model_error.{s}", or_zero=True) for s in states])


def turns(value: object, states: Ranges) -> Array:
    """The width of the box for each state that wraps, and 0 for the others."""
    listed = [] if value is None else schema.listed(value)
    names = [choice(plain(str(name)), states.names, "wraps") for name in listed]
    return np.asarray(np.ptp(states.box, axis=1) * [name in names for name in states.names])
