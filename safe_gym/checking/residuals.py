"""Each reading against its prediction, with the room that the stated bounds leave for the gap.

One step predicts well from exact readings. Noise, a hidden state or an unknown can hide a fault
for many steps, so observers predict from those before too. Each carries its error as a zonotope,
which holds the truth whatever its gain: the gain decides only how sharp the test is.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from .model import Model
from .reach import Reach, reach
from .readings import Readings, readings
from .transitions import Transitions

_PADDING = 1.01  # A disturbance may jump between the instants that were tried.
_BLURRED = 1e-5  # Of the state box: a reading's error that observers can average out.
_TRUST = (1.0, 1 / 64)  # Each observer's factor on the variance of the disturbances.
_UNINFORMED = 0.25  # Of a hidden state's range.
_ENTRIES_AT_ONCE = 4_000_000
_FEWEST_PRESSED = 10


class Residuals(NamedTuple):
    """Each array is by step, then predictor, then state. All are 0 where nothing was tested."""

    gaps: Array  # The reading, less its prediction.
    rooms: Array
    slopes: Array  # Of the gaps, by each constant.
    effects: Array  # On the room, of a unit more of each of `Sources`. Only if asked for.
    is_tested: Array  # By step.

    @property
    def shares(self) -> Array:
        """By step and state: the signed share of its room, for the predictor that uses most."""
        shares = self.gaps / np.where(self.rooms > 0, self.rooms, np.inf)
        return np.take_along_axis(shares, np.abs(shares).argmax(axis=1)[:, None], axis=1)[:, 0]

    @property
    def share(self) -> float:
        return float(np.abs(self.shares).max(initial=0.0))


class Sources(NamedTuple):
    """Where each kind of room stands among `Residuals.effects`."""

    model_error: range
    sensors: range
    unknowns: range
    disturbances: range

    @staticmethod
    def of(model: Model) -> Sources:
        size, unknowns = len(model.dynamics), len(model.unknown_scales)
        ends = np.cumsum([0, size, size, unknowns, len(model.disturbance_box)]).tolist()
        return Sources(*map(range, ends, ends[1:]))


def window(model: Model, steps: Transitions) -> int:
    """How many steps an observer follows before it starts afresh; 1 if none would help."""
    system = model.system
    error = np.median(steps.state_error, axis=0) + model.sensor_errors
    is_blurred = (error > _BLURRED * np.ptp(system.state_box, axis=1)).any()
    if not system.is_measured.all():
        return 24
    return 1 if not (is_blurred or system.unknowns) else 48 if len(error) <= 6 else 16


def residuals(
    model: Model, steps: Transitions, constants: Array, *, with_effects: bool = False
) -> Residuals:
    """`steps` have the actions that act in them, and `constants` has a row for each."""
    length, width = min(window(model, steps), steps.size), model.duration_axis + 2
    chunk = length * max(_ENTRIES_AT_ONCE // (length * width * width * max(length // 4, 4)), 1)

    def compared(doubts_walls: bool) -> tuple[Residuals, Array]:
        parts = []
        for first in range(0, steps.size, chunk):
            rows = np.arange(first, min(first + chunk, steps.size))
            walk = _Walk(model, steps.take(rows), constants[rows], length, with_effects)
            parts.append(walk.through(doubts_walls))
        *found, is_pressed = map(np.concatenate, zip(*parts, strict=True))
        return Residuals(*found), is_pressed

    with np.errstate(all="ignore"):
        found, is_pressed = compared(doubts_walls=False)
        # A plant may bounce off a wall within a step, but not in most of its steps.
        if is_pressed.sum() > max(found.is_tested.sum(), _FEWEST_PRESSED):
            return compared(doubts_walls=True)[0]
    return found


class _Observer:
    """The truth, less the last readings, is `centre` plus any mix of the columns of `spread`."""

    def __init__(self, trust: float | None, windows: int, size: int, constants: int) -> None:
        self._trust = trust  # None forgets all but the last readings.
        self.centre, self.slopes = np.zeros((windows, size)), np.zeros((windows, size, constants))
        self.spread, self._variance = np.zeros((windows, size, 0)), np.zeros((windows, size, size))

    @property
    def radius(self) -> Array:
        return np.asarray(np.abs(self.spread).sum(axis=2))

    def read(self, error: Array, is_fresh: Array) -> None:
        """Kalman's update, by readings of 0."""
        eye = np.eye(error.shape[1])
        gain = np.tile(eye, (len(error), 1, 1))
        if self._trust is None:
            self.spread = self.spread[..., :0]
        else:
            total = self._variance + eye * error[:, None] ** 2
            scales = np.sqrt(total.diagonal(axis1=1, axis2=2))[..., None]
            scaled = total / scales / scales.swapaxes(1, 2) + 1e-13 * eye
            solved = np.linalg.solve(scaled, self._variance / scales) / scales
            gain = np.where(is_fresh[:, None, None], gain, solved.swapaxes(1, 2))
        self.move(eye - gain, 0.0, 0.0, gain * error[:, None], trust=1.0)

    def move(
        self,
        matrix: Array,
        offset: Array | float,
        slopes: Array | float,
        columns: Array,
        *,
        trust: float | None = None,
    ) -> None:
        self.centre = (matrix @ self.centre[..., None])[..., 0] + offset
        self.slopes = matrix @ self.slopes + slopes
        self.spread = np.concatenate([matrix @ self.spread, columns], axis=2)
        if self._trust is not None:
            added = (trust or self._trust) * columns @ columns.swapaxes(1, 2)
            self._variance = matrix @ self._variance @ matrix.swapaxes(1, 2) + added


class _Walk:
    """Takes the observers through windows of steps, all windows at once."""

    def __init__(
        self, model: Model, steps: Transitions, constants: Array, length: int, with_effects: bool
    ) -> None:
        self._model, self._steps, self._with_effects = model, steps, with_effects
        self._size, self._carried = len(model.dynamics), model.system.roles.unknowns.stop
        self._hidden = np.flatnonzero(~model.system.is_measured)
        self._seen = seen = readings(model, steps, constants)
        # The last window is filled up with copies of the last step.
        self._rows = np.minimum(np.arange(-(-steps.size // length) * length), steps.size - 1)
        self._rows = self._rows.reshape(-1, length)
        shape = len(self._rows), self._carried, constants.shape[1]
        trusts = (*_TRUST, None) if length > 1 else (None,)
        self._observers = [_Observer(trust, *shape) for trust in trusts]
        self._reach = None
        if not len(self._hidden):
            self._reach = self._reached(seen, seen.centre)

    def _reached(self, seen: Readings, centre: Array, radius: Array | None = None) -> Reach:
        radius = np.where(seen.is_usable[:, None], seen.radius if radius is None else radius, 0.0)
        return reach(
            self._model, np.where(seen.is_usable[:, None], centre, np.nan), radius, seen.drift
        )

    def through(self, doubts_walls: bool) -> list[Array]:
        """The fields of `Residuals`, and which steps end at a wall only by the model."""
        parts = zip(*self._each_step(doubts_walls), strict=True)
        count = self._steps.size
        return [
            np.stack(each, axis=1).reshape(self._rows.size, *each[0].shape[1:])[:count]
            for each in parts
        ]

    def _each_step(self, doubts_walls: bool) -> Iterator[tuple[Array, ...]]:
        size, carried, system = self._size, self._carried, self._model.system
        turns = np.pad(system.turns * system.is_measured, (0, carried - size))
        is_tested, last_end = np.zeros(len(self._rows), bool), np.zeros((len(self._rows), carried))
        weights: list[Array] = []
        for rows in self._rows.T:
            seen = Readings(*(each[rows] for each in self._seen))
            start = seen.centre[:, :carried]
            is_fresh = ~(is_tested & self._steps.continues[rows] & seen.is_usable)
            error = np.where(seen.is_usable[:, None], seen.radius[:, :carried], 1.0)
            for observer in self._observers:
                observer.centre += np.nan_to_num(_short_way(last_end - start, turns))
                observer.read(error, is_fresh)
            point, found, is_vague = self._from_estimate(seen, rows)
            offset = _short_way(np.hstack([found.centre, point[:, size:]]) - seen.end, turns)
            is_tested, is_pressed = self._may_test(seen, found, is_vague)
            is_tested |= is_pressed & doubts_walls
            matrix, slopes, columns = self._as_step(seen, found)
            offset += (matrix @ (start - point)[..., None])[..., 0]
            step = [_only(each, is_tested) for each in (matrix, offset, slopes, columns)]
            if self._with_effects:
                weights.append(self._weights(seen, error, found))
            for observer in self._observers:
                observer.move(*step)
            results = zip(
                *(self._test(each, seen, weights) for each in self._observers), strict=True
            )
            counts = is_tested[:, None, None] & system.is_measured
            yield (
                *(_only(np.stack(each, axis=1), counts) for each in results),
                is_tested,
                is_pressed,
            )
            last_end = seen.end

    def _from_estimate(self, seen: Readings, rows: Array) -> tuple[Array, Reach, Array]:
        """Where the model is linearised, its reach, and which states may still be anywhere."""
        is_vague = np.zeros((len(rows), self._size), bool)
        if (whole := self._reach) is not None:
            parts = (each if each is whole.axes else each[rows] for each in whole)
            return seen.centre[:, : self._carried], Reach(*parts), is_vague
        system, hidden, best = self._model.system, self._hidden, self._observers[0]
        centre, radius = seen.centre.copy(), seen.radius.copy()
        middle, half = (centre[:, : self._carried] + best.centre)[:, hidden], best.radius[:, hidden]
        widths = np.ptp(system.state_box[hidden], axis=1)
        half = np.where(system.turns[hidden] > 0, np.minimum(half, widths / 2), half)
        low, high = (
            np.clip(middle + side * half, *self._model.walls[hidden].T) for side in (-1, 1)
        )
        centre[:, hidden], radius[:, hidden] = (
            (low + high) / 2,
            (high - low) / 2 + system.precision[hidden],
        )
        is_vague[:, hidden] = high - low > _UNINFORMED * widths
        return centre[:, : self._carried], self._reached(seen, centre, radius), is_vague

    def _may_test(self, seen: Readings, found: Reach, is_vague: Array) -> tuple[Array, Array]:
        """A path that may touch a wall proves nothing, as a limit may have acted there."""
        system, (low, high) = self._model.system, self._model.walls.T
        is_defined = seen.is_usable & np.isfinite(found.remainder + found.slopes.sum(axis=2)).all(1)
        is_defined &= np.isfinite(found.lowest).all(axis=1)
        may_touch = ((found.lowest <= low) | (found.highest >= high)) & ~is_vague
        if system.time == "discrete":  # A map has no path, and its end was seen.
            may_touch &= ~system.is_measured
        is_pressed = (
            ((found.centre <= low) | (found.centre >= high)) & may_touch & system.is_measured
        )
        return is_defined & ~may_touch.any(axis=1), is_defined & is_pressed.any(axis=1)

    def _as_step(self, seen: Readings, found: Reach) -> tuple[Array, Array, Array]:
        """An unknown is carried like a state that walks by at most its slope."""
        eye, count = np.eye(self._carried), len(seen.end)

        def with_unknowns(rows: Array, below: Array | float) -> Array:
            result = np.empty((count, self._carried, rows.shape[2]))
            result[:, : self._size], result[:, self._size :] = rows, below
            return result

        own = eye * self._own_errors(seen, found)[:, None]
        columns = np.concatenate([with_unknowns(found.generators, 0.0), own], axis=2)
        return (
            with_unknowns(found.jacobian, eye[self._size :]),
            with_unknowns(found.slopes, 0.0),
            columns,
        )

    def _own_errors(self, seen: Readings, found: Reach) -> Array:
        least = 1e-3 * self._model.system.precision[: self._size]
        return np.hstack([found.remainder + self._model.model_error + least, seen.shift])

    def _weights(self, seen: Readings, error: Array, found: Reach) -> Array:
        """For each column that this step adds, how it grows with a unit more of each source."""
        model, sources, roles = self._model, Sources.of(self._model), self._model.system.roles
        by_variable = np.zeros((len(error), model.duration_axis + 2, sources.disturbances.stop))
        by_variable[:, roles.unknowns, sources.unknowns] = 1 / model.unknown_scales
        halves = np.ptp(model.disturbance_box, axis=1) / 2
        by_variable[:, roles.disturbances, sources.disturbances] = np.where(halves, 1 / halves, 0)
        read, own = (by_variable[:, : self._carried].copy() for _ in range(2))
        read[:, roles.states, sources.sensors] = model.system.is_measured / error[:, : self._size]
        own[:, roles.states, sources.model_error] = (
            1 / self._own_errors(seen, found)[:, : self._size]
        )
        weights = np.concatenate([read, by_variable[:, found.axes], own], axis=1)
        return np.where(np.isfinite(weights), weights, 0.0)  # A step that is not tested has none.

    def _test(self, observer: _Observer, seen: Readings, weights: list[Array]) -> tuple[Array, ...]:
        size, sizes = self._size, np.abs(observer.spread[:, : self._size])
        effects = sizes[..., :0]
        if weights:
            effects = sizes @ np.concatenate(weights, axis=1)[:, -sizes.shape[2] :]
            effects[:, range(size), Sources.of(self._model).sensors] += 1
        rooms = _PADDING * (sizes.sum(axis=2) + seen.end_error)
        return -observer.centre[:, :size], rooms, -observer.slopes[:, :size], effects


def _short_way(gaps: Array, turns: Array) -> Array:
    return np.asarray(gaps - turns * np.round(gaps / np.where(turns, turns, np.inf)))


def _only(values: Array, where: Array) -> Array:
    return np.where(where.reshape(where.shape + (1,) * (values.ndim - where.ndim)), values, 0.0)
