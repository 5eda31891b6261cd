"""How fast a plant's quickest motion is beside its hold. It is an estimate, for integrators."""

from functools import lru_cache

import numpy as np

from ..expressions.formula import evaluate
from .system import System

STIFF = 8.0  # Above this, an explicit method's steps are set by its stability, not its accuracy.

_SAMPLES, _NUDGE, _QUANTILE = 64, 1e-7, 0.9


@lru_cache(maxsize=16)
def stiffness(system: System) -> float:
    """dt times the spectral radius of the Jacobian, near its largest over the ranges."""
    if system.time == "discrete":
        return 0.0
    low, high = system.variable_box.T
    count = len(system.state_names)
    points = low + (high - low) * np.random.default_rng(0).uniform(0, 0.99, (_SAMPLES, 1, len(low)))
    nudged = points + _NUDGE * (high - low) * np.eye(count + 1, len(low), -1)
    rates = evaluate(system.dynamics, nudged.reshape(-1, len(low))).reshape(_SAMPLES, -1, count)
    slopes = (rates[:, 1:] - rates[:, :1]) / (_NUDGE * (high - low)[:count])
    radii = np.abs(np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0.0))).max(axis=1)
    return float(system.dt * np.quantile(radii, _QUANTILE))
