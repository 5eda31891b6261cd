"""A Kalman filter as the law's observer. Sizes are shares of half a range."""

import numpy as np
from scipy.linalg import solve_discrete_are

from ....support.arrays import Array
from ..proof.model import Model
from .linear import Linear, slow_axes

_DISCOUNT, _LEAST_NOISE = 0.9999, 1e-7
_WEAKEST = 1e-6
# Even where nothing disturbs a hidden state, the error that it starts with must die out.
_LEAST_UNSURE, _STAGES_TO_SETTLE = 0.005, 30


def unobservable_axes(model: Model, linear: Linear) -> Array:
    """The hidden states that no reading tells of, and that do not soon settle by themselves."""
    p, is_hidden = model.physical, model.variables["is_hidden"][: model.physical]
    if not is_hidden.any():
        return np.zeros(p, bool)
    dual = Linear.plain(linear.a[:p, :p].T, np.eye(p)[:, ~is_hidden])
    return np.asarray(slow_axes(dual, is_hidden, _WEAKEST) & is_hidden)


def observer_for(model: Model, linear: Linear, is_tracked: Array, level: float) -> Array | None:
    """Laid out as `proof/observer.py` says. `level` is the logarithm of a factor on the noise."""
    p, n, states = model.physical, model.states, model.variables[: model.physical]
    observer = np.zeros((2 * p + 1, n + model.inputs))
    observer[p:-1, : model.steered], observer[p:-1, n:] = linear.a[:p], linear.b[:p]
    observer[p:-1, np.flatnonzero(~is_tracked & (states["turn"] > 0))] = 0.0
    observer[p:-1] *= is_tracked[:, None] * (np.abs(observer[p:-1]) > 1e-9)
    observer[-1, :p] = is_tracked
    axes = np.flatnonzero(is_tracked)
    read = np.flatnonzero(~states["is_hidden"][axes])
    if not len(read):
        return observer
    errors = ((states["sensor"] + states["blur"]) / states["scale"])[axes[read]]
    noise = np.exp(np.clip(level, -14, 14)) * linear.noise[np.ix_(axes, axes)]
    unsure = np.maximum(states["sensor"] / states["scale"], _LEAST_UNSURE) / _STAGES_TO_SETTLE
    noise += np.diag(np.where(states["is_hidden"], unsure, _LEAST_NOISE)[axes] ** 2)
    a, c, unit = linear.a[np.ix_(axes, axes)], np.eye(len(axes))[read], noise.max()
    sensors = np.diag(errors**2 + 1e-10 * unit) / unit
    try:
        spread = solve_discrete_are(_DISCOUNT * a.T, c.T, noise / unit, sensors)
    except (np.linalg.LinAlgError, ValueError):
        return None
    gain = np.linalg.solve(c @ spread @ c.T + sensors, c @ spread).T
    observer[np.ix_(axes, axes[read])] = gain * (np.abs(gain) > 1e-9)
    return observer


def in_units(model: Model, observer: Array) -> Array:
    p, halves = model.physical, model.halves[: model.states + model.inputs]
    result = observer.copy()
    result[:-1] *= np.tile(halves[:p], 2)[:, None] / halves if len(observer) else 1.0
    return result
