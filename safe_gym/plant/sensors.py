"""The table [sensors]: how well each state is read, if it is read at all."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import SafeGymError
from ..support.arrays import Array, positive
from . import schema
from .variables import Ranges


class Sensors(NamedTuple):
    errors: Array  # 0 for a hidden state.
    is_measured: Array
    start_box: Array  # A hidden state's `start`, and any other's whole range.

    def to_table(self, states: tuple[str, ...]) -> dict[str, Any]:
        rows = zip(states, self.errors.tolist(), self.is_measured, self.start_box, strict=True)
        return {
            name: error if is_measured else {"measured": False, "start": start.tolist()}
            for name, error, is_measured, start in rows
            if error or not is_measured
        }


def read(value: object, states: Ranges, turns: Array) -> Sensors:
    table = schema.keyed({} if value is None else value, "sensors", [], states.names)
    errors, is_measured, box = np.zeros(len(turns)), np.ones(len(turns), bool), states.box.copy()
    for axis, name in enumerate(states.names):
        key, entry = f"sensors.{name}", table.get(name, 0)
        if isinstance(entry, Mapping):
            is_measured[axis], box[axis] = False, _start(entry, key, box[axis], turns[axis])
            continue
        errors[axis] = positive(entry, key, or_zero=True)
        if 0 < turns[axis] <= 4 * errors[axis]:
            raise SafeGymError(f"{key}: must be under a quarter of a turn")
    if not is_measured.any():
        raise SafeGymError("sensors: at least one state must be measured")
    return Sensors(errors, is_measured, schema.frozen(box))


def _start(entry: object, key: str, box: Array, turn: float) -> list[float]:
    keys = schema.keyed(entry, key, ["measured"], ["start"])
    if schema.flag(keys["measured"], f"{key}.measured"):
        raise SafeGymError(
            f"{key}: a state that is measured takes only its sensor's error, as a number"
        )
    if "start" not in keys:
        raise SafeGymError(f"{key}.start: give the range in which this state lies at each reset")
    low, high = schema.bounds(keys["start"], f"{key}.start", may_be_point=True)
    if not (high - low <= turn if turn else box[0] <= low and high <= box[1]):
        raise SafeGymError(f"{key}.start: must lie within the state's range, {box.tolist()}")
    return [low, high]
