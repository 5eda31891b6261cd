"""The path of one hold in continuous time, as arcs, each with whether it crosses a wall."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safe_gym import System
from safe_gym.expressions.compiled import CompiledProgram
from safe_gym.expressions.formula import Formula
from safe_gym.expressions.graph import variable

from .integrator import Arc, Columns, arcs
from .walls import Walls

Path = Iterator[tuple[Arc, Any]]


class ByColumns:
    """For a few states, where arithmetic on plain numbers is quickest."""

    def __init__(self, system: System, truth: Sequence[Formula]) -> None:
        self._system, self._truth = system, truth
        self._walls, self._sizes = Walls(system), np.ptp(system.state_box, axis=1).tolist()

    def path(self, states: Columns, held: Columns) -> Path:
        """`held` has the parameters, the disturbances and the inputs."""

        def field(x: Sequence[Any]) -> Columns:
            values = [*x, *[each.at(x) for each in self._truth], *held]
            return [row.at(values) for row in self._system.dynamics]

        for arc in arcs(field, states, self._system.dt, self._sizes, self._walls.stop):
            yield arc, self._walls.are_crossed_on(arc)


class AsOneBlock:
    """For many states. The integrator sees one column, which is an array of copies by states."""

    def __init__(self, system: System, truth: Sequence[Formula]) -> None:
        roles = system.roles
        held = enumerate([*roles.parameters, *roles.disturbances, *roles.inputs], len(roles.states))
        known = {index: variable(place) for place, index in held}
        known |= {index: each.node for index, each in zip(roles.unknowns, truth, strict=True)}
        self._rates = CompiledProgram([row.replacing(known).node for row in system.dynamics])
        self._dt = system.dt
        self._walls, self._sizes = Walls(system, as_block=True), [np.ptp(system.state_box, axis=1)]

    def path(self, states: Columns, held: Columns) -> Path:
        start = np.array(states, order="F").T.reshape(-1, len(states))
        rest, rows = np.empty((len(start), len(held))), slice(None) if states[0].ndim else 0
        for column, values in enumerate(held):
            rest[:, column] = values

        def field(x: Sequence[Any]) -> Columns:
            return [self._rates(x[0], rest)]

        for arc in arcs(field, [start], self._dt, self._sizes, self._walls.stop):
            crossed = self._walls.are_crossed_on(arc).any(axis=1)
            yield Arc(*(list(block[rows].T) for (block,) in arc)), crossed[rows]
