"""Chooses the input r at which a rate is split, as F(x, r) + gain(x) (u - r).

Any r in the inputs' box is sound. But the two terms are bounded apart, so what they share is
counted twice, and only at r is a zero exact. The choice moves with an input's offset and unit.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...expressions.formula import Formula, evaluate
from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array, lattice

_PAIRS, _COARSE_CELLS = 32, 512
_BLOCK = 0.02  # About how much of a state's range one proof covers.
_TIE = 1e-6  # The weight of a rate's size beside its spread, and what counts as the same input.


def resting_input(system: System) -> Array:
    """The input at which the rates together are known best, and then are least."""
    sizes = np.ptp(system.state_box, axis=1)
    rates = [Formula(rate.node / size) for rate, size in zip(system.rates, sizes, strict=True)]
    return _least_spread(system, rates, system.action_box.mean(axis=1))


def reference_input(
    system: System, rate: Formula, rest: Array, is_exact: Callable[[Interval], Array]
) -> Array:
    """The input that leaves this rate the least spread, unless another has more exact zeros."""
    own = _least_spread(system, [rate], rest)
    others = np.column_stack([own, rest, _round_inputs(system), system.action_box])
    options = lattice(others)
    count = round(_COARSE_CELLS ** (1 / len(system.state_box)))
    corners = lattice([np.arange(count)] * len(system.state_box))
    edges = np.linspace(system.state_box[:, 0], system.state_box[:, 1], count + 1)
    box = [Interval(*ends) for ends in system.variable_box]
    for axis, index in zip(system.roles.states, corners.T, strict=True):
        box[axis] = Interval(edges[index, axis], edges[index + 1, axis])
    for position, values in zip(system.roles.inputs, options.T, strict=True):
        box[position] = Interval.of(values[:, None])
    exact = np.broadcast_to(is_exact(rate.over(box)), (len(options), len(corners)))
    return np.asarray(options[exact.sum(axis=1).argmax()])


def _round_inputs(system: System) -> Array:
    return np.zeros(len(system.action_box)).clip(*system.action_box.T)


def _least_spread(system: System, rates: Sequence[Formula], start: Array) -> Array:
    """By least squares in the box. An input that makes no difference stays at `start`."""
    low, high = system.action_box.T
    rows = np.concatenate([_spreads(system, rate, start) for rate in rates])
    at_start, slopes = rows[:, 0], rows[:, 1:] * (high - low)
    action, free = start.copy(), np.ones(len(start), bool)
    for _ in start:
        left = at_start + slopes @ ((action - start) / (high - low))
        action -= np.linalg.lstsq(slopes * free, left, rcond=1e-10)[0] * (high - low)
        free &= (low <= action) & (action <= high)
        action = action.clip(low, high)
    return _snapped(system, action)


def _spreads(system: System, rate: Formula, action: Array) -> Array:
    """How the rate, and then each of its gains, changes with each variable at a few points."""
    formulas, box = [rate, *map(rate.derivative, system.roles.inputs)], system.variable_box.copy()
    box[system.roles.inputs] = action[:, None]
    steps = np.ptp(box, axis=1) / 2
    steps[system.roles.states] *= _BLOCK
    draws = np.random.default_rng(0).uniform(-1, 1, (_PAIRS, len(box)))
    points = box.mean(axis=1) + np.vstack([draws, -draws]) * (np.ptp(box, axis=1) / 2 - steps)
    moves = np.diag(steps)[:, None]
    ahead, behind = (
        evaluate(formulas, (points + sign * moves).reshape(-1, len(box))) for sign in (1, -1)
    )
    with np.errstate(all="ignore"):
        rows = np.vstack([ahead - behind, _TIE * evaluate(formulas, points)])
        return np.asarray(rows[(np.abs(rows) < 1e150).all(axis=1)])


def _snapped(system: System, action: Array) -> Array:
    """An action that the shield can give, if one is within the solver's error."""
    result = action.astype(np.float32).astype(float).clip(*system.action_box.T)
    for j, (ends, zero) in enumerate(zip(system.action_box, _round_inputs(system), strict=True)):
        for value in (*ends, zero, *system.input_values[j]):
            if abs(value - action[j]) <= _TIE * np.ptp(ends):
                result[j] = value
    return result
