"""Carries a zonotope of the states and parameters along a run, and corrects it by each reading.

docs/learning.md has the proof, under "Runs". Any gain would be sound; this one is Kalman's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from .causes import Cause
from .long_holds import Hold, Integrator
from .steps import Knowledge, Steps, dynamics_over, lies_inside, may_be_clipped

ROUNDING = 1e-12  # Of the sizes of the terms in a sum.
_RIDGE = 1e-12
_KEPT_GENERATORS = 3  # Of a hold's own, for each state. The others are boxed.


class Window(NamedTuple):
    """Steps that follow each other. `box` holds the states at their start, and the parameters."""

    steps: Steps
    box: Array


class Visit(NamedTuple):
    """One step, as far as the unknowns go. Their smooth parts at `point` are within `z`."""

    point: Array
    z: Interval
    half: Array  # The size of their generators.
    column: int  # The first of their generators.
    row: int  # The first of its innovations.


class Trace(NamedTuple):
    """The truth has some xi in [-1, 1] with |innovations xi - values| <= slack.

    The parameters are `middle` + `half` times its first entries.
    """

    innovations: Array
    values: Array
    slack: Array
    middle: Array
    half: Array
    box: Array  # As a window's, where this one ends. It is inside out if nothing fits.
    causes: Array
    visits: list[Visit]
    work: int  # The calls of the integrator.


def is_empty(box: Array) -> bool:
    return bool((box[:, 0] > box[:, 1]).any())


def common(box: Array, other: Array) -> Array:
    return np.column_stack([np.fmax(box[:, 0], other[:, 0]), np.fmin(box[:, 1], other[:, 1])])


def _around(middle: Array, radius: Array) -> Array:
    radius = radius + ROUNDING * (np.abs(middle) + radius)
    return np.column_stack([middle - radius, middle + radius])


def _middle_and_half(box: Array) -> tuple[Array, Array]:
    middle, half = (box[:, 0] + box[:, 1]) / 2, (box[:, 1] - box[:, 0]) / 2
    return middle, half + ROUNDING * (np.abs(middle) + half) + 1e-100


class _Zonotope:
    """The states and parameters are within `loose` of centre + generators @ xi."""

    def __init__(self, states: int, parameters: Array, room: int) -> None:
        middle, half = _middle_and_half(parameters)
        self._n, self.columns = states, len(half)
        self.centre, self.loose = np.append(np.zeros(states), middle), np.zeros(states + len(half))
        self._generators = np.zeros((len(self.centre), len(half) + room))
        self._generators[states:, : len(half)] = np.diag(half)

    @property
    def generators(self) -> Array:
        return self._generators[:, : self.columns]

    @property
    def radius(self) -> Array:
        return np.asarray(np.abs(self.generators).sum(axis=1) + self.loose)

    def _add(self, *blocks: Array) -> None:
        for block in blocks:
            first, self.columns = self.columns, self.columns + block.shape[1]
            self._generators[: self._n, first : self.columns] = block

    def begin(self, box: Array) -> None:
        """Forget the states, but for this box."""
        self.centre[: self._n], half = _middle_and_half(box)
        self._generators[: self._n], self.loose[: self._n] = 0.0, 0.0
        self._add(np.diag(half))

    def move(self, centre: Array, slopes: Array, about: Array, own: Array, error: Array) -> None:
        """The states become centre + slopes (all - about) + own @ [-1, 1], within `error`."""
        n, sizes = self._n, np.abs(self.centre) + np.abs(about) + self.radius
        error = error + np.abs(slopes) @ (self.loose + ROUNDING * sizes) + ROUNDING * np.abs(centre)
        self.centre[:n] = centre + slopes @ (self.centre - about)
        self.generators[:n], self.loose[:n] = slopes @ self.generators, 0.0
        self._add(own, np.diag(error))

    def correct(self, axes: Array, readings: Array, errors: Array) -> tuple[Array, Array, Array]:
        """Take in readings of some states. Returns their rows of a `Trace`, made orthonormal."""
        first, self.columns = self.columns, self.columns + len(axes)
        generators = self.generators
        rows, misses = generators[axes], readings - self.centre[axes]
        rows[:, first:] = np.diag(errors)
        spread = rows @ rows.T
        units = spread.diagonal() ** -0.5
        spread = spread * units * units[:, None] + _RIDGE * np.eye(len(axes))
        whitening = np.linalg.inv(np.linalg.cholesky(spread)) * units
        sizes = np.abs(rows).sum(axis=1) + np.abs(readings) + np.abs(self.centre[axes])
        slack = np.abs(whitening) @ (ROUNDING * sizes)
        rows, values = whitening @ rows, whitening @ misses
        gain = generators @ rows.T
        # `slack` is also more than the rounding of what the gain multiplies.
        self.loose += 2 * np.abs(gain) @ slack + ROUNDING * (np.abs(self.centre) + self.radius)
        self.centre += gain @ values
        generators -= gain @ rows
        return rows, values, slack


def _fewer(generators: Array, kept: int) -> tuple[Array, Array]:
    """The most telling, by Girard's rule, and a box for the rest."""
    sizes = np.abs(generators)
    shares = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)
    order = np.argsort(shares.max(axis=0) - shares.sum(axis=0))
    return generators[:, order[:kept]], sizes[:, order[kept:]].sum(axis=1) * (1 + ROUNDING)


def _may_be_stopped(known: Knowledge, hold: Hold, box: Array, held: Array) -> Array:
    """For each state, whether its equation may push it out at a wall that the hold reaches."""
    system, walls = known.system, known.system.state_box
    n, has_walls = len(walls), system.turns[:, None] == 0
    touches = (np.subtract(hold.passed, walls) * [-1, 1] >= 0) & has_walls
    if not touches.any():
        return np.zeros(n, bool)
    is_map = system.time == "discrete"
    states = box[:n] if is_map else np.where(has_walls, common(hold.passed, walls), hold.passed)
    axes, sides = np.nonzero(touches)
    faces = np.tile(states, (len(axes), 1, 1))
    if not is_map:
        faces[np.arange(len(axes)), axes] = walls[axes, sides, None]
    others = [*system.unknown_box, *box[n:], *system.disturbance_box, *held]
    arguments = [Interval(*ends) for ends in (*faces.transpose(1, 2, 0), *others)]
    rates = dynamics_over(system, arguments)
    for place, (axis, side) in enumerate(zip(axes, sides, strict=True)):
        end = np.broadcast_to((rates[axis].low, rates[axis].high)[side], len(axes))[place]
        touches[axis, side] = not (end - is_map * walls[axis, side]) * (2 * side - 1) <= 0
    return np.asarray(touches.any(axis=1))


class Observer:
    """`jumps` is added to the `model_error`, to ask what would explain a window."""

    def __init__(
        self, known: Knowledge, integrate: Integrator, substeps: int, jumps: Array | float = 0.0
    ) -> None:
        self._known, self._integrate, self._substeps = known, integrate, substeps
        # A simulator may keep its state in float32. That rounding stays in it, and never cancels.
        kept = known.system.precision[: len(known.system.state_box)] / 4
        self._jumps, self._work = known.system.model_error + kept + jumps, 0

    def _hold(self, box: Array, z: Array, held: Array, point: Array) -> Hold | Cause:
        """A hidden state that a limit may stop is slowed by any share, at any instant."""
        system = self._known.system
        n, given = len(point), np.concatenate([z, held, np.column_stack([point, point])])
        start, is_slowed = _middle_and_half(box[:n]), np.zeros(n, bool)
        while True:
            self._work += 1
            hold = self._integrate.from_box(*start, given, is_slowed, self._substeps)
            if hold is None:
                return Cause.UNBOUNDED
            if hold.may_touch:
                return Cause.WALL
            is_stopped = _may_be_stopped(self._known, hold, box, held) & ~is_slowed
            if not is_stopped.any():
                return hold
            if (is_stopped & system.is_measured).any():
                return Cause.WALL
            is_slowed |= is_stopped

    def follow(self, window: Window) -> Trace:
        known, steps, self._work = self._known, window.steps, 0
        system, count = known.system, len(steps.states)
        n, k, is_measured = len(system.state_box), len(system.unknowns), system.is_measured
        is_read_angle, turns = is_measured & (system.turns > 0), system.turns + (system.turns == 0)
        errors, held_errors = np.split(steps.error, [n], axis=1)
        held = np.stack([steps.actions - held_errors, steps.actions + held_errors], axis=2)
        errors = np.where(is_measured, errors, np.ptp(system.state_box, axis=1) / 2)
        is_usable = _is_usable(system, steps)
        is_clipped = may_be_clipped(system, steps.boxes(system)[1])

        box, room = window.box.copy(), n + count * (k + (_KEPT_GENERATORS + 2) * n)
        zonotope, has_begun = _Zonotope(n, box[n:], room), False
        blocks: list[tuple[Array, Array, Array]] = []
        causes, visits, rows = np.full(count, Cause.SPARED), list[Visit](), 0
        for step in range(count):
            if not has_begun:
                read = _around(system.wrapped(steps.states[step]), errors[step])
                box[:n], has_begun = np.where(is_measured[:, None], read, box[:n]), True
                zonotope.begin(box[:n])
            about, z = (box[:, 0] + box[:, 1]) / 2, box[n:]
            point = about[:n]
            if k:
                moved = system.difference(steps.next_states[step], steps.states[step])
                point = point + moved / 2 * (system.time == "continuous")
                point = np.where(system.turns, point, point.clip(*system.state_box.T))
                values = known.at(point[None])[0, :k]
                z = np.concatenate([np.column_stack([values.low, values.high]), z])
            hold: Hold | Cause = Cause.INPUT if is_clipped[step] else Cause.WALL
            if is_usable[step] and not is_clipped[step]:
                hold = self._hold(box, z, held[step], point)
            if isinstance(hold, Hold):
                half = _middle_and_half(z[:k])[1]
                if k:
                    visits.append(Visit(point, values, half, zonotope.columns, rows))
                own, boxed = _fewer(hold.generators, _KEPT_GENERATORS * n)
                own = np.hstack([hold.by_z[:, :k] * half, own])
                slopes = np.hstack([hold.by_start, hold.by_z[:, k:]])
                zonotope.move(
                    hold.centre, slopes, about, own, boxed + self._jumps + steps.slip[step]
                )
                reach = zonotope.radius[:n]
                if (is_read_angle & ~(reach + errors[step] < 0.49 * turns)).any():
                    hold = Cause.ANGLE
            if not isinstance(hold, Hold):
                causes[step], box[:n], has_begun = hold, system.state_box, False
                continue
            reading = steps.next_states[step]
            reading = reading + is_read_angle * turns * np.round(
                (zonotope.centre[:n] - reading) / turns
            )
            # A hidden state is read only as being in its range, which is seldom news.
            is_read = is_measured | (system.turns == 0)
            axes = np.flatnonzero(is_measured | (is_read & (reach > errors[step])))
            blocks.append(zonotope.correct(axes, reading[axes], errors[step, axes]))
            causes[step], rows = Cause.USED, rows + len(axes)
            box[:n] = _around(reading, errors[step])
            box[:n][~is_measured] = np.where(is_read[:, None], system.state_box, np.nan)[
                ~is_measured
            ]
            box = common(box, _around(zonotope.centre, zonotope.radius))
            if is_empty(box):
                break
        return Trace(
            *_stacked(blocks, zonotope.columns),
            *_middle_and_half(window.box[n:]),
            box,
            causes,
            visits,
            self._work,
        )


def _is_usable(system: System, steps: Steps) -> Array:
    """Whether each surely starts in the box, with an input that it may have had."""
    n, (low, high) = len(system.state_box), system.input_box.T
    error = steps.error[:, :n] * system.is_measured
    is_inside = lies_inside(system, Interval.of(steps.states).widened(error))
    is_near = np.abs(steps.actions[:, : len(low)] - (low + high) / 2) <= high - low
    # Only the integrator can tell a robot's step from a reset.
    is_tested = steps.may_integrate | (not system.inverse_dynamics)
    return np.asarray(is_inside & is_near.all(axis=1) & is_tested)


def _stacked(blocks: list[tuple[Array, Array, Array]], columns: int) -> tuple[Array, Array, Array]:
    values, slack = (np.concatenate([[], *(block[part] for block in blocks)]) for part in (1, 2))
    matrix, end = np.zeros((len(values), columns)), 0
    for rows, _, _ in blocks:
        end += len(rows)
        matrix[end - len(rows) : end, : rows.shape[1]] = rows
    return matrix, values, slack
