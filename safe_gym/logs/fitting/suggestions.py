"""Tables of a plant file, estimated from a log. Nothing here is a proof."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...learning.transitions import regressors
from ...learning.transitions.structure import structure
from ...plant.system import System
from ...plant.unknown import AnyUnknown, Unknown
from ...support.arrays import Array
from ...support.threads import one_blas_thread
from ..reading import Log
from ..selection.steps import Steps
from . import prediction, ranges
from .hyperparameters import fit_unknown, spread, stand_in
from .least_squares import fit_steps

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
    if np.count_nonzero(steps.may_integrate) >= _FEWEST_ROWS:  # The others may hide resets.
        steps = _taken(steps, steps.may_integrate)
    few = _thinned(steps, _STEPS_TO_PROBE)
    stiff_rows = prediction.stiff_rows(system, few.states, few.actions)
    fit = fit_steps(system, _thinned(steps, stiff_rows or _MOST_STEPS), samples, stiff_rows > 0)
    for index, (_, values) in enumerate(samples):
        if len(values) < _FEWEST_ROWS:
            (samples[index],) = _columns(fit.points, ranges.unknown_values(fit, index)[:, None])
    tables = [
        Suggestion(("parameters",), *ranges.parameter_ranges(system, fit)),
        Suggestion(("disturbances",), *ranges.disturbance_ranges(system, fit)),
    ]
    tables = [table for table in tables if table.entries or table.notes]
    if not (tables or system.unknowns):
        raise SafeGymError("this plant has nothing to fit, and its dynamics explain the log")
    return tables


def _unknown(
    system: System, stated: AnyUnknown, states: Array, values: Array, has_noise: bool
) -> Suggestion:
    """Without `has_noise`, the values' scatter is not that of a measurement."""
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
