"""Every step that a log began, whatever became of it. Averages must account for each.

A filter that reads a step's outcome leaves that step *lost*, at a price. A step is passed over
for free only by the rules here, which read nothing later than its start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array

_MATCHES_OF_A_COPY = 4


class Starts(NamedTuple):
    rows: Array  # Where each stands in the table.
    states: Array
    actions: Array
    precision: Array  # As that of a step, but nothing of the step's end is in it.
    is_averaged: Array
    # The rows that were compared with those above them, and whether each matched one.
    compared: Array
    is_match: Array


def ends_on_time(is_last: Array) -> Array:
    """The rows at which an episode is as long as the one before it, as under a time limit."""
    last = np.flatnonzero(is_last)
    due = last + np.diff(last, prepend=-1)
    is_due = np.zeros(len(is_last), bool)
    is_due[due[due <= np.append(last[1:], len(is_last) - 1)]] = True
    return is_due


def within_copy(starts: Starts, old_rows: Array) -> Array:
    """The starts that follow several matches in a row, with this log or with an earlier one."""
    is_match = starts.is_match | np.isin(starts.compared, old_rows)
    places = np.arange(len(is_match))
    run = places - np.maximum.accumulate(np.where(is_match, -1, places))
    above = np.searchsorted(starts.compared, starts.rows)
    return np.asarray(np.append(0, run)[above] >= _MATCHES_OF_A_COPY)
