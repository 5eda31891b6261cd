"""Notices noise that has been seen before, from the samples themselves, whatever replayed it.

A stream that repeats itself is rested: its next samples are left out. That verdict rests on
earlier samples alone, so a false one costs data and never biases a band.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..plant.system import System
from ..support.arrays import Array
from ..support.files import shaped
from ..support.jit import compiled_inner

WARNING = (
    "the noise of these samples repeats that of earlier ones, as when a seed was used twice, so "
    "the shield leaves them out. Seed only the first reset"
)

# The streams of a wrapper, and which of them each sample comes from.
Origin = tuple[Array, Array]

WINDOW = 64
_PAUSE, _FIRST_LONG_REST = 8, 128
_HARMLESS_COPIES = 4
_KEY_BITS, _MOST_MISMATCHES = 20, 3
# Fresh noise turns round 42 times in a window, give or take 3, and has an energy of 2 at most.
# A guess's error seldom does, and it may repeat with no harm.
_MOST_ENERGY = 4.0
_FEWEST_TURNS, _MOST_TURNS = 30, 54

_STREAM = np.dtype(
    [
        ("value", np.uint64),  # The bits of the last value.
        ("before", np.uint64),  # Those of the one that it replaced.
        ("residual", np.float64),
        ("energy", np.float64),  # The recent mean square of the change of residual.
        ("rises", np.uint64),  # One bit for each of the last samples: whether its residual rose.
        *((name, np.int64) for name in ("age", "held", "pause", "rest", "long_rest", "ties")),
    ]
)
_ONE = np.uint64(1)


def new_streams(count: int, system: System) -> Array:
    """For each copy of the plant, a stream for each unknown and one for the disturbances."""
    streams = np.zeros((count, len(system.unknowns) + 1), _STREAM)
    streams["value"] = streams["before"] = np.array(np.nan).view(np.uint64)
    return streams


def doubt(origin: Origin | None, column: int) -> Any:
    """A factor on the noise of many new streams, until a window can show that they differ."""
    if origin is None or len(origin[0]) <= _HARMLESS_COPIES:
        return 1.0
    is_new = origin[0]["age"][origin[1], column] < WINDOW + _PAUSE
    return np.where(is_new, np.sqrt(len(origin[0]) / _HARMLESS_COPIES), 1.0)


def is_replaying(streams: Array) -> bool:
    return bool(np.any(streams["pause"] + streams["rest"] + streams["held"] // WINDOW))


@compiled_inner
def _mixed(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))


@compiled_inner
def _ones(bits: Any) -> int:
    """LLVM turns this loop into one instruction."""
    count = 0
    while bits:
        bits &= bits - _ONE
        count += 1
    return count


@compiled_inner
def _slot(table: Array, key: Any) -> Any:
    return _mixed(_mixed(key)) & np.uint64(len(table) - 1)


@compiled_inner
def _recalls(table: Array, key: Any, entry: Any, mismatches: int) -> bool:
    """Whether the table has nearly this entry. A slot keeps its first entry and its latest."""
    slot = _slot(table, key)
    first, latest = table[slot, 0], table[slot, 1]
    table[slot, 1 if first else 0] = entry
    return min(_ones(first ^ entry), _ones(latest ^ entry)) <= mismatches


@compiled_inner
def _follow(
    windows: Array, salt: Any, streams: Array, sources: Array, residuals: Array, kept: Array
) -> int:
    """Rest each stream whose residuals rise and fall as some did before. Count the new rests."""
    rests = 0
    for row in range(len(residuals)):
        if np.isnan(residuals[row]):
            continue
        stream = streams[sources[row]]
        if stream["rest"]:
            stream["rest"] -= 1
            kept[row] = False
        rises = (stream["rises"] << _ONE) | np.uint64(residuals[row] > stream["residual"])
        change = min((residuals[row] - stream["residual"]) ** 2, 4 * _MOST_ENERGY)
        stream["energy"] += (change - stream["energy"]) * (2 / WINDOW)
        stream["rises"], stream["residual"] = rises, residuals[row]
        stream["age"] += 1
        is_noise = _FEWEST_TURNS <= _ones(rises ^ (rises >> _ONE)) <= _MOST_TURNS
        if stream["age"] < WINDOW or stream["energy"] > _MOST_ENERGY or not is_noise:
            continue
        key = (rises >> np.uint64(WINDOW - _KEY_BITS)) + salt
        if _recalls(windows, key, rises ^ salt, _MOST_MISMATCHES):
            if not stream["rest"]:  # A window gets through each time, so the rests must grow.
                stream["long_rest"] = max(2 * stream["long_rest"], _FIRST_LONG_REST)
                rests += 1
            stream["rest"] = stream["long_rest"]
    return rests


@compiled_inner
def _find_repeats(
    table: Array,
    streams: Array,
    sources: Array,
    samples: Array,
    is_exact: Array,
    may_tie: bool,
    arrivals: Array,
    residuals: Array,
    kept: Array,
) -> None:
    """Leave out a value that is held as the state moves, and what follows an exact repeat."""
    everyone = arrivals[0]
    for row in range(len(samples)):
        stream, value = streams[sources[row]], samples[row, -1]
        if stream["pause"]:
            stream["pause"] -= 1
            kept[row] = False
        if not is_exact[row]:
            continue
        mark = _ONE
        for column in range(samples.shape[1]):
            mark = _mixed(mark + samples[row, column])
        if value == stream["before"] and not stream["held"]:
            everyone["ties"] = 1  # It came back after one sample, which no held sensor does.
        if value == stream["value"] and not (may_tie or everyone["ties"]):
            stream["held"] += 1
            slot = _slot(table, mark)
            if mark == table[slot, 0] or mark == table[slot, 1]:
                # At one state the next sample can go in its place, and so each run counts once.
                stream["pause"] = max(stream["pause"], 1)
            else:
                kept[row], residuals[row] = False, np.nan
            continue
        stream["before"], stream["value"], stream["held"] = stream["value"], value, 0
        if _recalls(table, mark, mark, 0):
            stream["pause"] = _PAUSE


class Screen:
    """All that a shield remembers of past noise, in tables of a fixed size."""

    def __init__(self, system: System, stored: Mapping[str, Array]) -> None:
        self._arrays = {
            "replay_windows": np.zeros((2**15, 2), np.uint64),
            "replay_samples": np.zeros((2**15, 2), np.uint64),
            "replay_arrivals": new_streams(1, system).view(np.uint64),
        }
        for name in self._arrays.keys() & stored.keys():
            self._arrays[name] = shaped(stored[name], self._arrays[name].shape, np.uint64)

    def to_arrays(self) -> dict[str, Array]:
        return self._arrays

    def fresh(
        self,
        column: int,
        samples: Array,
        residuals: Array,
        is_exact: Array,
        origin: Origin | None,
        may_tie: bool = False,
    ) -> Array:
        """Which samples to learn from. A wrapper, which gives an `origin`, does its own warning.

        samples: rows of a state and then a value.
        residuals: each value less a guess that was made before it, in units of its noise.
        is_exact: False for a rounded sample, which may equal another by chance.
        origin: the streams, and each sample's own. All are also followed in order of arrival.
        may_tie: whether the noise may take few values. Leaving out its ties would shift its mean.
        """
        windows, table, arrivals = self._arrays.values()
        everyone = arrivals.view(_STREAM), np.zeros(len(samples), np.intp)
        streams, sources = origin or everyone
        own, kept, residuals = streams[:, column], np.ones(len(samples), bool), residuals.copy()
        bits = np.ascontiguousarray(samples).view(np.uint64)
        shared = everyone[0][:, column]
        _find_repeats(table, own, sources, bits, is_exact, may_tie, shared, residuals, kept)
        rests = 0
        for salt, (streams, sources) in enumerate([everyone, origin] if origin else [everyone]):
            key = np.uint64(_mixed(np.uint64(2 * column + salt + 1)))
            rests += _follow(windows, key, streams[:, column], sources, residuals, kept)
        if rests and origin is None:
            warnings.warn(WARNING, stacklevel=1)
        return kept


def warm_up(system: System) -> None:
    """Compile the kernels, on a screen that is thrown away."""
    samples, origin = np.zeros((2, 2)), (new_streams(2, system), np.arange(2))
    for copies in (1, 2):  # One stream of many lies in memory as a whole array does not.
        own = origin[0][:copies], origin[1] % copies
        Screen(system, {}).fresh(0, samples, np.full(2, np.nan), np.zeros(2, bool), own)
