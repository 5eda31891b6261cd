"""The plant's variables through a log: each value, and how far it may be from the truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...plant.system import System
from ...support.arrays import Array, positive, suggestion
from ..formats.columns import acting_signals, measured_states, next_names
from ..formats.table import Table
from . import rounding
from .tally import Tally

Precision = float | Mapping[str, float] | None

_MOST_OUTSIDE_ONE_RANGE, _MOST_OUTSIDE = 0.75, 0.9
_COARSE = 1e-3  # Of a variable's range.


class Block(NamedTuple):
    """Some variables, a column each."""

    values: Array
    error: Array  # Bounds the distance to the truth.
    digits: Array  # Bounds the distance to another export of the same numbers.

    def at(self, rows: Array) -> Block:
        return Block(*(each.T.take(rows, axis=1).T for each in self))  # Columns stay contiguous.

    @property
    def is_empty(self) -> Array:
        return np.asarray(np.isnan(self.values).any(axis=1))


def stated_precision(system: System, precision: Precision) -> dict[str, float]:
    names = system.observation_names + system.input_names + system.unknown_names
    if precision is None:
        return {}
    if not isinstance(precision, Mapping):
        return dict.fromkeys(names, positive(precision, "precision", or_zero=True))
    for name in precision:
        if name not in names:
            raise SafeGymError(f"precision: unknown name {name!r}. {suggestion(name, names)}")
    return {
        name: positive(size, f"precision of {name}", or_zero=True)
        for name, size in precision.items()
    }


class Variables:
    def __init__(self, table: Table, system: System, precision: Mapping[str, float]) -> None:
        self.table, self.system, self._precision = table, system, precision
        self.has_next = table.variables.keys() >= set(next_names(measured_states(system)))
        self.has_inputs = table.variables.keys() >= set(system.input_names)
        self.has_unknowns = not table.variables.keys().isdisjoint(system.unknown_names)
        # Where the plant moves the states, only a sensor can put them on a lattice.
        is_series = self.has_inputs and not self.has_next
        states = self._states(system.state_names, is_series)
        self._as_logged, self.states = states.values, self._wrapped(states)

    def of(self, table: Table) -> Variables:
        """Those of another table, with the same stated precision."""
        return Variables(table, self.system, self._precision)

    def _states(self, names: Sequence[str], is_sensed: bool) -> Block:
        """A hidden state is within its error of the middle of its range."""
        block, hidden = self._block(names, "state", is_sensed), ~self.system.is_measured
        _fill(block, hidden, self.system.state_box)
        return block

    def signals(self) -> tuple[Block, Block]:
        """At each row, and at its step's end if the log has that. An idle one may be anything."""
        system, acting = self.system, acting_signals(self.system)
        first, last = (
            self._block(names, "input", is_sensed=False)
            for names in (system.signal_names, next_names(system.signal_names))
        )
        _fill(
            first,
            np.array([name not in acting for name in system.signal_names], bool),
            system.signal_box,
        )
        return first, last if self.has_next else _following(first)

    def _wrapped(self, states: Block) -> Block:
        return states._replace(values=self.system.wrapped(states.values))

    def inputs(self) -> Block:
        return self._block(self.system.input_names, "input", is_sensed=False)

    def unknowns(self) -> Block:
        return self._block(self.system.unknown_names, "measurement", is_sensed=True)

    def next_states(self) -> Block:
        if self.has_next:
            return self._wrapped(self._states(next_names(self.system.state_names), is_sensed=True))
        return _following(self.states)

    def _block(self, names: Sequence[str], role: rounding.Role, is_sensed: bool) -> Block:
        """A variable that has no column is empty throughout."""
        shape = (3, len(names), len(self.table.is_cut))
        block = Block(*np.full(shape, np.nan).transpose(0, 2, 1))
        for index, name in enumerate(names):
            if (column := self.table.variables.get(name)) is None:
                continue
            values = np.where(self.table.is_cut, np.nan, column.values).astype(np.float64)
            storage = rounding.storage_error(column)
            digits = rounding.digits_error(column, storage, role) + storage
            stated = self._precision.get(name, self._precision.get(name.removeprefix("next_")))
            if stated is not None:
                error = stated + storage
            else:
                error = rounding.sensor_step_error(values, digits) if is_sensed else digits
            for whole, part in zip(block, (values, error, digits), strict=True):
                whole[:, index] = part
        return block

    @property
    def are_exact(self) -> Array:
        """For each state, whether its readings are stated to have no error at all."""
        stated = [self._precision.get(name) == 0 for name in self.system.state_names]
        return np.asarray(stated & (self.system.sensor_errors == 0))

    def require_inside(self, whole_turns: bool) -> None:
        """An angle may count whole turns only where steps show that it is not in another unit."""
        system = self.system
        beyond = np.where(system.turns > 0, np.inf if whole_turns else system.turns, 0.0)
        require_mostly_inside(
            self._as_logged, system.state_names, system.state_box, "state box", beyond
        )

    def skip_outside(self, tally: Tally, *ends: Block) -> None:
        """Nothing is assumed outside the box, so a state must be inside whatever its error."""
        system = self.system
        for end in ends:
            tally.skip(~system.in_box(end.values), "outside the state box")
        for end in ends:
            error = end.error * system.is_measured
            inside = system.in_box(end.values - error) & system.in_box(end.values + error)
            tally.skip(~inside, "within rounding of the edge of the box")
        for end in ends if system.sensor_errors.any() else ():
            error = end.error * system.is_measured + system.sensor_errors
            inside = system.in_box(end.values - error) & system.in_box(end.values + error)
            tally.skip(~inside, "within a sensor's error of the edge of the box")

    def note_coarse(self, tally: Tally, block: Block, names: Sequence[str], box: Array) -> None:
        for name, error, width in zip(names, block.error.T, np.ptp(box, axis=1), strict=True):
            coarse = error[error > _COARSE * width]
            is_read = name in self.table.variables and name not in self._precision
            if is_read and len(coarse) > tally.rows / 4:
                tally.notes.append(
                    f"Rounding leaves {name} known only to +-{np.median(coarse):.2g} in "
                    f"{len(coarse):,} rows. If it is finer, say so with `precision`, or "
                    f"--log-precision {name}=ERROR"
                )


def _following(block: Block) -> Block:
    following = Block(*(np.roll(each, -1, axis=0) for each in block))
    following.values[-1] = np.nan
    return following


def _fill(block: Block, columns: Array, box: Array) -> None:
    block.values[:, columns], block.digits[:, columns] = box[columns].mean(axis=1), 0.0
    block.error[:, columns] = np.ptp(box[columns], axis=1) / 2


def require_mostly_inside(
    values: Array, names: Sequence[str], box: Array, what: str, beyond: Array | float = 0.0
) -> None:
    """In a wrong unit a few rows fall inside by chance, and they would teach falsehoods."""
    outside = (values < box[:, 0] - beyond) | (values > box[:, 1] + beyond)
    filled, counts = np.count_nonzero(~np.isnan(values).any(axis=1)), outside.sum(axis=0)
    total, worst = np.count_nonzero(outside.any(axis=1)), int(counts.argmax())
    if counts[worst] > _MOST_OUTSIDE_ONE_RANGE * filled or total > _MOST_OUTSIDE * filled:
        raise SafeGymError(
            f"{total:,} of {len(values):,} rows are outside the {what}: {names[worst]} runs from "
            f"{np.nanmin(values[:, worst]):.4g} to {np.nanmax(values[:, worst]):.4g}, and its "
            f"range is {box[worst].tolist()}. Check the units; if they are right, remove those rows"
        )
