"""Where to cut the parameters' box, so that a hold's end is nearly linear on each piece."""

from functools import lru_cache

import numpy as np

from ...expressions.formula import evaluate
from ...plant.system import System
from ...support.arrays import Array

_SAMPLES = 32
_LEAST_WEIGHT = 0.02  # Of a parameter that bends the path only by way of the states.
_WIDEST_SPAN, _MOST_PIECES = 0.35, 8  # A fast rate that is known no better makes a tube diverge.


@lru_cache(maxsize=32)
def _weights(system: System) -> Array:
    """For each parameter, about how much of the Jacobian times dt is owed to it, up to 1."""
    roles, box = system.roles, system.variable_box
    if system.inverse_dynamics:  # Its masses are too many to cut, and enter those linearly.
        return np.zeros(len(roles.parameters))
    points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_SAMPLES, len(box)))
    sizes, weights = np.ptp(box, axis=1), []
    for index in roles.parameters:
        largest = _LEAST_WEIGHT
        for row, rate in enumerate(system.dynamics):
            slope = rate.derivative(index)
            for other in set(slope.variables).intersection([*roles.states, index]):
                bends = evaluate([slope.derivative(other)], points)[:, 0] * points[:, index]
                size = np.nan_to_num(np.abs(bends)).mean() * sizes[other] / sizes[row]
                largest = max(largest, system.dt * size)
        weights.append(min(largest, 1.0))
    return np.array(weights)


def spans(system: System, box: Array) -> Array:
    """About each range over its size, less for a parameter that hardly bends the path."""
    keeps_sign, sizes = box[:, 0] * box[:, 1] > 0, np.abs(system.parameter_box).max(axis=1)
    ratios = np.abs(np.log(box[:, 1] / box[:, 0])), np.ptp(box, axis=1) / (sizes + 1e-300)
    return np.asarray(np.where(keeps_sign, *ratios) * _weights(system))


def lasting_spans(system: System, box: Array) -> Array:
    """0 for a per-episode parameter, since a piece of its range need not explain every step."""
    return np.asarray(spans(system, box) * ~system.is_per_episode)


def halves(box: Array, axis: int | np.intp) -> Array:
    """Two boxes that make up this one."""
    pieces = np.stack([box, box])
    low, high = box[axis]
    cut = low * np.sqrt(high / low) if low * high > 0 else (low + high) / 2
    pieces[0, axis, 1] = pieces[1, axis, 0] = np.clip(cut, low, high)
    return pieces


def cover(system: System, box: Array) -> Array:
    """A few boxes that make up this one."""
    pieces = box[None]
    while len(pieces) < _MOST_PIECES and spans(system, pieces[0]).max(initial=0) > _WIDEST_SPAN:
        pieces = np.concatenate([halves(piece, spans(system, piece).argmax()) for piece in pieces])
    return pieces
