"""The inputs that a log's plant really held."""

import numpy as np

from ...errors import SafeGymError
from ...support.arrays import Array
from .variables import Block, Variables, require_mostly_inside

_MOST_UNLISTED = 0.1


def read_inputs(variables: Variables) -> tuple[Block, Array]:
    """The inputs, and the rows with one that the plant cannot take, and so may have clipped."""
    system, held = variables.system, variables.inputs()
    margin = held.error + system.precision[len(system.state_names) :]
    nearest = np.clip(held.values, *system.input_box.T)
    is_beyond = np.abs(held.values - nearest) > margin
    values = np.where(is_beyond, held.values, nearest)
    for axis in np.flatnonzero(system.is_finite):
        listed, logged = np.array(system.input_values[axis]), held.values[:, axis]
        low, high = _candidates(np.sort(listed), logged, margin[:, axis])
        is_beyond[:, axis] = ~(low <= high) & ~np.isnan(logged)
        _require_listed(system.input_names[axis], listed, logged, is_beyond[:, axis])
        # Rounding leaves no doubt where it leaves one listed value.
        held.values[:, axis] = values[:, axis] = np.where(low <= high, (low + high) / 2, logged)
        held.error[:, axis] = np.where(low <= high, (high - low) / 2, 0.0)
    require_mostly_inside(values, system.input_names, system.input_box, "input bounds")
    return held, is_beyond.any(axis=1)


def _candidates(listed: Array, logged: Array, margin: Array) -> tuple[Array, Array]:
    """The least and the greatest listed value that each cell may stand for."""
    padded = np.append(listed, np.nan)
    first = np.searchsorted(listed, logged - margin)
    return padded[first], padded[np.searchsorted(listed, logged + margin, "right") - 1]


def _require_listed(name: str, listed: Array, logged: Array, is_unlisted: Array) -> None:
    are_indices = np.isin(logged[~np.isnan(logged)], range(len(listed))).all()
    if is_unlisted.any() and (are_indices or is_unlisted.mean() > _MOST_UNLISTED):
        advice = (
            "Log the value of each action, not its number" if are_indices else "Check the units"
        )
        raise SafeGymError(
            f"{name} takes the values {listed.tolist()!s:.200}, but {is_unlisted.sum():,} of "
            f"{len(logged):,} rows have another, such as {logged[is_unlisted][0]:g}. {advice}"
        )
