"""From what a user gives `observe` or `observe_transitions` to arrays of the right shape."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SafeGymError
from ..plant.system import System
from ..support.arrays import Array, as_rows, finite_rows, require_finite, require_same_length
from .transitions.steps import Steps


def measured(
    system: System, states: ArrayLike, measurements: ArrayLike, bias: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """New arrays, with a row of each for every sample."""
    rows, _ = as_rows(states, system.state_names, "states")
    values, _ = as_rows(measurements, system.unknown_names, "measurements")
    require_same_length(rows, values, "measurements")
    for unknown in system.unknowns:
        if unknown.noise is None:
            raise SafeGymError(f"unknowns.{unknown.name}.noise: give it, to use measurements")
    errors = np.zeros(values.shape)
    if bias is not None:
        errors += _sizes(bias, system.unknown_names, len(rows), "bias")
    return rows, values, errors


def stepped(
    system: System,
    states: ArrayLike,
    actions: ArrayLike,
    next_states: ArrayLike,
    precision: ArrayLike | None,
    continues: ArrayLike,
) -> Steps:
    before, _ = finite_rows(states, system.state_names, "states")
    held, _ = finite_rows(actions, system.input_names, "actions")
    after, _ = finite_rows(next_states, system.state_names, "next_states")
    require_same_length(before, held, "actions")
    require_same_length(before, after, "next_states")
    error = system.precision
    if precision is not None:
        names = system.state_names + system.input_names
        error = np.maximum(error, _sizes(precision, names, len(before), "precision"))
    if np.shape(continues) not in ((), (len(before),)):
        raise SafeGymError(f"continues: give one flag for each step, got {np.shape(continues)}")
    return Steps.observed(system, before, held, after, error, continues)


def _sizes(values: ArrayLike, names: tuple[str, ...], samples: int, what: str) -> Array:
    """One row for each sample, or else the largest of the rows given."""
    sizes = np.abs(as_rows(values, names, what)[0])
    require_finite(np.minimum(sizes, 1.0) if what == "bias" else sizes, what)
    return np.asarray(sizes if len(sizes) == samples else sizes.max(axis=0, initial=0.0))
