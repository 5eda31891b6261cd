"""Bounds at single states: on the dynamics, and on how fast a function of the state changes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..expressions.formula import Formula
from ..expressions.interval import Interval, stack
from ..learning.gp.band import total_gradient
from ..support.arrays import Array
from .interface import Problem


def _arguments(problem: Problem, states: Array) -> tuple[list[Any], list[Interval]]:
    states = problem.system.wrapped(states)
    bounds = [band.at(states) for band in problem.bands[: len(problem.system.unknowns)]]
    values = [bound[:, 0] for bound in bounds]
    return [*map(Interval.of, states.T), *values, *problem.ranges], bounds


def time_derivative(
    problem: Problem, functions: Sequence[Formula], states: Array, actions: Array
) -> Interval:
    """d/dt of each function of (x, d), as (N, functions). In discrete time: the change over dt."""
    system = problem.system
    arguments, bounds = _arguments(problem, states)
    motion = [row.over([*arguments, *map(Interval.of, actions.T)]) for row in system.dynamics]
    results = []
    for function in functions:
        if system.time == "discrete":
            after = [*motion, *_values_over(problem, motion), *problem.ranges]
            results.append((function.over(after) - function.over(arguments)) * (1 / system.dt))
            continue
        moving = (*system.roles.states, *system.roles.unknowns)
        partials = [function.derivative(index).over(arguments) for index in moving]
        gradient = total_gradient(partials, problem.bands[: len(bounds)], bounds)
        results.append(sum(map(Interval.__mul__, gradient, motion), Interval.of(0.0)))
    return stack(results, (len(states),))


def _values_over(problem: Problem, box: list[Interval]) -> list[Interval]:
    """Each unknown over small boxes: its bounds at the centre, plus the prior's slope."""
    sides = stack(box, np.broadcast_shapes(*(np.shape(side.low) for side in box)))
    values = []
    for band in problem.bands:
        unknown = band.unknown
        spread = sides.width[:, unknown.axes] / 2 @ unknown.max_slope + 2 * unknown.tolerance
        inside = problem.system.in_box(sides.low) & problem.system.in_box(sides.high)
        middle = band.at(problem.system.wrapped(sides.middle))[:, 0]
        values.append(middle.widened(np.where(inside, spread, np.inf)))
    return values
