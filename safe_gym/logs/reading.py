"""From a log file to what a shield learns. docs/logs.md gives the rules."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from ..checking import transitions as checking
from ..checking.alarms import explain
from ..checking.shifts import shift_notes
from ..errors import AssumptionError, SafeGymError
from ..learning.transitions.steps import Steps as Transitions
from ..learning.transitions.structure import structure
from ..plant.system import System
from ..shield import Shield
from ..support import files
from ..support.arrays import Array
from .evidence import are_resets_marked, sample_of
from .formats.columns import ColumnMap, Wanted
from .formats.digest import digest
from .formats.files import read_table
from .formats.table import Progress
from .selection import repeats
from .selection.measurements import Measurements, read_measurements, without_old
from .selection.starts import Starts, within_copy
from .selection.steps import Steps, WrongModelError, read_steps
from .selection.tally import Tally
from .selection.variables import Precision, Variables, stated_precision

_logger = logging.getLogger("safe_gym")

_PARSING_SHARE = 0.4
_LEEWAYS = 4.0 ** np.arange(7)


class Log(NamedTuple):
    """One kind of sample, or both. The `rows` of each index the same table."""

    path: str
    measurements: Measurements | None
    steps: Steps | None
    sha256: str | None
    sample: checking.Transitions | None = None  # Of its steps, for the diagnosis of an alarm.

    @property
    def kinds(self) -> list[Measurements | Steps]:
        return [each for each in (self.steps, self.measurements) if each]


def observe_log(
    shield: Shield,
    path: files.PathLike,
    *,
    precision: Precision = None,
    columns: ColumnMap | None = None,
) -> int:
    """Give a shield a log, and certify. Returns how many rows it used, and logs why not the rest.

    shield: the one to teach. A log that is refused leaves it as it was.
    path: a file of measurements, transitions or a time series: text, xlsx, MAT, Parquet or NumPy's.
    precision: the most that each named variable is off, noise apart, in place of what its digits
        show. One number serves for all.
    columns: from the plant's names to the file's, or to the columns' numbers from 1. None ignores
        that column.
    """
    tallies = feed(shield, read_log(path, shield.system, precision=precision, columns=columns))
    for tally in tallies:
        level = logging.WARNING if tally.skipped or tally.notes else logging.INFO
        _logger.log(level, "%s: %s", path, tally)
    return max(tally.used for tally in tallies)


def read_log(
    path: files.PathLike,
    system: System,
    *,
    precision: Precision = None,
    columns: ColumnMap | None = None,
    trust_prior: bool = True,
    with_digest: bool = False,
    progress: Progress = lambda share: None,
) -> Log:
    """Without `trust_prior`, the stated ranges and noises are only a first guess."""
    stated, shape = stated_precision(system, precision), structure(system)
    # Where a step is just one more noisy sample of the unknowns, it may share the measurement's
    # noise, so only the measurement is read.
    every_kind = shape.is_measurable and not shape.is_direct
    wanted = Wanted(system, {} if columns is None else columns, every_kind)
    table = read_table(path, wanted, lambda share: progress(_PARSING_SHARE * share))
    with files.blaming(path):
        variables = Variables(table, system, stated)
        progress((1 + 2 * _PARSING_SHARE) / 3)
        try:
            measurements, steps = _samples(variables, trust_prior)
        except WrongModelError as error:
            marks = are_resets_marked(table)
            explain(error, system, lambda: sample_of(variables), "row", are_resets_marked=marks)
            raise
        _require_some([each.tally for each in (measurements, steps) if each])
        sample = steps and _checked_sample(variables, steps)
    progress((2 + _PARSING_SHARE) / 3)
    options = {"precision": stated, "columns": dict(columns or {})}
    sha256 = digest(table, system, options) if with_digest else None
    progress(1.0)
    return Log(str(path), measurements, steps, sha256, sample)


def _checked_sample(variables: Variables, steps: Steps) -> checking.Transitions | None:
    """Some of the steps that are used. The tally is told if their inputs seem shifted."""
    if (sample := sample_of(variables)) is not None:
        sample = sample.without(~np.isin(sample.numbers - 1, steps.rows))
        steps.tally.notes += shift_notes(variables.system, sample)
    return sample


def _samples(variables: Variables, trust_prior: bool) -> tuple[Measurements | None, Steps | None]:
    if not variables.has_unknowns:
        return None, _steps(variables, trust_prior)
    measurements, steps = read_measurements(variables, needs_noise=trust_prior), None
    try:
        steps = _steps(variables, trust_prior) if variables.has_inputs else None
    except SafeGymError as error:  # Rows of measurements need not follow each other.
        if not measurements.tally.used:
            raise
        measurements.tally.notes.append(f"No row is used as a transition: {error}")
    variables.require_inside(whole_turns=bool(steps and steps.tally.used))
    return measurements, steps


def _steps(variables: Variables, trust_prior: bool) -> Steps:
    """`fit` is run to find the prior, so it widens a prior that the steps refute."""
    *tries, last = _LEEWAYS[:1] if trust_prior else _LEEWAYS
    for leeway in tries:
        with suppress(WrongModelError):
            steps = read_steps(variables, leeway, is_for_fit=True)
            # With resets marked, the few steps that still fail are the very extremes to be found.
            is_marked = not variables.table.marks.keys().isdisjoint(("episode", "run", "done"))
            if is_marked and not structure(variables.system).is_direct:
                return read_steps(variables, leeway * _LEEWAYS[1], is_for_fit=True)
            return steps
    return read_steps(variables, last, is_for_fit=not trust_prior)


def _require_some(tallies: list[Tally]) -> None:
    if not any(tally.used for tally in tallies):
        raise SafeGymError(f"no row is usable: {'. '.join(map(str, tallies))}")


def feed(shield: Shield, log: Log) -> list[Tally]:
    """Teach the shield the rows that it has not had from any log, and certify."""
    # Steps say more once the measurements are in. But disturbances average out only by weights
    # that were chosen before them, and later measurements would set those weights.
    kinds = log.kinds if shield.system.is_zero_mean.any() else log.kinds[::-1]
    is_measured = bool(log.measurements and log.measurements.tally.used)
    with files.blaming(log.path), _explaining(shield.system, log), shield.lock:
        known, tallies, has_old_rows = shield.logged_rows, [], False
        for samples in kinds:
            is_old, is_match = repeats.among(samples.fingerprints, known)
            if isinstance(samples, Steps) and not shield.system.is_measured.all():
                is_old = repeats.in_stretches(is_match)  # Chance matches would break the runs.
            is_new, tally = ~is_old, samples.tally.copy()
            tally.skip(samples.rows[is_old], "that the shield has had from an earlier log")
            if isinstance(samples, Steps):
                _teach_steps(shield, samples, is_new, is_match, tally, is_measured)
            elif is_new.any():
                _teach_measurements(shield, without_old(shield.system, samples, is_new, tally))
            if tally.used or not is_new.all():
                shield.logged_rows = repeats.merged(shield.logged_rows, samples.fingerprints)
            tallies.append(tally)
            has_old_rows |= not is_new.all()
        if not has_old_rows:
            _require_some(tallies)
        shield.certify()
    return tallies


@contextmanager
def _explaining(system: System, log: Log) -> Iterator[None]:
    try:
        yield
    except AssumptionError as alarm:
        explain(alarm, system, lambda: log.sample, "row")
        raise


def _teach_steps(
    shield: Shield, steps: Steps, is_new: Array, is_match: Array, tally: Tally, is_measured: bool
) -> None:
    if is_measured and is_new.any():
        shield.bounds(steps.states[0])  # This brings the bands up to date.
    continues = steps.continues & np.append(False, is_new[:-1])
    parts = steps.states, steps.actions, steps.next_states, steps.precision, continues
    observed = Transitions.observed(shield.system, *(each[is_new] for each in parts))
    observed = observed._replace(
        may_integrate=steps.may_integrate[is_new],
        is_first=steps.is_first[is_new],
        slip=steps.slip[is_new],
    )
    if (starts := steps.starts) is not None:
        is_averaged = starts.is_averaged & ~within_copy(starts, steps.rows[is_match])
        starts = starts._replace(is_averaged=is_averaged)
        observed = _with_lost(shield.system, observed, steps.rows[is_new], starts)
        _note_losses(shield.system, observed, tally)
    usage = shield.take_transitions(observed, is_counted=not is_measured)
    for reason, count in usage.skipped.items():
        tally.count(count, reason)
    if structure(shield.system).formulas and (complaint := usage.complaint()):
        tally.notes.append(complaint)


def _with_lost(system: System, used: Transitions, rows: Array, starts: Starts) -> Transitions:
    """The steps that are `used`, from these `rows`, among all that an average must account for."""
    unseen, precision = np.full(starts.states.shape, np.nan), starts.precision
    every = Transitions.observed(
        system,
        starts.states,
        starts.actions,
        unseen,
        precision,
        False,
        precision,
        starts.is_averaged,
    )
    places, is_given = np.searchsorted(starts.rows, rows), starts.is_averaged.copy()
    every.next_states[places], every.error[places] = used.next_states, used.error
    every.continues[places], is_given[places] = used.continues, True
    every.may_integrate[places], every.is_first[places] = used.may_integrate, used.is_first
    every.slip[places] = used.slip
    return every.take(is_given)


def _note_losses(system: System, steps: Transitions, tally: Tally) -> None:
    """Losses matter once they cost about as much as the noise of all the steps."""
    lost = np.count_nonzero(np.isnan(steps.next_states[:, 0]) & system.in_box(steps.states))
    if tally.used and lost**2 > np.count_nonzero(steps.is_averaged):
        tally.notes.append(
            f"Averages are wider, since they allow the worst for {lost:,} steps that were skipped "
            "for how they ended, or have no end. Log `next_` columns to keep the last step of each "
            "episode; state a precision of 0 if a state can truly stand still; and give steps that "
            "truly repeat to `observe_transitions`"
        )


def _teach_measurements(shield: Shield, samples: Measurements) -> None:
    bias = np.where(np.isnan(samples.values), np.inf, samples.bias)
    states, values = (
        np.array(samples.states[:, shield.system.is_measured], order="C"),
        np.nan_to_num(samples.values),
    )
    shield.take_measurements(states, np.ascontiguousarray(values), None, bias)
