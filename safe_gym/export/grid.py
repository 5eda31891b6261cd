"""`contains` and `project` of a grid, as nodes. It mirrors `lookup` and `detour_legs`.

A *place* is a cell, or after the cells a leg of a detour. Each has its boxes of actions.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..certificate import Certificate
from ..expressions.interval import Interval
from ..sets.grid import lookup
from ..sets.grid.detours import FIRST, HELD, LAST
from ..sets.grid.grid_set import GridSet
from ..support.arrays import Array
from .graph import Graph, NotExpressibleError, Value, joined, where

# A runtime's sine differs from NumPy's in the last place. So the goal is grown by a trace, within
# which the true state is there too, and no state that Python takes for the goal is certified.
_GOAL_MARGIN = 1 - 2.0**-10


def obstacle(certificate: Certificate) -> str | None:
    """Why no graph can stand for this certificate, if none can."""
    if not isinstance(certificate.region, GridSet):
        return "a tube needs a pilot"
    if certificate.region.memory_width:
        return "a grid with sensor errors needs a pilot"
    try:
        _short_of_goal(certificate, Value(Graph(), "states", np.float64))
    except NotExpressibleError as error:
        return f"the goal uses {error}, which ONNX Runtime lacks in float64"
    return None


def _short_of_goal(certificate: Certificate, states: Value) -> Any:
    """As `at_goal` has it: by the same interval arithmetic, run on nodes."""
    system = certificate.problem.system
    if system.goal is None:
        return True
    errors = enumerate(system.reading_error * _GOAL_MARGIN)
    truths = [Interval.of(states.take(axis, 1)).widened(error) for axis, error in errors]
    return np.invert(system.goal.over(truths).low >= 0)


class GridNodes:
    """The shield at a batch of `states`, (N, n). Any row may be off the grid, or NaN."""

    def __init__(self, certificate: Certificate, states: Value) -> None:
        region = certificate.region
        assert isinstance(region, GridSet) and not region.memory_width
        self._graph, self._grid, self._detour_legs = states.graph, region._grid, region._detour_legs
        legs, inputs = self._detour_legs.legs, region._boxes.shape[1]
        held = self._detour_legs.actions(np.arange(len(legs)), inputs)[..., None].repeat(2, axis=2)
        self._boxes = np.concatenate([region._boxes, held])
        self._starts = np.append(region._starts, region._starts[-1] + 1 + np.arange(len(legs)))
        self._starts = self._starts.astype(np.int32)

        on_grid, positions = self._positions(states)
        strides = np.cumprod([1, *self._grid.shape[:0:-1]])[::-1]
        self._place = (positions.astype(np.int64) * strides).reduced("Sum", 1)
        inside = self._graph.lookup(np.diff(region._starts) > 0, self._place)
        if len(legs):
            leg = self._legs(positions, on_grid & ~inside)
            self._place = where(leg >= 0, leg + self._grid.size, self._place)
            inside = inside | (leg >= 0)
        low, high = np.where(self._grid.closed.any(axis=1), self._grid.box.T, [[-np.inf], [np.inf]])
        in_box = ((states >= low) & (states <= high)).all(1)
        self.contains = on_grid & in_box & inside & _short_of_goal(certificate, states)

    def _positions(self, states: Value) -> tuple[Any, Any]:
        frame = self._grid.frame.T
        fits = (states >= frame[lookup.LOWEST]) & (states <= frame[lookup.HIGHEST])
        origin, count = frame[lookup.ORIGIN], frame[lookup.COUNT]
        cells = (where(fits, states, origin) - origin) * frame[lookup.CELLS_PER_UNIT]
        if frame[lookup.WRAPS].any():
            cells = cells - count * frame[lookup.WRAPS] * np.floor(cells / count)
        return fits.all(1), cells.clip(0.0, count * lookup._JUST_UNDER_ONE)

    def _legs(self, positions: Any, wanted: Any) -> Any:
        """For each `wanted` row, the first leg of its tile that holds it. Otherwise -1."""
        graph, index = self._graph, self._detour_legs
        tiles = positions.astype(np.int64) * index._tiles // np.array(self._grid.shape)
        tile = (tiles * np.cumprod([1, *index._tiles[:0:-1]])[::-1]).reduced("Sum", 1)
        first = graph.lookup(index._starts[:-1], tile)
        counts = where(wanted, graph.lookup(np.diff(index._starts), tile), 0)
        # Pairs of a row and a candidate, so that rows in certified cells cost next to nothing.
        most = joined([counts, graph.constant([1])], 0).reduced("Max", 0)
        pairs = (graph.range(most) < counts.expanded()).nonzero()
        rows = pairs.take(0)
        entries, none = first.take(rows) + pairs.take(1), len(index._filed)
        holds = self._holds(graph.lookup(index._filed, entries), positions.take(rows))
        earliest = graph.node(
            "ScatterElements", counts * 0 + none, rows, where(holds, entries, none), reduction="min"
        )
        return graph.lookup(np.append(index._filed, np.int32(-1)), earliest)

    def _holds(self, leg: Value, positions: Any) -> Any:
        """Whether each leg's box holds its position after a whole number of holds."""
        grid, legs, graph = self._grid, self._detour_legs.legs, self._graph
        faces, ends = (graph.lookup(legs[:, end, -len(grid.shape) :], leg) for end in (FIRST, LAST))
        holds, outward = graph.lookup(legs[:, HELD, 0, 0], leg), np.array([-1.0, 1.0])
        if grid.ghosts.any():
            count = np.array(grid.shape, float)
            middle = (faces.take(0, 2) + faces.take(1, 2)) / 2 - grid.ghosts
            turns = np.floor((middle - positions) / count + 0.5)
            positions = positions + count * (grid.ghosts > 0) * turns
        beyond = outward * (positions.expanded(2) - (faces - grid.ghosts[:, None]))
        speed = outward * (ends - faces) / holds.expanded(1).expanded(2)
        when = beyond / where(speed == 0, 1.0, speed)
        is_past = (beyond > 0) | ((beyond == 0) & (outward > 0))
        earliest = where(speed > 0, when, where((speed == 0) & is_past, np.inf, 0.0))
        latest = where(speed < 0, when, np.inf)
        earliest = np.maximum(earliest.reduced("Max", 2).reduced("Max", 1), 0.0)
        return np.ceil(earliest) <= np.minimum(
            latest.reduced("Min", 2).reduced("Min", 1), holds - 1
        )

    def project(self, proposals: Any) -> Any:
        """The nearest certified actions, (N, m). They mean nothing where not `contains`."""
        graph, counts = self._graph, np.diff(self._starts)
        first = graph.lookup(self._starts[:-1], self._place).expanded()
        last = first + graph.lookup(counts - 1, self._place).expanded()
        # A place with fewer boxes than the most repeats its last.
        index = np.maximum(np.minimum(first + np.arange(counts.max()), last), 0)
        boxes, wanted = graph.lookup(self._boxes, index), proposals.expanded()
        nearest = wanted.clip(boxes.take(0, 3), boxes.take(1, 3))
        best = ((nearest - wanted) * (nearest - wanted)).reduced("Sum", 2).argmin(1)
        return graph.node("GatherND", nearest, best.expanded(), batch_dims=1)

    def allowed(self, inputs: Array) -> Array:
        """For each place, which of these inputs pass untouched.

        `inputs` has every combination of finite inputs' values, so each box is one of its rows.
        """
        values = [np.unique(column) for column in inputs.T]

        def ranks(rows: Array) -> Array:
            each = tuple(map(np.searchsorted, values, rows.T))
            return np.asarray(np.ravel_multi_index(each, tuple(map(len, values))))

        counts = np.diff(self._starts)
        allowed = np.zeros((len(counts), len(inputs)), bool)
        allowed[np.arange(len(counts)).repeat(counts), ranks(self._boxes[..., 0])] = True
        return allowed[:, ranks(inputs)]

    def at_place(self, table: Array) -> Value:
        return self._graph.lookup(table, self._place)
