"""The path of one hold in continuous time, as arcs, each with whether it crosses a wall.

What moves is the states, and then the signals if any has a rate. What is *held* is the parameters,
the disturbances and the inputs, and then the signals' speeds, or their values if none moves.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safe_gym import System
from safe_gym.expressions.compiled import CompiledProgram
from safe_gym.expressions.formula import Formula
from safe_gym.expressions.graph import Node, Operand, variable
from safe_gym.plant.stiff import StiffProgram
from safe_gym.support.arrays import Array

from .integrator import Arc, Columns, arcs
from .walls import Walls, wall_box

Path = Iterator[tuple[Arc, Any]]


def moving_box(system: System) -> Array:
    signals = [system.signal_box] if system.signal_rates.any() else []
    return np.concatenate([system.state_box, *signals])


def places(system: System, held: Sequence[int]) -> dict[int, Operand]:
    """Each variable's place in a formula of what moves, and then of these held variables."""
    signals = system.roles.signals if system.signal_rates.any() else ()
    moving = [*system.roles.states, *signals]
    known: dict[int, Operand] = {index: variable(at) for at, index in enumerate(held, len(moving))}
    return known | {index: variable(at) for at, index in enumerate(moving)}


def _walls_and_sizes(system: System) -> tuple[Array, Array]:
    box = moving_box(system)
    return wall_box(system, len(box)), np.ptp(box, axis=1)


class ByColumns:
    """For a few states, where arithmetic on plain numbers is quickest."""

    def __init__(self, system: System, truth: Sequence[Formula]) -> None:
        self._system, self._truth = system, truth
        walls, sizes = _walls_and_sizes(system)
        self._walls, self._sizes = Walls(walls), sizes.tolist()
        self._signals = len(sizes) - len(system.state_names)

    def path(self, states: Columns, held: Columns) -> Path:
        def field(x: Sequence[Any]) -> Columns:
            values = [*x, *[each.at(x) for each in self._truth], *held]
            return [row.at(values) for row in self._system.dynamics]

        def field_with_signals(x: Sequence[Any]) -> Columns:
            first = -self._signals
            values = [*x[:first], *[each.at(x) for each in self._truth], *held[:first], *x[first:]]
            return [*(row.at(values) for row in self._system.dynamics), *held[first:]]

        velocity = field_with_signals if self._signals else field
        for arc in arcs(velocity, states, self._system.dt, self._sizes, self._walls.stop):
            yield arc, self._walls.are_crossed_on(arc)


def _true_rates(system: System, truth: Sequence[Formula]) -> list[Node]:
    """In what moves, and then what is held."""
    roles, moving = system.roles, len(moving_box(system))
    held = [*roles.parameters, *roles.disturbances, *roles.inputs, *roles.signals]
    known = places(system, held)
    known |= {index: each.node for index, each in zip(roles.unknowns, truth, strict=True)}
    speeds = range(len(roles.states) + len(held), moving + len(held))
    return [*(row.replacing(known).node for row in system.dynamics), *map(variable, speeds)]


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
        walls, sizes = _walls_and_sizes(system)
        self._walls, self._sizes = Walls(walls, as_block=True), [sizes]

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
        walls, sizes = _walls_and_sizes(system)
        self._rates = StiffProgram(_true_rates(system, truth))
        self._walls, self._settings = Walls(walls, as_block=True), (system.dt, walls, sizes)

    def arcs(self, states: Columns, held: Columns) -> tuple[Array, Arc, Array]:
        """The copy of each arc, in order; the arcs; and whether each crosses a wall."""
        start, rest = _as_rows(states, held)
        owners, parts = self._rates.arcs(np.ascontiguousarray(start), rest, *self._settings)
        blocks = parts.swapaxes(0, 1)
        crossed = self._walls.are_crossed_on(Arc(*([block] for block in blocks))).any(axis=1)
        return owners.astype(np.intp), Arc(*(list(block.T) for block in blocks)), crossed
