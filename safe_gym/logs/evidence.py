"""A log as `check` reads it: every step that it claims, however unlikely the model finds it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checking import measurements
from ..checking.transitions import Transitions, spread_rows
from ..errors import SafeGymError
from ..learning.from_measurements import Measured
from ..plant.system import System
from ..support import files
from ..support.arrays import Array
from .formats.columns import ColumnMap, Wanted, acting_signals
from .formats.files import read_table
from .formats.table import Column, Table
from .selection import clock
from .selection.inputs import read_inputs
from .selection.measurements import read_measurements
from .selection.steps import are_chained
from .selection.variables import Precision, Variables, stated_precision

_SAMPLE, _STRETCH = 1200, 120
_SCATTERED = 0.7


class Evidence(NamedTuple):
    steps: Transitions | None
    measured: Measured | None
    are_resets_marked: bool = True
    notes: Sequence[str] = ()


def read_evidence(
    path: files.PathLike,
    system: System,
    *,
    precision: Precision = None,
    columns: ColumnMap | None = None,
) -> Evidence:
    table = read_table(path, Wanted(system, columns or {}, every_kind=True), lambda share: None)
    with files.blaming(path):
        variables, measured = Variables(table, system, stated_precision(system, precision)), None
        if variables.has_unknowns:
            found = read_measurements(variables, needs_noise=True)
            measured = measurements.measured(system, found.states, found.values, found.bias)
        if not variables.has_inputs:
            variables.require_inside(whole_turns=False)
            if measured is None:
                raise SafeGymError(f"no row is usable: {found.tally}")
            return Evidence(None, measured)
        try:
            if measured is not None and not variables.has_next:
                _require_series(variables)
            return Evidence(steps_of(variables), measured, are_resets_marked(table))
        except SafeGymError as error:  # Rows of measurements need not follow each other.
            if measured is None:
                raise
            return Evidence(None, measured, notes=[f"No row is tested as a step: {error}"])


def are_resets_marked(table: Table) -> bool:
    return not table.marks.keys().isdisjoint(("episode", "run", "done"))


def _require_series(variables: Variables) -> None:
    states = variables.states.values[:, variables.system.is_measured]
    shuffled = np.random.default_rng(0).permutation(states)
    near, far = (np.nanmedian(np.abs(np.diff(each, axis=0)), axis=0) for each in (states, shuffled))
    if (near >= _SCATTERED * far).all():
        raise SafeGymError("each is as far from the next as from any other")


def steps_of(variables: Variables) -> Transitions:
    """A row for each of the table's. Those that are no step have no end."""
    system, table = variables.system, variables.table
    before, after, ends = variables.states, variables.next_states(), clock.episode_ends(table)
    is_chained = np.arange(len(ends)) < len(ends) - 1
    if variables.has_next:
        is_chained = are_chained(system, before, after)
    lateness = clock.durations(table, system.dt, is_chained, ends) / system.dt - 1
    is_step = (np.abs(lateness) <= clock.MOST_JITTER) & ~(ends & is_chained)
    continues = np.append(False, (is_step & is_chained)[:-1])
    inputs, is_saturated = read_inputs(variables)
    is_step &= ~is_saturated & ~_may_be_held(system, before.values, after.values, is_chained)
    size, hidden = len(system.state_names), ~system.is_measured
    is_idle = np.array([name not in acting_signals(system) for name in system.signal_names], bool)
    signals, next_signals = variables.signals()
    is_read = is_step[:, None] & ~is_idle
    unknowns = variables.unknowns()
    error = np.where(hidden, 0.0, np.fmax(before.error, after.error))
    return Transitions(
        states=np.where(hidden, np.nan, before.values),
        next_states=np.where(hidden | ~is_step[:, None], np.nan, after.values),
        state_error=np.fmax(error, system.precision[:size]),
        actions=np.where(is_saturated[:, None], np.nan, inputs.values),
        action_error=np.fmax(inputs.error, system.precision[size:]),
        signals=np.where(is_idle, np.nan, signals.values),
        next_signals=np.where(is_read, next_signals.values, np.nan),
        signal_error=np.fmax(np.fmax(signals.error, next_signals.error), system.signal_error),
        measurements=np.full(unknowns.values.shape, np.nan),  # A sensor may have held them.
        measurement_error=np.zeros(unknowns.values.shape),
        lateness=np.where(is_step, lateness, 0.0),
        continues=continues,
        episodes=np.cumsum(np.append(False, ends[:-1]) if are_resets_marked(table) else ~continues),
        follows_reset=clock.episode_starts(table),
        numbers=np.arange(1, len(ends) + 1),
    )


def _may_be_held(system: System, before: Array, after: Array, is_chained: Array) -> Array:
    """Steps on which a sensor of no stated error stood still, and those on which it caught up."""
    are_ties = (before == after) & system.is_measured & (system.sensor_errors == 0)
    is_tie = are_ties[:, (np.abs(after - before) > 0).any(axis=0)].any(axis=1)
    return np.asarray(is_tie | np.append(False, (is_tie & is_chained)[:-1]))


def sample_of(variables: Variables) -> Transitions | None:
    """`steps_of` some stretches of the table, which is quick however long that is."""
    table = variables.table
    rows = spread_rows(len(table.is_cut), _SAMPLE, _STRETCH)
    if len(rows) < len(table.is_cut):
        marks = {mark: values[rows] for mark, values in table.marks.items()}
        marks["export"] = marks.get("export", 0) + np.cumsum(np.diff(rows, prepend=0) > 1)
        columns = {
            name: Column(values[rows], None if places is None else places[rows])
            for name, (values, places) in table.variables.items()
        }
        variables = variables.of(
            Table(columns, marks, table.time_unit, table.is_cut[rows], table.header)
        )
    try:
        return steps_of(variables)._replace(numbers=rows + 1)
    except SafeGymError:  # A part of a log may break a rule that the whole keeps.
        return None
