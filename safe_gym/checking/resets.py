"""Resets that nothing marks, in a log: rare, lone steps that the model misses by far."""

import numpy as np
import scipy

from ..support.arrays import Array
from .fitting import Fit, improved, middle
from .model import Model
from .transitions import Transitions

_MOST_RESETS, _FAR, _ROUNDS = 0.12, 8.0, 3


def unmarked_resets(model: Model, steps: Transitions) -> Array:
    """Each is missed by more than a usual step moves, and by far more than the others are."""
    constants, is_reset = middle(model.constant_box), np.zeros(steps.size, bool)
    moves = np.abs(np.nan_to_num(model.system.difference(steps.next_states, steps.states)))
    for _ in range(_ROUNDS):
        found = Fit.at(model, steps, constants).residuals
        if not found.is_tested.any():
            break
        # One step's prediction forgets a reset at once, but a hidden state needs an observer.
        predictor = -1 if model.system.is_measured.all() else 0
        gaps, rooms = np.abs(found.gaps[:, predictor]), found.rooms[:, predictor]
        usual = _FAR * np.quantile(gaps[found.is_tested], 1 - 2 * _MOST_RESETS, axis=0)
        least = np.maximum(usual, np.median(moves[found.is_tested], axis=0))
        is_reset = (gaps > np.maximum(rooms, least)).any(axis=1)
        if predictor == 0:
            is_reset &= ~np.append(False, is_reset[:-1])
        if not 0 < is_reset.sum() <= _MOST_RESETS * steps.size:
            return np.zeros(steps.size, bool)
        constants = improved(Fit.at(model, steps.without(is_reset), constants), 1.0).usual
    return np.asarray(is_reset & ~scipy.ndimage.binary_opening(is_reset, np.ones(3, bool)))
