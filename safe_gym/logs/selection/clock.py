"""How long each step of a log lasted, by its time stamps, and where its episodes end."""

import numpy as np

from ...errors import SafeGymError
from ...support.arrays import Array
from ..formats.table import Table

MOST_JITTER = 0.25  # Of dt. A step that is further off is a gap.
_PERIOD_TOLERANCE = 0.02
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "\u03bcs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
_IGNORE = "To read the log without them, map {0} to None in `columns`, or give --log-column {0}="


def _change(values: Array) -> Array:
    return np.append(np.diff(values), np.nan)


def episode_ends(table: Table) -> Array:
    """The rows after which a new episode starts."""
    ends = np.zeros(len(table.is_cut), bool)
    for mark, values in table.marks.items():
        if mark in ("episode", "run", "export"):
            ends |= np.abs(_change(values)) > 0
        elif mark in ("done", "truncated"):
            ends |= np.abs(values) > 0
        elif mark in ("time", "step"):
            ends |= _change(values) < 0
    return ends


def episode_starts(table: Table) -> Array:
    """The rows that surely follow a reset. A log may begin, or resume, long after one."""
    marks = table.marks
    if "step" not in marks or marks.keys().isdisjoint(("episode", "done")):
        return np.zeros(len(table.is_cut), bool)
    own = {key: marks[key] for key in marks.keys() - {"step", "time"}}  # A counter may wrap.
    ends = episode_ends(table._replace(marks=own))
    return np.asarray((marks["step"] == 0) & np.append(True, ends[:-1]))


def durations(table: Table, dt: float, is_chained: Array, ends: Array) -> Array:
    """NaN where a stamp is missing. A row that the next does not continue is taken to last dt."""
    marks, result = table.marks, np.full(len(ends), dt)
    if "step" in marks:
        result = np.where(is_chained, dt * _change(marks["step"]), dt)
    if "dt" in marks:
        stated = _checked(marks["dt"], ~ends, dt, "", "dt")
        result = np.where(result == dt, stated, result)
    if "time" not in marks:
        return result
    if np.isnan(marks["time"]).all():
        raise SafeGymError(f"the time stamps are not numbers or times. {_IGNORE.format('time')}")
    if "next_time" in marks:
        spans = marks["next_time"] - marks["time"]
        return _checked(spans, np.isfinite(spans), dt, table.time_unit, "time")
    spans = _change(marks["time"])
    if np.count_nonzero(is_chained & (spans < 0)) > np.count_nonzero(is_chained) / 2:
        raise SafeGymError("the time stamps run backward. Sort the rows by episode, then by time")
    evidence = is_chained & ~ends
    if np.mean(is_chained) < 0.5 and _is_regular(spans[~ends]):
        evidence = ~ends
    return np.where(is_chained, _checked(spans, evidence, dt, table.time_unit, "time"), result)


def _is_regular(spans: Array) -> bool:
    """Separate trials have stamps at any times, which say nothing of how long each lasted."""
    spans = spans[np.isfinite(spans)]
    usual = np.median(spans) if len(spans) else 0
    return bool(usual and np.mean(np.abs(spans - usual) <= MOST_JITTER * usual) > 0.8)


def _checked(spans: Array, evidence: Array, dt: float, unit: str, mark: str) -> Array:
    """The spans in the plant's unit of time: seconds, or else that of the stamps."""
    sample = spans[evidence & (spans > 0)]
    if not len(sample):
        return spans
    usual = np.quantile(sample, 0.5, method="lower")
    period = sample[np.abs(sample - usual) <= 0.4 * usual].mean()
    factors = (_SECONDS.get(unit.lower(), 1.0), 1.0)
    for factor in factors:
        if abs(period * factor - dt) <= _PERIOD_TOLERANCE * dt:
            return np.asarray(spans * factor)
    raise SafeGymError(
        f"the time stamps are {period * factors[0]:.4g} apart, but the plant has dt = {dt:g}. Log "
        "one row for each hold, or change dt. If the stamps are not in seconds, name their unit, "
        f"as in `t [ms]`. {_IGNORE.format(mark)}"
    )
