"""Transitions as they were observed, and all that is known when they arrive."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...expressions.formula import Formula
from ...expressions.interval import Interval, stack
from ...expressions.program import Evaluator, Program
from ...plant.system import System
from ...support.arrays import Array
from ...support.files import shaped
from ..gp.band import Band

_STORED = ("states", "actions", "next_states", "error", "slip", "continues", "is_first")
_UNSET = np.empty(0)  # Older pickles lack the last fields.


class Steps(NamedTuple):
    """Every state has a column. One that is hidden is within its error of its range's middle."""

    states: Array
    actions: Array  # The inputs that acted, and then the signals.
    next_states: Array  # NaN if the step was taken but its outcome is lost.
    error: Array  # A bound for each state, at both ends, and then for each of `actions`.
    continues: Array  # Whether the true state is the one at which the row above ended.
    # These two must not depend on the step's outcome.
    start_error: Array = _UNSET  # As `error`, for the start alone.
    is_averaged: Array = _UNSET
    may_integrate: Array = _UNSET  # Not a log's step that was never tested for a hidden reset.
    is_first: Array = _UNSET  # Whether it surely begins an episode.
    slip: Array = _UNSET  # How far each state may move between dt and the step's true end.

    @staticmethod
    def observed(
        system: System,
        states: Array,
        actions: Array,
        next_states: Array,
        rounding: Array,
        continues: Any,
        start_rounding: Array | None = None,
        is_averaged: Any = True,
    ) -> Steps:
        """Those from `rounding` on hold for all steps, or have a row for each."""
        sensors = np.zeros((len(states), 1)) + np.pad(system.sensor_errors, (0, actions.shape[1]))
        error = sensors + rounding
        start_error = error if start_rounding is None else sensors + start_rounding
        flags = continues, is_averaged, True, False
        follows, counts, may, no = (np.full(len(states), each, bool) for each in flags)
        parts = error, follows, start_error, counts, may, no, np.zeros(states.shape)
        return Steps(states, actions, next_states, *parts)

    @staticmethod
    def apart(states: Array, actions: Array, next_states: Array, error: Array) -> Steps:
        """Steps that are each taken alone. `error` holds for all, or has a row for each."""
        error, no = (
            np.broadcast_to(error, (len(states), error.shape[-1])),
            np.zeros(len(states), bool),
        )
        return Steps(
            states, actions, next_states, error, no, error, no, no, no, np.zeros(states.shape)
        )

    @staticmethod
    def stored(system: System, arrays: Mapping[str, Array]) -> Steps:
        """From a saved shield's arrays; with none, no steps. They were averaged already."""
        count, n = len(arrays.get("states", ())), len(system.state_box)
        m = len(system.input_box) + len(system.signal_box)
        blank = [np.zeros((count, size)) for size in (n, m, n, n + m, n)]
        blank += list(np.zeros((2, count), bool))
        *parts, slip, continues, is_first = (
            shaped(arrays.get(key, like), like.shape, like.dtype.type)
            for key, like in zip(_STORED, blank, strict=True)
        )
        return Steps.apart(*parts)._replace(continues=continues, is_first=is_first, slip=slip)

    def to_arrays(self) -> dict[str, Array]:
        parts = self.states, self.actions, self.next_states, self.error, self.slip
        named = zip(_STORED, (*parts, self.continues, self.is_first), strict=True)
        return {key: part for key, part in named if part is not _UNSET}

    def without_lost(self) -> Steps:
        is_lost = np.isnan(self.next_states).any(axis=1)
        if not np.any(is_lost):
            return self
        continues = self.continues & ~np.append(False, is_lost)[:-1]
        return self._replace(continues=continues).take(~is_lost)

    def take(self, rows: Any) -> Steps:
        return Steps(*(part[rows] for part in self))

    def then(self, later: Steps) -> Steps:
        """Both in one. A step continues another only if it starts at the very same reading."""
        both = Steps(*map(np.concatenate, zip(self, later, strict=True)))
        both.continues[1:] &= (both.states[1:] == both.next_states[:-1]).all(axis=1)
        return both

    def boxes(self, system: System) -> tuple[Interval, Interval, Interval]:
        """The true start, the inputs and signals all along, and where the equations lead.

        An angle ends the short way round from its start.
        """
        error, input_error = np.split(self.error, [self.states.shape[1]], axis=1)
        start = system.wrapped(self.states)
        unwrapped = start + system.difference(self.next_states, start)
        end = np.where(system.turns > 0, unwrapped, self.next_states)
        return (
            Interval.of(start).widened(error),
            Interval.of(self.actions).widened(input_error),
            Interval.of(end).widened(error + system.model_error),
        )

    def has_unknown_input(self, system: System) -> Array:
        """Whether what acted in each was issued before anything that was seen."""
        error = self.error[:, len(system.state_box) :][:, : len(system.input_box)]
        is_open = (system.delays > 0) & (2 * error >= np.ptp(system.input_box, axis=1))
        return np.asarray(is_open.any(axis=1))


class Knowledge(NamedTuple):
    system: System
    bands: Sequence[Band]  # With none, the unknowns have their prior ranges.
    parameters: Array
    spokes: Array | None = None  # As `Parameters.spokes`.

    def at(self, points: Array) -> Interval:
        """The unknowns at each point, then the parameters, as (N, k + p)."""
        points = self.system.wrapped(points)
        values = [Interval(*ends) for ends in self.system.unknown_box]
        for index, band in enumerate(self.bands):
            values[index] = values[index].meet(band.at(points)[:, 0])
        return stack([*values, *(Interval(*ends) for ends in self.parameters)], (len(points),))

    def over(self, box: Interval) -> list[Interval]:
        """Every uncertain argument of a formula, for states in each row's box."""
        system, values = self.system, columns(self.at(box.middle))
        change = box.width / 2 @ system.prior_slopes.T
        for index, unknown in enumerate(system.unknowns):
            nearby = values[index].widened(change[:, index] + unknown.tolerance)
            values[index] = Interval(*system.unknown_box[index]).meet(nearby)
        return [*values, *(Interval(*ends) for ends in system.disturbance_box)]


def columns(block: Interval) -> list[Interval]:
    return [block[..., index] for index in range(block.low.shape[-1])]


@lru_cache(maxsize=256)
def _together(formulas: tuple[Formula, ...]) -> Evaluator:
    return Program([formula.collected.node for formula in formulas]).on_intervals()


def bounds(formulas: Sequence[Formula], arguments: Sequence[Any]) -> list[Interval]:
    """`Formula.over` for each, with the parts that they share bounded once."""
    with np.errstate(all="ignore"):
        return _together(tuple(formulas))([Interval.of(side) for side in arguments])


def dynamics_over(system: System, arguments: Sequence[Any]) -> list[Interval]:
    """A robot's accelerations are left undefined, since only the integrator can bound them."""
    solved = len(system.inverse_dynamics)
    explicit = system.dynamics[: len(system.dynamics) - solved]
    return bounds(explicit, arguments) + [Interval.of(np.nan)] * solved


def enclose(formulas: Sequence[Formula], arguments: Sequence[Any], count: int) -> Interval:
    """The formulas as columns, for `count` rows of arguments."""
    return stack(bounds(formulas, arguments), (count,))


def partials(
    formulas: Sequence[Formula], variables: range, arguments: Sequence[Any], count: int
) -> Interval:
    """Each formula's derivatives in these variables, as (count, formulas, variables)."""
    low, high = np.zeros((2, count, len(formulas), len(variables)))
    entries = {
        (row, index - variables.start): formula.derivative(index)
        for row, formula in enumerate(formulas)
        for index in formula.variables
        if index in variables
    }
    for (row, column), slope in zip(entries, bounds([*entries.values()], arguments), strict=True):
        low[:, row, column], high[:, row, column] = slope.low, slope.high
    return Interval(low, high)


def may_be_clipped(system: System, held: Interval) -> Array:
    """Whether a robot's input is outside its range by more than its error.

    Its equations leave out the limits that act only there. If `held` meets the range, then it also
    holds an input that gives the clipped torque.
    """
    low, high = system.input_box.T
    is_outside = (held.high[:, : len(low)] < low) | (held.low[:, : len(low)] > high)
    return np.asarray(is_outside.any(axis=1) & bool(system.inverse_dynamics))


def lies_inside(system: System, box: Interval) -> Array:
    return np.asarray(system.in_box(box.low) & system.in_box(box.high))
