"""From observations and the actions that were issued, to the states and all that acted on them.

docs/learning.md has the rules, under "What acted in a step".
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...plant.system import System
from ...support.arrays import Array
from ...support.files import shaped
from .steps import Steps
from .structure import structure


class Run:
    """What the next step of one copy of the plant needs to know of those before it."""

    def __init__(self, system: System, stored: Mapping[str, Array] = {}) -> None:
        self.forget(system)
        self.reading = np.full(len(system.observation_names), np.inf)  # Where the last step ended.
        self.issued = np.tile(_anything(system), (system.delays.max(), 1, 1))  # The latest last.
        if stored:
            for name in ("reading", "issued", "box"):
                setattr(self, name, shaped(stored[name], getattr(self, name).shape, np.float64))
            self.waiting = Steps.stored(system, stored)

    def forget(self, system: System) -> None:
        self.waiting = Steps.stored(system, {})  # The last steps, too few for a window.
        # It holds the states where those began, and then the parameters.
        self.box = np.concatenate([system.state_box, system.parameter_box])

    def to_arrays(self) -> dict[str, Array]:
        parts = {"reading": self.reading, "issued": self.issued, "box": self.box}
        return parts | self.waiting.to_arrays()


class Observed(NamedTuple):
    """Steps as they were seen. Those of each copy of the plant stand together, in order."""

    observations: Array
    actions: Array  # As they were issued.
    next_observations: Array  # NaN if the step was taken but its outcome is lost.
    rounding: Array  # Of the observation, then of the action; for all steps, or a row for each.
    continues: Array  # Whether each follows its copy's last step, if the readings agree.
    is_first: Array  # Whether each surely begins an episode.
    is_averaged: Any = True
    # Each copy's run, and its number of steps here. With none, they are the shield's own run.
    runs: Sequence[tuple[Run, int]] = ()


def float32_rounding(system: System) -> Array:
    """As `Observed.rounding`."""
    states, inputs = np.split(system.precision, [len(system.state_names)])
    return np.concatenate([states[system.is_measured], system.signal_error, inputs])


def _anything(system: System) -> Array:
    """A row of values and one of errors, for inputs that are not known."""
    half = np.ptp(system.input_box, axis=1) / 2 + system.precision[len(system.state_names) :]
    return np.stack([system.input_box.mean(axis=1), half])


def issued_before(
    system: System, issued: Array, continues: Array, is_first: Array, rows: Array, ago: Array
) -> Array:
    """What each input was given `ago` steps before these rows, with its error: (..., 2, inputs).

    `issued` is shaped likewise. Before a run it is `start` if an episode began, or else anything.
    """
    places = np.arange(len(issued))
    heads = np.maximum.accumulate(np.where(continues, 0, places))[rows, None]
    start = np.stack([system.input_starts, system.precision[len(system.state_names) :]])
    before = np.where(is_first[heads][..., None], start, _anything(system))
    sources = (rows[:, None] - ago)[:, None]
    own = np.take_along_axis(issued, np.broadcast_to(sources.clip(0), before.shape), axis=0)
    return np.where(sources >= heads[..., None], own, before)


def _applied(system: System, run: Run, issued: Array, continues: Array, is_first: Array) -> Array:
    """What acted in each of one copy's steps. It leaves the actions still in flight in `run`."""
    depth, count = len(run.issued), len(issued)
    if not depth:
        return issued
    flags = np.append(np.ones(depth, bool), continues), np.append(np.zeros(depth, bool), is_first)
    every, rows = np.concatenate([run.issued, issued]), np.arange(depth, depth + count)
    ago = np.arange(depth)[::-1, None]
    run.issued = issued_before(system, every, *flags, np.full(depth, rows[-1]), ago)
    return issued_before(system, every, *flags, rows, system.delays)


def signals_in_holds(
    system: System, first: Array, last: Array, error: Array
) -> tuple[Array, Array]:
    """Values and errors that cover each signal for a whole step, from its readings at both ends.

    An average must be planned before the step's end is known, so it gets no help from `last`.
    """
    middle, change = first, system.signal_rates * system.dt * (system.time == "continuous")
    if system.time == "continuous" and not structure(system).averages:
        is_seen = ~np.isnan(last)
        middle, change = np.where(is_seen, (first + last) / 2, first), change / (1 + is_seen)
    low, high = (
        np.clip(middle + side * (change + error), *system.signal_box.T) for side in (-1, 1)
    )
    return (low + high) / 2, (high - low) / 2


def broken_signals(system: System, first: Array, last: Array, error: Array) -> tuple[Array, Array]:
    """For each step and signal: whether it left its range, and whether it broke its rate."""
    low, high = system.signal_box.T
    is_outside = (np.fmin(first, last) + error < low) | (np.fmax(first, last) - error > high)
    return is_outside, np.abs(last - first) > system.signal_rates * system.dt + 2 * error


def signal_refutation(system: System, observed: Observed) -> str:
    """What some signal did that it was stated not to, or "" if there is none."""
    if not system.signal_names:
        return ""
    place = np.s_[..., np.count_nonzero(system.is_measured) : len(system.observation_names)]
    first, last = observed.observations[place], observed.next_observations[place]
    is_outside, is_fast = broken_signals(system, first, last, observed.rounding[place])
    for row, index in np.argwhere(is_outside | is_fast)[:1]:
        limit = f"its rate allows {system.signal_rates[index] * system.dt:g}"
        if is_outside[row, index]:
            limit = f"its range is {system.signal_box[index].tolist()}"
        return (
            "the transitions contradict the assumptions, so the guarantee does not hold: "
            f"signals.{system.signal_names[index]} went from {first[row, index]:g} to "
            f"{last[row, index]:g} in one step, but {limit}. Widen that, unless a reset was taken "
            "for a step"
        )
    return ""


def with_hidden(system: System, measured: Array, filler: Array) -> Array:
    """Rows for all the states, from those for the measured ones. The others take `filler`."""
    result = np.array(np.broadcast_to(filler, (*measured.shape[:-1], len(system.state_names))))
    result[..., system.is_measured] = measured
    return result


def as_steps(system: System, observed: Observed, own: Run) -> Steps:
    """It moves the runs on. A hidden state is anywhere in its range."""
    first, last, count = observed.observations, observed.next_observations, len(observed.actions)
    sensed, width = np.count_nonzero(system.is_measured), first.shape[1]
    rounding = np.broadcast_to(observed.rounding, (count, observed.rounding.shape[-1]))
    of_states, of_signals, of_inputs = np.split(rounding, [sensed, width], axis=1)
    acted, continues = np.stack([observed.actions, of_inputs], axis=1), observed.continues.copy()
    continues &= ~observed.is_first
    end = 0
    for run, length in observed.runs or [(own, count)]:
        rows, end = slice(end, end + length), end + length
        continues[rows] &= (first[rows] == np.vstack([run.reading, last[rows][:-1]])).all(axis=1)
        acted[rows] = _applied(system, run, acted[rows], continues[rows], observed.is_first[rows])
        run.reading = last[end - 1].copy()
        if not continues[rows.start]:
            run.forget(system)
        continues[rows.start] &= run is own  # Or else the row above may be another copy's.
    signals, spread = signals_in_holds(system, first[:, sensed:], last[:, sensed:], of_signals)
    middle, half = system.state_box.mean(axis=1), np.ptp(system.state_box, axis=1) / 2
    return Steps.observed(
        system,
        with_hidden(system, first[:, :sensed], middle),
        np.hstack([acted[:, 0], signals]),
        with_hidden(system, last[:, :sensed], middle),
        np.hstack([with_hidden(system, of_states, half), acted[:, 1], spread]),
        continues,
        is_averaged=observed.is_averaged,
    )._replace(is_first=observed.is_first)
