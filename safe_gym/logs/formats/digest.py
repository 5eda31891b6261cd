"""What identifies a log in saved results: the `log_sha256` of format 1.

The summary of rounding below is part of that hash, so it must not change. It bounds nothing.
"""

import hashlib
import json
from collections.abc import Mapping

import numpy as np

from ...plant.system import System
from ...support.arrays import Array
from .columns import next_names
from .table import Column, Table

_MOST_PLACES, _STRETCH = 50_000, 50
_SCRAMBLE = 0x1E3779B97F4A7C15


def digest(table: Table, system: System, options: Mapping[str, object]) -> str:
    """`options` are the user's own settings for reading; they join the hash only if given."""
    seen = system.observation_names
    blocks = (seen, system.unknown_names, system.input_names, next_names(seen))
    states, unknowns, inputs, after = (
        [table.variables[name] for name in names if name in table.variables] for names in blocks
    )
    parts = [_side_by_side(block) for block in (states, unknowns, inputs, after) if block]
    is_new_kind = seen != system.state_names or system.delays.any() or system.is_per_episode.any()
    # Format 1 read no such log.
    if is_new_kind or (unknowns and (inputs or len(unknowns) < len(system.unknowns))):
        parts += table.marks.values()
    elif states[0].places is not None and unknowns:
        parts.append(_summaries(unknowns) + system.prior_slopes @ _summaries(states))
    elif states[0].places is not None and after:
        levels = np.column_stack([system.input_box, np.zeros(len(inputs))])
        is_switched = (_side_by_side(inputs)[..., None] == levels).any(axis=2).all(axis=0)
        of_states = np.maximum(_summaries(states), _summaries(after))
        parts.append(np.append(of_states, _summaries(inputs) * ~is_switched))
    elif not unknowns and not after:
        parts += table.marks.values()
    result = hashlib.sha256()
    for part in parts:
        result.update(part.tobytes())
    if any(options.values()):
        result.update(json.dumps(options, sort_keys=True, default=int).encode())
    return result.hexdigest()


def _side_by_side(columns: list[Column]) -> Array:
    return np.column_stack([column.values for column in columns]).astype(np.float64, order="C")


def _summaries(columns: list[Column]) -> Array:
    return np.array([_summary(values, places) for values, places in columns])


def _summary(values: Array, places: Array | None) -> float:
    sizes = np.nan_to_num(np.abs(values))
    if places is None or not sizes.any():
        return 0.0
    top = 10 ** np.floor(np.log10(max(sizes.max(), 1e-300)))
    decades = (sizes >= top, (sizes < top) & (sizes >= top / 10))
    highest, lower = (_usual_place(values[rows], places[rows]) for rows in decades)
    return float(10.0 ** min(highest, lower + 1) / 2)


def _usual_place(values: Array, places: Array) -> float:
    if not len(values):
        return np.inf
    if places.min() == places.max():
        return float(places[0])
    # One key for each way of writing each value.
    keys = values.view(np.int64) + places.astype(np.int64) * _SCRAMBLE
    order = np.argsort(keys)
    starts = np.flatnonzero(np.append(True, keys[order[1:]] != keys[order[:-1]]))
    distinct = places[np.sort(np.minimum.reduceat(order, starts))]
    sample = distinct[:: len(distinct) // _MOST_PLACES + 1]
    stretches = np.array_split(sample, len(sample) // _STRETCH + 1)
    return float(max(np.quantile(each, 0.5, method="lower") for each in stretches))
