"""From steps to strips: singly, and in windows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from . import bisection, strips
from .causes import Cause
from .equations import Equations, equations
from .review import Review, review
from .steps import Knowledge, Steps, may_be_clipped
from .structure import structure

_ROUNDINGS_IN_PRECISION = 4
_WINDOWS = (4, 16, 64)


def stays_inside(system: System, states: Array, next_states: Array, precision: Array) -> Array:
    """A state on the edge of the box may have been stopped there, which says nothing of d."""
    error = precision[..., : states.shape[1]]
    return np.asarray(
        system.in_box(states - error)
        & system.in_box(states + error)
        & system.in_box(next_states - error)
        & system.in_box(next_states + error)
    )


def has_far_input(system: System, held: Interval) -> Array:
    low, high = system.input_box.T
    is_far = ((held[:, : len(low)] - (low + high) / 2).magnitude > high - low).any(axis=1)
    return np.asarray(is_far | may_be_clipped(system, held))


def outcome_of(system: System, start: Interval, end: Interval) -> Interval:
    outcome = end if system.time == "discrete" else (end - start) * (1 / system.dt)
    return outcome[:, structure(system).axes]


def explained(known: Knowledge, steps: Steps) -> tuple[Equations, Interval]:
    """The equations of each step, and their outcomes."""
    system, shape = known.system, structure(known.system)
    start, held, end = steps.boxes(system)
    inside = stays_inside(system, steps.states, steps.next_states, steps.error)
    result = equations(known, shape.formulas, start, held, end)
    is_far = has_far_input(system, held)
    causes = np.select([~inside, is_far], [Cause.WALL, Cause.INPUT], result.causes)
    result = result._replace(rest=result.rest.undefined_where(~inside[:, None]), causes=causes)
    outcome = outcome_of(system, start, end)
    for index in shape.nonlinear:
        if index < len(system.unknowns):
            result = bisection.narrowed_unknown(result, outcome, index)
    return result, outcome


def window_strips(known: Knowledge, steps: Steps, single: Equations) -> Iterator[strips.Strips]:
    """Strips for runs of steps, which suffer the sensors' error only at their two ends."""
    system, shape = known.system, structure(known.system)
    start, held, end = steps.boxes(system)
    hold = 1.0 if system.time == "discrete" else system.dt
    if system.time == "discrete":
        single = equations(known, shape.changes, start, held, end)
    moved = ((Interval.of(end.middle) - start.middle) * (1 / hold))[:, shape.axes]
    exact, error = strips.linearised(system, single, moved), steps.error[:, shape.axes] / hold
    jumps = system.model_error[shape.axes]
    # A simulator may keep its state in float32. That rounding stays in it, and does not cancel.
    # Nor does the model's error.
    kept = (system.precision[shape.axes] / _ROUNDINGS_IN_PRECISION + jumps) / hold
    for length in _WINDOWS:
        last = np.arange(len(error) - 1, length - 2, -(length // 4))
        windows = last[:, None] + np.arange(1 - length, 1)
        windows = windows[steps.continues[windows[:, 1:]].all(axis=1)]
        if len(windows):
            ends = error[windows[:, [0, -1]]].sum(axis=1)
            yield strips.averaged(system, exact, windows, ends + length * kept)


def prior_knowledge(system: System) -> Knowledge:
    return Knowledge(system, (), system.parameter_box)


def under_prior(system: System, steps: Steps) -> tuple[strips.Strips, Review]:
    """What each step says alone."""
    equations, outcome = explained(prior_knowledge(system), steps)
    linear = strips.linearised(system, equations, outcome)
    return linear, review(system, equations, outcome, linear)


def measure(
    system: System, states: Array, actions: Array, next_states: Array, precision: Array
) -> strips.Estimates:
    """Each unknown, solved from each step alone. `precision` is as `Steps.error`."""
    with np.errstate(all="ignore"):
        steps = Steps.apart(states, actions, next_states, precision)
        linear = strips.linearised(system, *explained(prior_knowledge(system), steps))
        return strips.estimates(linear, len(system.unknowns))
