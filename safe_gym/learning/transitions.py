"""How a plant's transitions reveal its unknowns and parameters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..errors import SafeGymError
from ..expressions.formula import Formula, evaluate
from ..expressions.interval import Interval
from ..plant.system import System
from ..plant.unknown import SlopeUnknown
from ..support.arrays import Array
from . import narrowing, rows
from .holds import Equations, equations
from .steps import Knowledge, Steps

_WINDOWS = (4, 16, 64)


class Structure(NamedTuple):
    """What can be read off the dynamics before any data."""

    axes: list[int]  # The equations that hold something to learn.
    formulas: list[Formula]
    changes: list[Formula]  # The same, for next - x in discrete time.
    nonlinear: list[int]  # Unknowns, then parameters, whose effect depends on another or itself.
    is_shared: bool  # Whether an unknown shares an equation with another, or with a parameter.
    is_direct: bool  # Whether each transition is simply a measurement of every unknown.
    is_measurable: bool


def _tells_unknowns_apart(system: System, actions: int) -> bool:
    """Whether the unknowns move some state in different ways, over this many actions."""
    n, k, box = len(system.state_names), len(system.unknowns), system.variable_box
    points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (actions, 16, len(box)))
    points[..., : -len(system.input_box)] = points[0, :, : -len(system.input_box)]
    entries = [row.derivative(n + j) for row in system.dynamics for j in range(k)]
    entry = np.concatenate([evaluate(entries, each).reshape(16, n, k) for each in points], axis=1)
    entry = np.nan_to_num(entry, posinf=0, neginf=0) * system.unknown_box[:, 1]
    entry /= np.tile(np.ptp(system.state_box, axis=1), actions)[:, None]
    singular = np.linalg.svd(entry, compute_uv=False)
    return bool(((singular > 1e-9 * singular[:, :1]).sum(axis=1) == k).any())


@lru_cache(maxsize=32)
def structure(system: System) -> Structure:
    n, k = len(system.state_names), len(system.unknowns)
    learned = set(range(n, n + k + len(system.parameter_names)))
    axes = [axis for axis, row in enumerate(system.dynamics) if learned & {*row.variables}]
    formulas = [system.dynamics[axis] for axis in axes]
    terms = [sorted(learned & {*row.variables}) for row in formulas]
    nonlinear = [
        index - n
        for index in sorted(learned)
        if any(learned & {*row.derivative(index).variables} for row in formulas)
    ]
    is_exact = not (
        len(system.uncertain_names) > k
        or system.sensor_errors.any()
        or any(isinstance(unknown, SlopeUnknown) for unknown in system.unknowns)
    )
    return Structure(
        axes,
        formulas,
        [system.dynamics[axis].minus_variable(axis) for axis in axes],
        nonlinear,
        is_shared=any(len(each) > 1 and each[0] < n + k for each in terms),
        is_direct=is_exact and not nonlinear and (not k or _tells_unknowns_apart(system, 1)),
        is_measurable=not (is_exact and k) or _tells_unknowns_apart(system, 2),
    )


def require_measurable(system: System) -> None:
    if not structure(system).is_measurable:
        raise SafeGymError(
            f"transitions cannot measure {', '.join(system.unknown_names)}: each unknown must move "
            'the state in its own way. Supply measurements instead (info["measurement"], or a '
            "column for each unknown in a log)"
        )


def stays_inside(system: System, states: Array, next_states: Array, precision: Array) -> Array:
    """A state on the edge of the box may have been stopped there, which says nothing of d."""
    error = precision[..., : states.shape[1]]
    return np.asarray(
        system.in_box(states - error)
        & system.in_box(states + error)
        & system.in_box(next_states - error)
        & system.in_box(next_states + error)
    )


def _outcome(system: System, start: Interval, end: Interval) -> Interval:
    outcome = end if system.time == "discrete" else (end - start) * (1 / system.dt)
    return outcome[:, structure(system).axes]


def explained(known: Knowledge, steps: Steps) -> tuple[Equations, Interval]:
    """The equations of each step, and their outcomes."""
    system, shape = known.system, structure(known.system)
    start, held, end = steps.boxes(system)
    inside = stays_inside(system, steps.states, steps.next_states, steps.error)
    result = equations(known, shape.formulas, start, held, end)
    result = result._replace(rest=result.rest.undefined_where(~inside[:, None]))
    outcome = _outcome(system, start, end)
    for index in shape.nonlinear:
        if index < len(system.unknowns):
            result = narrowing.narrowed_unknown(result, outcome, index)
    return result, outcome


def noisy_rows(known: Knowledge, steps: Steps) -> rows.Rows:
    """Rows in which only the value depends on the step's own disturbances."""
    system = known.system
    start, held, end = steps.boxes(system)
    foreseen = equations(known, structure(system).formulas, start, held, None)
    return rows.linearised(system, foreseen, _outcome(system, start, end))


def window_rows(known: Knowledge, steps: Steps, single: Equations) -> Iterator[rows.Rows]:
    """Rows for runs of steps, which suffer the sensors' error only at their two ends."""
    system, shape = known.system, structure(known.system)
    start, held, end = steps.boxes(system)
    hold = 1.0 if system.time == "discrete" else system.dt
    if system.time == "discrete":
        single = equations(known, shape.changes, start, held, end)
    moved = ((Interval.of(end.middle) - start.middle) * (1 / hold))[:, shape.axes]
    exact, error = rows.linearised(system, single, moved), steps.error[:, shape.axes] / hold
    for length in _WINDOWS:
        last = np.arange(len(error) - 1, length - 2, -(length // 4))
        windows = last[:, None] + np.arange(1 - length, 1)
        windows = windows[steps.continues[windows[:, 1:]].all(axis=1)]
        if len(windows):
            yield rows.averaged(system, exact, windows, error[windows[:, [0, -1]]].sum(axis=1))


def prior_knowledge(system: System) -> Knowledge:
    return Knowledge(system, (), system.parameter_box)


def measure(
    system: System, states: Array, actions: Array, next_states: Array, precision: Array
) -> rows.Estimates:
    """Each unknown, solved from each step alone. `precision` is as `Steps.error`."""
    error = np.broadcast_to(precision, (len(states), precision.shape[-1]))
    steps = Steps(states, actions, next_states, error, np.zeros(len(states), bool))
    with np.errstate(all="ignore"):
        linear = rows.linearised(system, *explained(prior_knowledge(system), steps))
        return rows.estimates(linear, len(system.unknowns))
