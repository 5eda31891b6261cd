"""Estimates of what a tube certificate covers, from seeded samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from ...errors import SafeGymError
from ...expressions.interval import Interval
from ...support.arrays import Array
from ..diagnosis import Diagnosis, Edge
from ..interface import Problem
from .readings import draws, observations_of, readings_of
from .search.emptiness import why_no_haven
from .search.planner import Planner

_BISECTIONS = 7
_NEAR = 0.05  # Of a state's range.


class TubeDiagnosis(Diagnosis):
    """`sampled` tells which of the `draws` the set contains. Its points are observations."""

    def __init__(
        self,
        problem: Problem,
        planner: Planner,
        contains: Callable[[Array], Array],
        sampled: Callable[[], Array],
    ) -> None:
        self._problem, self._system, self._planner = problem, problem.system, planner
        self._contains, self._sampled = contains, sampled

    @cached_property
    def _homes(self) -> Array:
        width = len(self._planner.model.reading_box)
        homes = (each.home() for each in self._planner.destinations)
        readings = np.array([home for home in homes if home is not None]).reshape(-1, width)
        states = observations_of(self._system, readings)
        return np.asarray(states[self._contains(states)])

    def points(self) -> Array:
        """The havens stand in for a set too small for any sample to find."""
        found = draws(self._system)[self._sampled()]
        return np.asarray(found if len(found) else self._homes)

    def frontier(self) -> Array:
        points, box = self.points(), self._system.observation_box
        if not (len(points) and len(self._homes)):
            return points
        outward = (points - self._homes[0]) / np.ptp(box, axis=1)
        outward[:, self._system.is_measured.sum() :] = 0.0
        outward /= np.maximum(np.abs(outward).max(axis=1, keepdims=True), 1e-9)
        beyond = points + 2 * _NEAR * np.ptp(box, axis=1) * outward
        may_be_safe = self._meets(beyond, surely=False)
        return np.asarray(points[may_be_safe][~self._contains(beyond[may_be_safe])])

    def _meets(self, observations: Array, *, surely: bool) -> Array:
        """Whether each is in the box and meets the constraints. A hidden state is in its start."""
        problem, system = self._problem, self._system
        states, signals = np.hsplit(readings_of(system, observations), [len(system.state_names)])
        unknowns = [band.at(states)[:, 0] for band in problem.bands]
        meets, unsure = system.in_box(states), np.ptp(system.start_box, axis=1) / 2
        own = [
            Interval.of(values) if is_measured else Interval.of(values).widened(half)
            for values, is_measured, half in zip(states.T, system.is_measured, unsure, strict=True)
        ]
        inputs = [Interval(*ends) for ends in system.input_box]
        arguments = [*own, *unknowns, *problem.ranges, *inputs, *map(Interval.of, signals.T)]
        for constraint in self._system.constraints:
            values = constraint.over(arguments)
            if set(constraint.variables) & set(self._system.roles.inputs):
                values = Interval.of(values.high)  # A state meets it if some input does.
            meets &= (values.low if surely else values.high) >= 0
        return meets

    def surely_safe(self, states: Array) -> Array:
        return np.asarray(self._meets(states, surely=True))

    def levels(self) -> tuple[float, float]:
        raise SafeGymError('method "tube" cannot give `levels`: they need the grid')

    def edges(self) -> list[Edge]:
        """Along each axis from the first haven, with the other states at rest."""
        if not len(self._homes):
            return []
        best, model = self._problem.best_guess(), self._planner.model
        informed = replace(
            self._planner, model=model.knowing(self._system, best.bands, best.parameters)
        )
        edges = []
        for axis, name in enumerate(compress(self._system.state_names, self._system.is_measured)):
            ends = self._system.observation_box[axis]
            for side, wall in zip(("low", "high"), ends, strict=True):
                state = self._reach(axis, wall)
                edge, width = float(state[axis]), np.ptp(ends)
                state[axis] += np.sign(wall - edge) * _NEAR * width / 2
                if informed.plan(readings_of(self._system, state[None])[0]):
                    limit = "data"
                elif self._meets(state[None], surely=False)[0]:
                    limit = "actuator"
                else:
                    limit = "constraint"
                edges.append(Edge(f"{name} {side}", edge, {limit: 1.0}))
        return edges

    def _reach(self, axis: int, wall: float) -> Array:
        inside: Array = self._homes[0].copy()
        for _ in range(_BISECTIONS):
            trial = inside.copy()
            trial[axis] = (inside[axis] + wall) / 2
            if self._contains(trial[None])[0]:
                inside = trial
            else:
                wall = trial[axis]
        return inside

    def why_empty(self) -> str:
        return why_no_haven(self._system, self._planner.model)
