"""The path of one hold in continuous time, as arcs, each with whether it crosses a wall."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safe_gym import System
from safe_gym.expressions.compiled import CompiledProgram
from safe_gym.expressions.formula import Formula
from safe_gym.expressions.graph import Node, variable
from safe_gym.plant.stiff import StiffProgram
from safe_gym.support.arrays import Array

from .integrator import Arc, Columns, arcs
from .walls import Walls, wall_box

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


def _true_rates(system: System, truth: Sequence[Formula]) -> list[Node]:
    """In the states, and then what is held."""
    roles = system.roles
    held = enumerate([*roles.parameters, *roles.disturbances, *roles.inputs], len(roles.states))
    known = {index: variable(place) for place, index in held}
    known |= {index: each.node for index, each in zip(roles.unknowns, truth, strict=True)}
    return [row.replacing(known).node for row in system.dynamics]


def _as_rows(states: Columns, held: Columns) -> tuple[Array, Array]:
    start = np.array(states, order="F").T.reshape(-1, len(states))
    rest = np.empty((len(start), len(held)))
    for column, values in enumerate(held):
        rest[:, column] = values
    return start, rest


class AsOneBlock:
    """For many states. The integrator sees one column, which is an array of copies by states."""

    def __init__(self, system: System, truth: Sequence[Formula]) -> None:
        self._rates = CompiledProgram(_true_rates(system, truth))
        self._dt = system.dt
        self._walls, self._sizes = Walls(system, as_block=True), [np.ptp(system.state_box, axis=1)]

    def path(self, states: Columns, held: Columns) -> Path:
        (start, rest), rows = _as_rows(states, held), slice(None) if states[0].ndim else 0

        def field(x: Sequence[Any]) -> Columns:
            return [self._rates(x[0], rest)]

        for arc in arcs(field, [start], self._dt, self._sizes, self._walls.stop):
            crossed = self._walls.are_crossed_on(arc).any(axis=1)
            yield Arc(*(list(block[rows].T) for (block,) in arc)), crossed[rows]


class Stiff:
    """Each copy takes steps of its own, so their arcs come all at once, as if each were a copy."""

    def __init__(self, system: System, truth: Sequence[Formula]) -> None:
        self._rates, self._walls = (
            StiffProgram(_true_rates(system, truth)),
            Walls(system, as_block=True),
        )
        self._settings = system.dt, wall_box(system), np.ptp(system.state_box, axis=1)

    def arcs(self, states: Columns, held: Columns) -> tuple[Array, Arc, Array]:
        """The copy of each arc, in order; the arcs; and whether each crosses a wall."""
        start, rest = _as_rows(states, held)
        owners, parts = self._rates.arcs(np.ascontiguousarray(start), rest, *self._settings)
        blocks = parts.swapaxes(0, 1)
        crossed = self._walls.are_crossed_on(Arc(*([block] for block in blocks))).any(axis=1)
        return owners.astype(np.intp), Arc(*(list(block.T) for block in blocks)), crossed
