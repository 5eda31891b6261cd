"""What is known of each variable at each step, before the model is asked."""

from typing import NamedTuple

import numpy as np

from ..expressions.interval import Interval
from ..plant.stiffness import stiffness
from ..support.arrays import Array
from .model import Model
from .transitions import Transitions

NOISE_ALLOWED = 6.5  # Deviations of a measurement: one in 10^9 is further off.
_ANY_TURN = 1e3  # Turns. A hidden angle's box says nothing of how far it has come.
_BULGE = 1.25  # A path may leave the box between its ends.


class Readings(NamedTuple):
    """A hidden state reads as the middle of its range, and an unknown as 0 unless measured."""

    centre: Array  # Of each variable, at the start of the step.
    radius: Array
    end: Array  # Of each state, and then each unknown.
    end_error: Array
    drift: Array  # How far each unknown can move during the step,
    shift: Array  # and from its start to its end.
    is_usable: Array  # Whether nothing is missing, and both ends are surely inside the box.


def readings(model: Model, steps: Transitions, constants: Array) -> Readings:
    """`constants` has a row for each step."""
    system, roles, hidden = model.system, model.system.roles, ~model.system.is_measured
    centre, radius = np.zeros((2, steps.size, model.duration_axis + 2))
    error = steps.state_error + model.sensor_errors
    is_usable = is_inside(model, steps.states, error) & is_inside(model, steps.next_states, error)
    end = np.where(hidden, system.state_box.mean(axis=1), steps.next_states)
    spans = np.where(
        system.turns > 0, _ANY_TURN * system.turns, np.ptp(system.state_box, axis=1) / 2
    )
    error, is_start = np.where(hidden, spans, error), hidden & steps.follows_reset[:, None]
    start_error = np.ptp(system.start_box, axis=1) / 2 + system.reading_error
    centre[:, roles.states] = np.where(hidden, end, steps.states)
    centre[:, roles.states] = np.where(
        is_start, system.start_box.mean(axis=1), centre[:, roles.states]
    )
    radius[:, roles.states] = np.where(is_start, start_error, error)

    bounds, slopes, jumps = model.unknown_limits
    noise = np.array([np.inf if each.noise is None else each.noise for each in system.unknowns])
    blur = NOISE_ALLOWED * noise + steps.measurement_error + _rounding(bounds)
    is_measured = np.isfinite(steps.measurements) & (blur < bounds)
    centre[:, roles.unknowns] = np.where(is_measured, steps.measurements, 0.0)
    radius[:, roles.unknowns] = np.where(is_measured, blur, bounds)

    centre[:, model.constant_axes] = constants
    centre[:, roles.disturbances] = model.disturbance_box.mean(axis=1)
    radius[:, roles.disturbances] = np.ptp(model.disturbance_box, axis=1) / 2
    centre[:, roles.inputs], radius[:, roles.inputs] = steps.actions, steps.action_error
    centre[:, roles.signals], radius[:, roles.signals] = _signals(model, steps)
    # Either the stamps or the holds may be uneven.
    late = steps.lateness / 2 if system.time == "continuous" else 0.0
    centre[:, model.duration_axis] = model.duration * (1 + late)
    radius[:, model.duration_axis] = model.duration * np.abs(late)
    is_usable &= np.isfinite(centre + radius).all(axis=1)

    moved = np.abs(system.difference(end, centre[:, roles.states]))
    shift = np.minimum((moved + error + radius[:, roles.states]) @ slopes.T + jumps, 2 * bounds)
    drift = np.zeros(shift.shape)
    if system.unknowns and system.time == "continuous":
        drift = _excursions(model, centre, radius, moved + error) @ slopes.T + jumps
        # An unknown that may go anywhere is just a disturbance, and its start says nothing.
        is_loose = ~(drift < bounds)
        centre[:, roles.unknowns] *= ~is_loose
        radius[:, roles.unknowns] = np.where(is_loose, _rounding(bounds), radius[:, roles.unknowns])
        drift = np.where(is_loose, bounds, drift)
        shift = np.where(is_loose | np.roll(is_loose, -1, axis=0), 2 * bounds, shift)
    end = np.hstack([end, centre[:, roles.unknowns]])
    return Readings(centre, radius, end, error, drift, shift, is_usable)


def is_inside(model: Model, states: Array, error: Array) -> Array:
    """Nothing is assumed outside the box, and at its wall a simulator may have clipped."""
    is_clear = (states - error > model.walls[:, 0]) & (states + error < model.walls[:, 1])
    return np.asarray(is_clear[:, model.system.is_measured].all(axis=1))


def _rounding(sizes: Array) -> Array:
    return np.asarray(2.0**-21 * sizes)


def _signals(model: Model, steps: Transitions) -> tuple[Array, Array]:
    """Between two readings, a signal is within half a step's change of their mean."""
    system, start, end = model.system, steps.signals, steps.next_signals
    change = system.signal_rates * system.dt * (system.time == "continuous")
    is_seen = np.isfinite(end) & (change > 0)
    centre = np.where(is_seen, (start + end) / 2, start)
    radius = np.where(is_seen, np.maximum(change, np.abs(end - start)) / 2, change)
    used = {index for row in system.dynamics for index in row.variables}
    matters = np.array([index in used for index in system.roles.signals], bool)
    return np.where(matters, centre, 0.0), np.where(matters, radius + steps.signal_error, 0.0)


def _excursions(model: Model, centre: Array, radius: Array, moved: Array) -> Array:
    """How far each state may get from its start during a step, by its greatest speed."""
    system, size = model.system, moved.shape[1]
    widths = np.ptp(system.state_box, axis=1)
    if stiffness(system) > 1:
        return np.broadcast_to(widths, moved.shape)
    radius, bounds = radius.copy(), model.unknown_limits[0]
    radius[:, system.roles.unknowns] = bounds + np.abs(centre[:, system.roles.unknowns])
    radius[:, :size] += _BULGE * moved
    box = np.vstack([model.walls, [(-np.inf, np.inf)] * (centre.shape[1] - size)]).T
    low, high = (centre - radius).clip(*box), (centre + radius).clip(*box)
    rates = model.bounded_changes([Interval(*ends) for ends in zip(low.T, high.T, strict=True)])
    speeds = np.column_stack([np.broadcast_to(each.magnitude, len(centre)) for each in rates])
    return np.asarray(np.fmin(_BULGE * speeds, widths))
