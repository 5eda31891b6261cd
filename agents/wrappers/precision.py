"""Refuses readings that rounding may put further from the truth than a certificate allows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from safe_gym import SafeGymError, Shield
from safe_gym.support.arrays import Array

from .readings import by_entry, gaps, tolerance

_MOST_NUDGES = 64  # For each array. An image has no state in its last digits.


def _refuse(shield: Shield, what: str, too_coarse: Array) -> None:
    if too_coarse.any():
        name = shield.system.observation_names[too_coarse.argmax()]
        if name in shield.system.signal_names:
            raise SafeGymError(f"{what} are too coarse for signals.{name}. Use float64")
        raise SafeGymError(
            f"{what} are too coarse for the cells of states.{name}. Use float64, shift the "
            "state so that it is near 0, or lower `cells`"
        )


def require_fine_type(shield: Shield, dtype: Any, what: str, columns: Any = True) -> None:
    """Of numbers that hold the states, or those of them that `columns` marks."""
    if dtype is not None and dtype.kind == "f":
        sizes = np.abs(shield.system.observation_box).max(axis=1)
        rounding = float(np.finfo(dtype).eps) / 2 * sizes
        _refuse(shield, f"{dtype} {what}", (rounding > tolerance(shield)) & columns)


def require_fine_state(shield: Shield, state: Any, what: str) -> None:
    """Of one state as it was given, whose entries may each have a type of their own."""
    columns = np.arange(len(shield.system.observation_names))
    is_mixed = isinstance(state, list | tuple) and len(state) == len(columns)
    for column, part in enumerate(state if is_mixed else [state]):
        if (dtype := np.asarray(part).dtype).itemsize < 8:
            require_fine_type(shield, dtype, what, columns == column if is_mixed else True)


def _arrays(
    observation: Any, rebuild: Callable[[Any], Any] = lambda whole: whole
) -> Iterator[tuple[Array, Callable[[Array], Any]]]:
    """Each array of an observation, with a function that gives the observation with it replaced."""
    if isinstance(observation, np.ndarray):
        yield observation, rebuild
    elif isinstance(observation, Mapping | tuple):
        for key in observation if isinstance(observation, Mapping) else range(len(observation)):
            yield from _arrays(observation[key], partial(_replaced, rebuild, observation, key))


def _replaced(rebuild: Callable[[Any], Any], whole: Any, key: Any, part: Any) -> Any:
    if isinstance(whole, Mapping):
        return rebuild({**whole, key: part})
    return rebuild((*whole[:key], part, *whole[key + 1 :]))


def require_fine_source(
    shield: Shield, state_map: Callable[[Any], Any], observation: Any, state: Array
) -> None:
    """A map may take a small state out of a large number, whose rounding it then inherits.

    So each entry that is large enough for that is nudged to its neighbours. The smaller of the two
    effects counts, since a map may jump.
    """
    system, allowed = shield.system, tolerance(shield)
    for array, rebuild in _arrays(observation):
        if array.dtype.kind != "f" or array.dtype.itemsize >= 8:
            continue
        rounding = np.zeros(len(state))
        coarse = np.flatnonzero(np.abs(np.spacing(array)) / 2 > allowed.min())
        for index in coarse[:_MOST_NUDGES]:
            effects = []
            for end in array.dtype.type([-np.inf, np.inf]):
                nudged = array.copy()
                nudged.flat[index] = np.nextafter(array.flat[index], end)
                moved = np.array(state_map(rebuild(nudged)), float).reshape(1, -1)
                effects.append(np.abs(gaps(system, moved, state))[0])
            rounding += np.minimum(*effects) / 2
        what = f"{array.dtype} observations, as the state map uses them,"
        _refuse(shield, what, rounding > allowed + by_entry(system, system.sensor_errors))
