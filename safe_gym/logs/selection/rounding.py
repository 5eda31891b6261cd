"""A bound on how far rounding has moved each cell. docs/logs.md gives the reasons."""

import math
from typing import Literal

import numpy as np
import scipy

from ...support.arrays import Array
from ...support.jit import compiled
from ..formats.table import Column

Role = Literal["state", "input", "measurement"]

_TENS = 10.0 ** np.arange(-300, 301)
_ANY_PLACE = 999  # Zero is a multiple of every power of ten.
# Zeros are padding if so many values in a row end in them, or one measurement ends in so many,
# or any value does: a float that is written out in full.
_PADDED_CELLS, _PADDED_ZEROS, _ZEROS_OF_A_DUMP = 8, 3, 7
_MOST_SETTINGS = 8
_NEIGHBOURS = 257


def storage_error(column: Column) -> Array:
    """The error of the float that held each value: float32, wherever it may have been one."""
    places = np.full(len(column.values), -300, "f4") if column.places is None else column.places
    step = 2 * float(np.finfo(column.values.dtype).eps)
    return _storage_errors(column.values.astype(np.float64, copy=False), places, step, _TENS)


@compiled
def _storage_errors(values: Array, places: Array, least_share: float, tens: Array) -> Array:
    errors = least_share * np.abs(values)
    for row, size in enumerate(np.abs(values)):
        if size < 1e38:
            written, step = tens[int(min(max(places[row], -300), 300)) + 300] / 2, size * 2.0**-23
            if abs(size - float(np.float32(size))) <= written + 1e-15 * size and written < 8 * step:
                errors[row] = max(errors[row], 1.5 * step)
    return errors


def digits_error(column: Column, storage: Array, role: Role) -> Array:
    """Half a unit in the last place that each cell shows to be real."""
    error, filled = np.full(len(storage), np.nan), np.flatnonzero(~np.isnan(column.values))
    if not len(filled):
        return error
    values, is_noisy = column.values[filled].astype(np.float64), role == "measurement"
    # A value that stays is one piece of evidence, however many rows it fills.
    is_new = np.append(True, values[1:] != values[:-1])
    run, news = np.cumsum(is_new) - 1, values[is_new]
    sizes = np.abs(news)
    needed = _needed_places(sizes, storage[filled[is_new]], _TENS)
    alone = np.minimum(needed, 0)[run]
    places = alone if column.places is None else column.places[filled]
    places = np.where(places == -1, np.maximum(alone, -1), places)  # Python writes 1 as 1.0.
    is_switched = not is_noisy and column.places is not None and not _has_many_levels(news)
    is_padded = alone >= places + (_PADDED_ZEROS if is_noisy else _ZEROS_OF_A_DUMP)
    if is_switched and role == "input":
        is_padded &= alone < 0
    places = np.where(is_padded, alone, places)
    if not is_switched:
        places = np.maximum(places, _shared_places(needed)[run])
    if is_noisy:
        places = np.maximum(places, _places_of_largest(sizes, places[is_new])[run])
    error[filled] = _half_unit(places)
    return error


def sensor_step_error(values: Array, error: Array) -> Array:
    """`error`, plus half the step of a converter or an encoder if the values lie on its levels."""
    filled = values[~np.isnan(values)]
    gaps = np.diff(np.sort(filled))
    gaps = gaps[gaps > 0]
    if len(gaps) == np.count_nonzero(np.diff(filled)):  # No value ever comes back.
        return error
    multiples = gaps / gaps.min()
    if np.mean(np.abs(multiples - np.round(multiples)) < 0.1) < 0.75:
        return error
    return np.where(gaps.min() > 3 * error, gaps.min() / 2 + 2 * error, error)


def _half_unit(places: Array) -> Array:
    return np.asarray((_TENS / 2).take(places.astype(np.intp) + 300, mode="clip"))


@compiled
def _needed_places(sizes: Array, slack: Array, tens: Array) -> Array:
    """The coarsest place at which each number could have been rounded."""
    places = np.full(len(sizes), _ANY_PLACE, np.float32)
    for row in range(len(sizes)):
        size = sizes[row]
        if 1e-280 < size < 1e280:
            top = math.floor(math.log10(size)) + 1
            for place in range(top, top - 18, -1):
                places[row], unit = place, tens[place + 300]
                if abs(size - np.rint(size / unit) * unit) <= slack[row]:
                    break
    return places


def _has_many_levels(values: Array) -> bool:
    """A variable that is switched among a few settings is round by design."""
    return any(len(set(part.tolist())) > _MOST_SETTINGS for part in (values[:1000], values))


def _shared_places(needed: Array) -> Array:
    """Zeros that end many values in a row were added after rounding, as in 0.400000."""
    shared = scipy.ndimage.grey_opening(needed, size=_PADDED_CELLS)
    return np.where(shared == _ANY_PLACE, 0, shared)


def _places_of_largest(sizes: Array, places: Array) -> Array:
    """With so many significant digits, a small value is finer than a large one beside it.

    Its weight would then depend on its own noise, so each takes the place of the largest nearby.
    """
    leading = np.floor(np.log10(np.maximum(sizes, 1e-300)))
    most_digits = scipy.ndimage.maximum_filter1d(np.maximum(leading - places, 0), _NEIGHBOURS)
    return np.asarray(scipy.ndimage.maximum_filter1d(leading, _NEIGHBOURS) - most_digits)
