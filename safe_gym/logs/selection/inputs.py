"""The inputs that a log's plant really held, and the signals that acted with them."""

import numpy as np

from ...errors import SafeGymError
from ...learning.transitions import observed
from ...learning.transitions.structure import structure
from ...plant.system import System
from ...support.arrays import Array
from .variables import Block, Variables, require_mostly_inside

_MOST_UNLISTED = 0.1
_MOST_FAST = 0.12  # Of the steps. Fewer may be resets that nothing marks.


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


def delayed(system: System, issued: Block, leads_on: Array, is_first: Array) -> Block:
    """What acted at each row. `leads_on` marks the rows that surely step to the next."""
    if not system.delays.any():
        return issued
    continues = np.append(False, leads_on[:-1]) & ~is_first
    both, rows = np.stack([issued.values, issued.error], axis=1), np.arange(len(leads_on))
    acted = observed.issued_before(system, both, continues, is_first, rows, system.delays)
    return Block(acted[:, 0], acted[:, 1], issued.digits)


def read_signals(
    variables: Variables, durations: Array, is_step: Array
) -> tuple[Block, Array, Array]:
    """Each signal over each row's step; the rows with one out of range; those with one too fast."""
    system, (first, last) = variables.system, variables.signals()
    if not system.signal_names:
        return first, np.zeros(len(durations), bool), np.zeros(len(durations), bool)
    late = np.nan_to_num(np.abs(durations - system.dt))[:, None] * system.signal_rates
    error = np.maximum(first.error, system.signal_error)
    require_mostly_inside(
        first.values, system.signal_names, system.signal_box, "signals' ranges", error
    )
    both = np.fmax(error, last.error) + late
    is_outside, is_fast = observed.broken_signals(system, first.values, last.values, both)
    counts = np.count_nonzero(is_fast[is_step], axis=0)
    if counts.max() > max(_MOST_FAST * np.count_nonzero(is_step), 2):
        worst = int(counts.argmax())
        change = np.nanmax(np.abs(last.values - first.values)[is_step, worst])
        raise SafeGymError(
            f"signals.{system.signal_names[worst]} breaks its rate in {counts[worst]:,} of "
            f"{np.count_nonzero(is_step):,} steps: it changes by up to {change / system.dt:.3g} in "
            f"a unit of time, and its rate is {system.signal_rates[worst]:g}. Raise that, or mark "
            "short episodes by a column"
        )
    # An average is planned from the start of a step, and takes nothing from its end.
    error = error if structure(system).averages else both
    values, spread = observed.signals_in_holds(system, first.values, last.values, error)
    is_beyond, is_jump = np.any([is_outside, is_fast], axis=2)
    return Block(values, spread, first.digits), is_beyond, is_jump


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
