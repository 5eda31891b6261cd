"""Where the model goes in one hold, at given values of all that is uncertain. Nothing is proved."""

from functools import lru_cache

import numpy as np

from ...errors import SafeGymError
from ...expressions.formula import evaluate
from ...plant.stiff import StiffProgram
from ...plant.system import System
from ...support.arrays import Array

_SUBSTEPS = 3
TOLERANCE = 1e-5  # Of a state's range.
_MOST_WORK = 500_000  # In substeps, times about the size of the Jacobian.
_PROBES, _FEWEST_ROWS = 16, 128


def explicitly(
    system: System, states: Array, values: Array, actions: Array, substeps: int = _SUBSTEPS
) -> Array:
    """By the classical Runge-Kutta method, or by the map itself in discrete time."""

    def rate(x: Array) -> Array:
        return evaluate(system.dynamics, x, values, actions)

    if system.time == "discrete":
        return rate(states)
    h = system.dt / substeps
    for _ in range(substeps):
        a = rate(states)
        b = rate(states + h / 2 * a)
        c = rate(states + h / 2 * b)
        states = states + h / 6 * (a + 2 * b + 2 * c + rate(states + h * c))
    return states


@lru_cache(maxsize=8)
def _program(system: System) -> StiffProgram:
    return StiffProgram([row.node for row in system.dynamics])


def _arcs(system: System, states: Array, values: Array, actions: Array) -> tuple[Array, Array]:
    walls = np.where(system.turns[:, None] > 0, [-np.inf, np.inf], system.state_box)
    start, held = (np.ascontiguousarray(each) for each in (states, np.hstack([values, actions])))
    return _program(system).arcs(start, held, system.dt, walls, np.ptp(system.state_box, axis=1))


def implicitly(system: System, states: Array, values: Array, actions: Array) -> Array:
    """With substeps that adapt. All NaN if the values make some hold impossible to follow."""
    try:
        owners, arcs = _arcs(system, states, values, actions)
    except SafeGymError:
        return np.full(states.shape, np.nan)
    return np.asarray(arcs[np.diff(owners, append=np.inf) > 0, 1])


def stiff_rows(system: System, states: Array, actions: Array) -> int:
    """How many such steps are worth predicting `implicitly`; 0 if `explicitly` is close enough."""
    middle = system.variable_box[system.roles.uncertain].mean(axis=1)
    values = np.tile(middle, (len(states), 1))
    coarse, fine = (explicitly(system, states, values, actions, n * _SUBSTEPS) for n in (1, 2))
    is_close = np.abs(coarse - fine) <= TOLERANCE * np.ptp(system.state_box, axis=1)
    if system.time == "discrete" or is_close.all():
        return 0
    few = slice(None, None, len(states) // _PROBES + 1)
    owners, _ = _arcs(system, states[few], values[few], actions[few])
    work = len(owners) / len(states[few]) * (states.shape[1] + 2) ** 2
    return max(int(_MOST_WORK / work), _FEWEST_ROWS)
