"""Finds a broken constraint at any instant of a step, however thin the unsafe gap.

Constraints here hold the truth, so they take only what moves and then what is held through the
step. Signals that move count as states.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy

from safe_gym.expressions.compiled import CompiledProgram
from safe_gym.expressions.formula import Formula
from safe_gym.expressions.graph import ordered
from safe_gym.expressions.interval import Interval
from safe_gym.support.arrays import Array

from .integrator import Arc, Columns
from .steepness import LATTICE_AXES, NEAR, Steepness

# Where to split a piece, and how often. Both go as fine; for few copies, a round's cost is fixed.
_FOR_MANY, _FOR_FEW, _FEW = (np.linspace(0, 1, 9), 8), (np.linspace(0, 1, 65), 4), 4
_MOST_PIECES = 20_000
_LONGEST_TO_BOUND = 24  # Nodes, in a constraint on a robot.

_Scaled = tuple[Formula, float]


class Margin(ABC):
    """The least of some constraints, each times a positive scale."""

    def __init__(self, constraints: Sequence[_Scaled], states: int) -> None:
        self._constraints = constraints
        self._axes = sorted({i for each, _ in constraints for i in each.variables if i < states})

    def at(self, values: Columns) -> Any:
        return reduce(np.minimum, [each.at(values) * scale for each, scale in self._constraints])

    def is_broken_on(self, arc: Arc, held: Columns) -> Any:
        first, last = self.at([*arc.start, *held]), self.at([*arc.end, *held])
        broken = ~((first >= 0) & (last >= 0))
        doubtful = ~broken & self._may_dip(arc, held, first, last)
        if not np.count_nonzero(doubtful):
            return broken
        shape = np.shape(arc.start[0])
        result = np.array(np.broadcast_to(broken, shape), ndmin=1)
        self._search(arc, held, np.flatnonzero(np.broadcast_to(doubtful, shape)), result)
        return result.reshape(shape)

    @abstractmethod
    def _may_dip(self, arc: Arc, held: Columns, first: Any, last: Any) -> Any:
        """Whether the whole arc needs a search, given the margin at its ends."""

    @abstractmethod
    def _slack(self, arc: Arc, values: Columns, margin: Array, width: float) -> Array:
        """At least 0 for each piece that is clear. `values` and `margin` are at their ends."""

    def _search(self, arc: Arc, held: Columns, copies: Array, broken: Array) -> None:
        """Split each doubtful piece of the cubic until it is cleared or a violation shows."""
        begin, width = np.zeros(len(copies)), 1.0
        splits, depth = _FOR_FEW if len(copies) <= _FEW else _FOR_MANY
        for _ in range(depth):
            t = begin[:, None] + width * splits
            width *= splits[1]
            part = Arc(*(_of_copies(columns, copies) for columns in arc))
            values = [*part.start, *_of_copies(held, copies)]
            for axis in self._axes:
                a, b, p, q = (columns[axis] for columns in part)
                values[axis] = a + t * (
                    p + t * (3 * (b - a) - 2 * p - q + t * (2 * (a - b) + p + q))
                )
            margin = np.broadcast_to(self.at(values), t.shape)
            broken[copies[~(margin >= 0).all(axis=1)]] = True
            slack = self._slack(part, values, margin, width)
            rows, pieces = np.nonzero((slack < 0) & ~broken[copies, None])
            if not len(rows):
                return
            kept = np.argsort(slack[rows, pieces])[:_MOST_PIECES]
            copies, begin = copies[rows[kept]], t[rows[kept], pieces[kept]]


class _BySlopes(Margin):
    """Scaled to change no faster than the state does, measured in shares of the box. So it cannot
    dip below 0 between two points whose margins add up to more than the path between them.
    """

    def __init__(self, bounds: Sequence[Steepness], sizes: Array) -> None:
        super().__init__([(each.constraint, each.scale) for each in bounds], len(sizes))
        self._bounds, self._sizes = bounds, sizes.tolist()
        self._bend = max(each.bend for each in bounds)

    def _path(self, arc: Arc) -> tuple[Any, Any]:
        """The length of the chord, and how much faster than that the cubic can move."""
        straight: Any = 0.0
        wobble: Any = 0.0
        for axis in self._axes:
            chord, size = arc.end[axis] - arc.start[axis], self._sizes[axis]
            p, q = arc.start_tangent[axis], arc.end_tangent[axis]
            straight = straight + abs(chord) / size
            wobble = wobble + (abs(p - chord) + abs(q - chord)) / size
        return straight, wobble

    def _may_dip(self, arc: Arc, held: Columns, first: Any, last: Any) -> Any:
        straight, wobble = self._path(arc)

        def may_sag(slope: Any, bend: Any) -> Any:
            # The cubic keeps within wobble / 4 of its chord, along which the margin only sags.
            dip = slope * wobble / 4 + bend / 8 * straight * straight
            return (first < dip) | (last < dip)

        doubtful = (first + last < straight + wobble) & may_sag(1.0, self._bend)
        if not np.count_nonzero(doubtful & (first >= 0) & (last >= 0)):
            return doubtful
        # One kink anywhere in the box would otherwise mean a search at every step along the edge.
        here = straight + wobble > NEAR
        for each in self._bounds:
            here = here | may_sag(*each.near(arc.start))
        return doubtful & here

    def _slack(self, arc: Arc, values: Columns, margin: Array, width: float) -> Array:
        return np.asarray(margin[:, :-1] + margin[:, 1:] - width * sum(self._path(arc)))


class _ByIntervals(Margin):
    """Bounded on a box round each piece. That is slower, and needs no lattice."""

    def _least(self, values: Columns) -> Any:
        lows = reduce(np.minimum, [each.over(values).low for each, _ in self._constraints])
        return np.where(np.isnan(lows), -np.inf, lows)

    def _round(self, arc: Arc, axis: int, start: Any, end: Any, width: float) -> Interval:
        a, b, p, q = (columns[axis] for columns in arc)
        # The cubic's second derivative is largest at an end, and at most 4 times this sum.
        sag = (abs(p - (b - a)) + abs(q - (b - a))) * (width * width / 2)
        return Interval(np.minimum(start, end) - sag, np.maximum(start, end) + sag)

    def _may_dip(self, arc: Arc, held: Columns, first: Any, last: Any) -> Any:
        box = [*arc.start, *held]
        for axis in self._axes:
            box[axis] = self._round(arc, axis, arc.start[axis], arc.end[axis], 1.0)
        return self._least(box) < 0

    def _slack(self, arc: Arc, values: Columns, margin: Array, width: float) -> Array:
        box = list(values)
        for axis in self._axes:
            box[axis] = self._round(arc, axis, values[axis][:, :-1], values[axis][:, 1:], width)
        return np.broadcast_to(self._least(box), margin[:, 1:].shape)


class _BySamples(Margin):
    """For a robot's kinematics, which are smooth, and far too long to bound at every step.

    A piece is taken to be clear if its ends are further from 0 than any piece near it changes.
    """

    def __init__(self, constraints: Sequence[Formula], states: int) -> None:
        super().__init__([(each, 1.0) for each in constraints], states)
        self._program = CompiledProgram([each.node for each in constraints])
        self._used = sorted({index for each in constraints for index in each.variables})

    def _each(self, values: Columns) -> Array:
        """The constraints, along a new last axis."""
        shape = np.shape(values[self._used[0]])
        rows = np.empty((*shape, len(values)))
        for index in self._used:
            rows[..., index] = values[index]
        rows = rows.reshape(-1, len(values))
        return self._program(rows, rows).reshape(*shape, -1)

    def at(self, values: Columns) -> Any:
        return self._each(values).min(axis=-1)

    def _may_dip(self, arc: Arc, held: Columns, first: Any, last: Any) -> Any:
        a, b, p, q = np.array(arc)
        values = self._each([*np.stack([a, (a + b) / 2 + (p - q) / 8, b], axis=1), *held])
        return (values.min(axis=0) < np.abs(values[1:] - values[:-1]).max(axis=0)).any(axis=-1)

    def _slack(self, arc: Arc, values: Columns, margin: Array, width: float) -> Array:
        each = self._each(values)
        change = scipy.ndimage.maximum_filter1d(np.abs(np.diff(each, axis=1)), 3, axis=1)
        return np.asarray((np.minimum(each[:, :-1], each[:, 1:]) - change).min(axis=-1))


def margins(
    constraints: Sequence[Formula], states: Array, held: Array, has_robot: bool = False
) -> list[Margin]:
    """Margins that cover the constraints between them, given the ranges of their arguments."""
    box, by_slopes, by_intervals, by_samples = np.concatenate([states, held]), [], [], []
    for constraint in constraints:
        is_small = len(constraint.variables) <= LATTICE_AXES
        reads_a_state = min(constraint.variables, default=len(states)) < len(states)
        if has_robot and reads_a_state and len(ordered([constraint.node])) > _LONGEST_TO_BOUND:
            by_samples.append(constraint)
        elif is_small and (steepness := Steepness(constraint, box, len(states))).is_usable:
            by_slopes.append(steepness)
        else:
            by_intervals.append((constraint, 1.0))
    quick: list[Margin] = [_BySlopes(by_slopes, np.ptp(states, axis=1))] if by_slopes else []
    quick += [_BySamples(by_samples, len(states))] if by_samples else []
    return [*quick, _ByIntervals(by_intervals, len(states))] if by_intervals else quick


def _of_copies(columns: Columns, copies: Array) -> Columns:
    return [column[copies, None] if np.ndim(column) else column for column in columns]
