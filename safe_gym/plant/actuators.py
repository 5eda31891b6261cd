"""The table [inputs]: what each input can be, how late it acts, and how fast it may change."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import SafeGymError
from ..support.arrays import Array, float32_inside, number, positive, whole
from . import schema
from .variables import ranges

MAX_VALUES, MAX_DELAY = 64, 50

_FINEST_STEP = 2.0**-18  # Of an input's size. Rounding to float32 takes a few times 2^-23.


class Actuators(NamedTuple):
    names: tuple[str, ...]
    box: Array
    values: tuple[tuple[float, ...], ...]  # None for an input that takes its whole range.
    delays: Array
    starts: Array
    rates: Array  # Infinite where there is no limit.

    def to_table(self) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for j, (name, ends) in enumerate(zip(self.names, self.box.tolist(), strict=True)):
            entry: dict[str, Any] = {"values": list(self.values[j])} if self.values[j] else {}
            if self.delays[j]:
                entry["delay"] = int(self.delays[j])
            if self.starts[j] != _nearest_to_zero(ends, self.values[j]):
                entry["start"] = float(self.starts[j])
            if self.rates[j] < np.inf:
                entry["rate"] = float(self.rates[j])
            table[name] = {"range": ends} | entry if entry and not self.values[j] else entry or ends
        return table


def read(value: object, most: int, dt: float) -> Actuators:
    table = schema.named(value, "inputs", 1, most)
    rows = [_one(entry, f"inputs.{name}", dt) for name, entry in table.items()]
    ends, values, delays, starts, rates = zip(*rows, strict=True)
    names, box = ranges(dict(zip(table, ends, strict=True)), "inputs", 1, most)
    return Actuators(names, box, values, np.array(delays), np.array(starts), np.array(rates))


def _one(entry: object, key: str, dt: float) -> tuple[Any, ...]:
    keys = {"range": entry}
    if isinstance(entry, Mapping):
        keys = schema.keyed(entry, key, [], ["range", "values", "delay", "start", "rate"])
        if ("range" in keys) == ("values" in keys):
            raise SafeGymError(f"{key}: give either `range` or `values`")
    values = _values(keys["values"], f"{key}.values") if "values" in keys else ()
    where = f"{key}.range" if isinstance(entry, Mapping) else key
    ends = [min(values), max(values)] if values else schema.bounds(keys["range"], where)

    delay = whole(keys.get("delay", 0), f"{key}.delay", least=0)
    if delay > MAX_DELAY:
        raise SafeGymError(f"{key}.delay: {delay} steps are more than the limit of {MAX_DELAY}")
    start = number(keys.get("start", _nearest_to_zero(ends, values)), f"{key}.start")
    if not (start in values if values else ends[0] <= start <= ends[1]):
        among = f"one of {list(values)}" if values else f"within {ends}"
        raise SafeGymError(f"{key}.start: must be {among}, got {start}")
    rate = positive(keys["rate"], f"{key}.rate") if "rate" in keys else np.inf
    if values and rate * dt * (1 + 1e-12) < (gap := np.diff(sorted(values)).max()):
        raise SafeGymError(
            f"{key}.rate: it allows a change of {rate * dt:g} in a step of dt, but two "
            f"neighbouring values are {gap:g} apart, so the input could never pass between them"
        )
    if rate * dt < _FINEST_STEP * max(map(abs, ends)):
        raise SafeGymError(f"{key}.rate: float32 cannot hold a change of {rate * dt:g} in a step")
    return ends, values, delay, start, rate


def _nearest_to_zero(ends: list[float], values: tuple[float, ...]) -> float:
    return min(values, key=abs) if values else min(max(0.0, ends[0]), ends[1])


def _values(entry: object, key: str) -> tuple[float, ...]:
    values = tuple(number(each, key) for each in schema.listed(entry))
    if not 2 <= len(set(values)) == len(values) <= MAX_VALUES:
        raise SafeGymError(f"{key}: must list 2 to {MAX_VALUES} numbers, each once")
    return values


def action_box(input_box: Array, is_finite: Array) -> Array:
    """The ranges with their ends moved inward to float32. Listed values stay as they are."""
    if np.abs(input_box).max() < 1e30:
        box = schema.frozen(np.where(is_finite[:, None], input_box, float32_inside(input_box)))
        if (box[:, 0] < box[:, 1]).all():
            return box
    raise SafeGymError("inputs: float32 cannot hold these bounds; change the units")
