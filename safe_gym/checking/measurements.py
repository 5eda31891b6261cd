"""Measurements of the unknowns against their bounds and noise, by the shield's own monitor."""

import numpy as np

from ..errors import AssumptionError
from ..learning.belief import Belief
from ..learning.from_measurements import Measured
from ..plant.system import System
from ..sets.construction import Construction
from ..support.arrays import Array
from .model import Model
from .readings import is_inside
from .transitions import Transitions

_FALSE_ALARMS = 1e-6


def measured(system: System, states: Array, values: Array, bias: Array) -> Measured | None:
    """None if there is nothing to test. A value that is NaN was not measured."""
    is_placed = [
        system.is_measured[list(each.axes)].all() and each.noise is not None
        for each in system.unknowns
    ]
    bias = np.where(np.isfinite(values) & np.array(is_placed, bool), bias, np.inf)
    rows = np.isfinite(bias).any(axis=1)
    states = np.where(system.is_measured, states[rows], system.state_box.mean(axis=1))
    arrays = (
        np.ascontiguousarray(each) for each in (states, np.nan_to_num(values[rows]), bias[rows])
    )
    return Measured._make([*arrays, None]) if rows.any() else None


def among(system: System, steps: Transitions) -> Measured | None:
    inside = is_inside(Model.of(system), steps.states, steps.state_error + system.sensor_errors)
    parts = steps.states, steps.measurements, steps.measurement_error
    return measured(system, *(each[inside] for each in parts))


def refutation(system: System, samples: Measured) -> str:
    """The monitor's alarm, or "" if it raises none."""
    belief = Belief(system, _FALSE_ALARMS, Construction())
    try:
        with belief.lock:
            belief.add(samples)
            belief.bands()
    except AssumptionError as alarm:
        return f"{alarm}.".replace("The data are kept; ", "")
    return ""
