"""The rows of a log that measure the unknowns, with each reading counted once."""

from typing import NamedTuple

import numpy as np

from ...learning.from_measurements import hidden_arguments
from ...plant.system import System
from ...support.arrays import Array
from . import repeats, thinning
from .tally import Tally
from .variables import Variables

_HELD = "with a held or repeated sensor value"
_SURELY_HELD = 0.2  # The share of rows that tie.
_LARGEST_NOISE = 6.0  # Times `noise`. A reading is further off with a chance of 3e-8.


class Measurements(NamedTuple):
    rows: Array  # Where each stands in the table.
    states: Array
    values: Array  # NaN where an unknown has no reading of its own in the row.
    bias: Array
    fingerprints: Array
    tally: Tally


def read_measurements(variables: Variables, needs_noise: bool) -> Measurements:
    """With `needs_noise`, readings of an unknown that states no `noise` are left out."""
    system, states, readings = variables.system, variables.states, variables.unknowns()
    tally = Tally("measurements", len(states.values))
    for unknown, values in zip(system.unknowns, readings.values.T, strict=True):
        if needs_noise and unknown.noise is None and unknown.name in variables.table.variables:
            values[:] = np.nan
            tally.notes.append(f"Give unknowns.{unknown.name}.noise, to use its measurements")
        elif (hidden := hidden_arguments(system, unknown)) and not np.isnan(values).all():
            values[:] = np.nan
            tally.notes.append(
                f"Measurements of {unknown.name} cannot be placed, as {hidden[0]} is not measured"
            )
    if tally.notes:
        tally.skip(_has_none(~np.isnan(readings.values)), "with no reading of a stated noise")
    tally.skip(variables.table.is_cut, "cut short")
    tally.skip(states.is_empty | np.isnan(readings.values).all(axis=1), "with an empty cell")
    variables.skip_outside(tally, states)
    is_held = np.column_stack(list(map(_is_held, readings.values.T, readings.digits.T)))
    is_fresh = ~is_held & ~np.isnan(readings.values)
    is_read = ~np.isnan(readings.values) & tally.kept[:, None]
    counts = list(map(_run_lengths, is_fresh.T, is_read.T))
    tally.skip(_has_none(is_fresh), _HELD)

    rows = np.flatnonzero(tally.kept)
    noise = np.array([unknown.noise or 0.0 for unknown in system.unknowns])
    seen_box = system.unknown_box + np.outer(noise, [-_LARGEST_NOISE, _LARGEST_NOISE])
    prints = repeats.fingerprints(states.at(rows), system.state_box, readings.at(rows), seen_box)
    (is_copy, _), firsts = repeats.within(prints)
    tally.skip(rows[is_copy], "that repeat an earlier row")
    is_fresh &= tally.kept[:, None]
    for index, (fresh, count) in enumerate(zip(is_fresh.T, counts, strict=True)):
        _count_once(count, rows[is_copy], rows[firsts[is_copy]])
        own = np.flatnonzero(fresh)
        originals = own[
            repeats.recurring_values(readings.values[own, index], readings.error[own, index])
        ]
        fresh[own] = is_first = originals == own
        _count_once(count, own[~is_first], originals[~is_first])
    tally.skip(_has_none(is_fresh), _HELD)
    is_fresh = _at_slowest_pace(is_fresh)
    tally.skip(_has_none(is_fresh), "where one unknown has a held value or an empty cell")

    prints, rows = prints[tally.kept[rows]], np.flatnonzero(tally.kept)
    bias = readings.error[rows]
    bias += _tie_margin(bias, noise) * is_held.any(axis=0)
    bias += _thinning_margin(system, states.values, readings.values, counts, is_fresh, bias, tally)
    bias += states.error[rows] @ system.prior_slopes.T
    variables.note_coarse(tally, states, system.state_names, system.state_box)
    variables.note_coarse(tally, readings, system.unknown_names, system.unknown_box)
    values = np.where(is_fresh[rows], readings.values[rows], np.nan)
    return Measurements(rows, states.values[rows], values, bias, prints, tally)


def without_old(system: System, samples: Measurements, is_new: Array, tally: Tally) -> Measurements:
    """The samples that no earlier log gave. `tally` is told if that choice spoils their mean."""
    if is_new.all():
        return samples
    is_read, bias = ~np.isnan(samples.values), samples.bias[is_new]
    arrays = samples.states, samples.values, list(is_read.T), is_read & is_new[:, None]
    bias = bias + _thinning_margin(system, *arrays, bias, tally)
    rows, states, values, _, prints, _ = samples
    return Measurements(rows[is_new], states[is_new], values[is_new], bias, prints[is_new], tally)


def _run_lengths(is_fresh: Array, is_read: Array) -> Array:
    """For each fresh reading that is read, how many rows have it."""
    if not np.any(is_read & ~is_fresh):
        return is_read.astype(np.intp)
    first = np.maximum.accumulate(np.arange(len(is_fresh)) * is_fresh)
    return np.asarray(np.bincount(first[is_read], minlength=len(is_fresh)) * is_read)


def _count_once(counts: Array, copies: Array, originals: Array) -> None:
    moved, counts[copies] = counts[copies], 0
    np.add.at(counts, originals, moved)


def _thinning_margin(
    system: System,
    states: Array,
    values: Array,
    counts: list[Array],
    is_kept: Array,
    bias: Array,
    tally: Tally,
) -> Array:
    """For each unknown whose kept readings do not average out, all that their noise can be."""
    margin = np.zeros(len(system.unknowns))
    for index, unknown in enumerate(system.unknowns):
        column, kept = values[:, index], is_kept[:, index]
        if not (unknown.noise and kept.any()) or np.array_equal(counts[index], kept):
            continue
        places, allowed = states[:, unknown.axes] * unknown.max_slope, np.nanmedian(bias[:, index])
        count = counts[index] * ~np.isnan(column)
        if thinning.moves_mean(places, column, count, kept, float(allowed)):
            margin[index] = _LARGEST_NOISE * unknown.noise
            tally.notes.append(
                f"The noise of {unknown.name} is not averaged: it takes so few values that fresh "
                "readings look held or repeated. If each is fresh, give them to `observe`"
            )
    return margin


def _has_none(is_fresh: Array) -> Array:
    return np.asarray(~is_fresh.any(axis=1))


def _is_held(values: Array, digits: Array) -> Array:
    """Only the first row of a run has the state at which the sensor was read."""
    is_held, filled = np.zeros(len(values), bool), np.flatnonzero(~np.isnan(values))
    change = np.abs(np.diff(values[filled]))
    is_held[filled[1:]] = change == 0
    if np.count_nonzero(is_held) > _SURELY_HELD * len(filled):  # Its digits may vary in a run.
        is_held[filled[1:]] = change <= np.maximum(digits[filled[1:]], digits[filled[:-1]])
    return is_held


def _tie_margin(error: Array, noise: Array) -> Array:
    """A fresh reading that ties is dropped too, which pushes the mean of the rest away from it."""
    return np.asarray(np.minimum(error, _LARGEST_NOISE * noise))


def _at_slowest_pace(is_fresh: Array) -> Array:
    """For each reading of the slowest sensor, the next of every other.

    A sample holds all the unknowns, and each blank in it widens that unknown's band a little.
    """
    readings = [np.flatnonzero(column) for column in is_fresh.T]
    slowest = min((rows for rows in readings if len(rows)), key=len, default=np.empty(0, int))
    paced = np.zeros_like(is_fresh)
    for column, rows in zip(paced.T, readings, strict=True):
        if len(rows):
            column[rows[np.searchsorted(rows, slowest).clip(max=len(rows) - 1)]] = True
    return paced
