"""Tables of a plant file, estimated from a log. Nothing here is a proof."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...learning.transitions import regressors
from ...learning.transitions.steps import Steps as Transitions
from ...learning.transitions.structure import structure
from ...plant.system import System
from ...plant.unknown import AnyUnknown, Unknown
from ...support.arrays import Array
from ...support.threads import one_blas_thread
from ..reading import Log
from ..selection.steps import Steps
from . import lags, prediction, ranges
from .along_runs import fit_runs
from .hyperparameters import fit_unknown, spread, stand_in
from .least_squares import among_uncertain, fit_steps

_FEWEST_ROWS, _MOST_ROWS, _MOST_CANDIDATES, _MOST_STEPS = 10, 400, 200_000, 50_000
_STEPS_TO_PROBE = 1000


class Suggestion(NamedTuple):
    title: tuple[str, ...]
    entries: dict[str, object]
    notes: list[str]


def suggest(system: System, log: Log) -> list[Suggestion]:
    """The system's parameters, disturbances and unknowns, with numbers that suit the log."""
    # Threads slow matrices as small as these.
    with one_blas_thread(), np.errstate(all="ignore"):
        samples = _measurements(system, log)
        is_measured = [len(values) >= _FEWEST_ROWS for _, values in samples]
        tables = _from_steps(system, log.steps, samples)
        return tables + [
            _unknown(system, unknown, *each, has_noise)
            for unknown, each, has_noise in zip(system.unknowns, samples, is_measured, strict=True)
        ]


def _columns(states: Array, values: Array) -> list[tuple[Array, Array]]:
    return [(states[np.isfinite(each)], each[np.isfinite(each)]) for each in values.T]


def _thinned(steps: Steps, most: int) -> Steps:
    return _taken(steps, slice(None, None, len(steps.rows) // most + 1))


def _taken(steps: Steps, rows: Array | slice) -> Steps:
    parts = ("rows", "states", "actions", "next_states", "precision", "may_integrate")
    return steps._replace(**{name: getattr(steps, name)[rows] for name in parts})


def _is_direct(system: System, steps: Steps | None) -> bool:
    """Whether each step measures the unknowns by one equation."""
    is_long = steps is not None and steps.may_integrate.any()
    return bool(system.unknowns) and structure(system).is_direct and not is_long


def _measurements(system: System, log: Log) -> list[tuple[Array, Array]]:
    """The states and the values, for each unknown."""
    if log.measurements:
        rows = slice(None, None, len(log.measurements.rows) // _MOST_CANDIDATES + 1)
        return _columns(log.measurements.states[rows], log.measurements.values[rows])
    if log.steps and _is_direct(system, log.steps):
        steps = _thinned(log.steps, _MOST_CANDIDATES)
        arrays = steps.states, steps.actions, steps.next_states, steps.precision
        return _columns(*regressors.measure(system, *arrays)[:2])
    return [(np.empty((0, len(system.state_box))), np.empty(0))] * len(system.unknowns)


def _from_steps(
    system: System, steps: Steps | None, samples: list[tuple[Array, Array]]
) -> list[Suggestion]:
    """The ranges. It also fills in `samples` for each unknown that was not measured."""
    if _is_direct(system, steps):
        return []
    if steps is None or len(steps.rows) < _FEWEST_ROWS:
        names = ", ".join(system.parameter_names + system.disturbance_names)
        if not system.unknowns:
            found = len(steps.rows) if steps else 0
            raise SafeGymError(f"a fit needs {_FEWEST_ROWS} transitions; found {found}")
        return [Suggestion((), {}, [f"Only transitions can show {names}."])] if names else []
    if structure(system).needs_runs:
        return _from_runs(system, steps)
    is_known = ~Transitions.apart(
        steps.states, steps.actions, steps.next_states, steps.precision
    ).has_unknown_input(system)
    if np.count_nonzero(is_known) < _FEWEST_ROWS:
        raise SafeGymError(
            f"a fit needs {_FEWEST_ROWS} transitions whose input is known; with this `delay`, runs "
            f"as short as these have {np.count_nonzero(is_known)}"
        )
    steps = _taken(steps, is_known)
    if np.count_nonzero(steps.may_integrate) >= _FEWEST_ROWS:  # The others may hide resets.
        steps = _taken(steps, steps.may_integrate)
    few = _thinned(steps, _STEPS_TO_PROBE)
    stiff_rows = prediction.stiff_rows(system, few.states, few.actions)
    fitted = _thinned(steps, stiff_rows or _MOST_STEPS)
    fit = fit_steps(system, fitted, samples, stiff_rows > 0)
    for index, (_, values) in enumerate(samples):
        if len(values) < _FEWEST_ROWS:
            (samples[index],) = _columns(fit.points, ranges.unknown_values(fit, index)[:, None])
    best = np.tile(fit.values[0, among_uncertain(system, system.roles.parameters)], (2, 1)).T
    tables = [
        Suggestion(("parameters",), *ranges.parameter_ranges(system, best, fit.errors)),
        Suggestion(("disturbances",), *ranges.disturbance_ranges(system, fit)),
    ]
    if any(ranges.is_unexplained(table.notes) for table in tables):
        tables[0].notes.extend(lags.notes(system, fitted, fit))
    return _worth_printing(system, tables)


def _from_runs(system: System, steps: Steps) -> list[Suggestion]:
    """The ranges, for a plant with hidden states or per-episode parameters."""
    fit = fit_runs(system, steps)
    found, notes = ranges.parameter_ranges(system, fit.parameters, fit.errors)
    if names := ", ".join(system.disturbance_names):
        notes.append(f"The range of {names} is taken as stated, as no single step shows it.")
    notes += [
        f"{ranges.UNEXPLAINED}: a step ends with {system.state_names[axis]} off by up to "
        f"{fit.misses[axis]:.2g}. Add a disturbance or a sensor error, or correct [dynamics]."
        for axis in np.flatnonzero(fit.misses)
    ]
    return _worth_printing(system, [Suggestion(("parameters",), found, notes)])


def _worth_printing(system: System, tables: list[Suggestion]) -> list[Suggestion]:
    tables = [table for table in tables if table.entries or table.notes]
    if not (tables or system.unknowns):
        raise SafeGymError("this plant has nothing to fit, and its dynamics explain the log")
    return tables


def _unknown(
    system: System, stated: AnyUnknown, states: Array, values: Array, has_noise: bool
) -> Suggestion:
    """Without `has_noise`, the values' scatter is not that of a measurement."""
    if len(values) < _FEWEST_ROWS and structure(system).needs_runs:
        note = f"No single step shows {stated.name}, and it is not measured, so it is as stated."
        return Suggestion(("unknowns", stated.name), stated.to_table(system.state_names), [note])
    if len(values) < _FEWEST_ROWS:
        raise SafeGymError(
            f"a fit needs {_FEWEST_ROWS} rows that measure {stated.name} inside the state box; "
            f"found {len(values)}"
        )
    rows, axes = spread(states / np.ptp(system.state_box, axis=1), _MOST_ROWS), list(stated.axes)
    start = stated if isinstance(stated, Unknown) else stand_in(system, stated)
    smooth, sloped = fit_unknown(start, states[rows][:, axes], values[rows], system.state_box[axes])
    found: AnyUnknown = sloped if has_noise else replace(sloped, noise=stated.noise)
    notes = []
    if isinstance(stated, Unknown):
        found = smooth if has_noise else replace(smooth, noise=stated.noise)
        notes = [f"Or, with no kernel: bound = {sloped.bound}, slope = {list(sloped.slope)}"]
    return Suggestion(("unknowns", stated.name), found.to_table(system.state_names), notes)
