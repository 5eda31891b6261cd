"""The check on every sample. It is compiled, because it runs at every step."""

import numpy as np

from ..errors import SafeGymError
from ..plant.system import System
from ..support.arrays import Array, require_finite
from ..support.jit import compiled_inner

_LARGEST_MEASUREMENT = 1e100


def readable_box(system: System) -> Array:
    """Where a state of the box may be read."""
    rounding = 2 * system.precision[: len(system.state_box)]
    reach = np.where(system.turns, 1e6 * system.turns, system.sensor_errors + rounding)
    return np.asarray(system.state_box + np.outer(reach, [-1, 1]))


@compiled_inner
def _first_bad_row(box: Array, states: Array, values: Array) -> int:
    for row in range(len(states)):
        for axis in range(len(box)):
            if not box[axis, 0] <= states[row, axis] <= box[axis, 1]:  # NaN fails this too.
                return row
        for column in range(values.shape[1]):
            if not abs(values[row, column]) <= _LARGEST_MEASUREMENT:
                return row
    return -1


def require_samples(box: Array, states: Array, values: Array) -> None:
    row = _first_bad_row(box, states, values)
    if row < 0:
        return
    require_finite(states, "states")
    require_finite(values, "measurements")
    if (abs(values[row]) > _LARGEST_MEASUREMENT).any():
        raise SafeGymError(f"measurements: row {row} is above {_LARGEST_MEASUREMENT:g} in size")
    raise SafeGymError(
        f"states: row {row}, {states[row].tolist()}, is outside the state box, where nothing is "
        "assumed of the unknowns. Leave such rows out"
    )
