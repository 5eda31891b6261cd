"""From what a user gives `observe` or `observe_transitions` to arrays of the right shape."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SafeGymError
from ..plant.system import System
from ..support.arrays import Array, as_rows, finite_rows, require_finite, require_same_length
from .from_measurements import hidden_arguments
from .transitions.observed import Observed, float32_rounding
from .transitions.structure import structure


def measured(
    system: System, states: ArrayLike, measurements: ArrayLike, bias: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """New arrays, with a row of each for every sample."""
    rows, _ = as_rows(states, system.observation_names, "states")
    values, _ = as_rows(measurements, system.unknown_names, "measurements")
    require_same_length(rows, values, "measurements")
    for unknown in system.unknowns:
        if unknown.noise is None:
            raise SafeGymError(f"unknowns.{unknown.name}.noise: give it, to use measurements")
    for unknown in system.unknowns:
        if hidden := hidden_arguments(system, unknown):
            message = (
                f"measurements of {unknown.name} cannot be placed, as it depends on {hidden[0]}, "
                "which is not measured. It is learned from transitions"
            )
            if all(hidden_arguments(system, each) for each in system.unknowns):
                raise SafeGymError(message)
            warnings.warn(message, stacklevel=3)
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
    continues: ArrayLike | None,
    episode_starts: ArrayLike,
    was_moving: bool,
) -> Observed:
    """`was_moving` is whether the reading changed in the last step before these."""
    before, _ = finite_rows(states, system.observation_names, "states")
    held, _ = finite_rows(actions, system.input_names, "actions")
    after, _ = finite_rows(next_states, system.observation_names, "next_states")
    require_same_length(before, held, "actions")
    require_same_length(before, after, "next_states")
    error = float32_rounding(system)
    if precision is not None:
        names = system.observation_names + system.input_names
        error = np.maximum(error, _sizes(precision, names, len(before), "precision"))
    if continues is None and (system.delays.any() or structure(system).needs_runs):
        # Copies at rest, and episodes that begin there, all share a reading but not a past.
        continues = np.append(was_moving, (before != after).any(axis=1))[:-1]
    follows = _flags(True if continues is None else continues, len(before), "continues")
    is_first = _flags(episode_starts, len(before), "episode_starts")
    if len(before) > 1 and not np.ndim(episode_starts) and is_first[0]:
        raise SafeGymError(
            "episode_starts: True would make each of these steps the first of an episode. Give "
            "one flag for each step"
        )
    return Observed(before, held, after, error, follows, is_first)


def _flags(values: ArrayLike, steps: int, what: str) -> Array:
    if np.shape(values) not in ((), (steps,)):
        raise SafeGymError(f"{what}: give one flag for each step, got {np.shape(values)}")
    return np.full(steps, values, bool)


def _sizes(values: ArrayLike, names: tuple[str, ...], samples: int, what: str) -> Array:
    """One row for each sample, or else the largest of the rows given."""
    sizes = np.abs(as_rows(values, names, what)[0])
    require_finite(np.minimum(sizes, 1.0) if what == "bias" else sizes, what)
    return np.asarray(sizes if len(sizes) == samples else sizes.max(axis=0, initial=0.0))
