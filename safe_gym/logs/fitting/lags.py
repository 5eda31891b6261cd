"""Whether a log that the model does not explain looks as if its inputs lagged."""

from itertools import pairwise

import numpy as np
import scipy

from ...plant.system import System
from ...support.arrays import Array
from ..selection.steps import Steps
from . import prediction
from .least_squares import StepFit

_LAGS = 2.0 ** np.arange(0, 8.5, 0.5)  # Time constants, in steps.
_BLOCKS = (1, 8, 24)  # A sum over a block of steps has the sensors' errors only at its ends.
_LEAST_GAIN, _SUMS_FOR_A_TERM = 0.5, 4
_NUDGE = 1e-4


def _lagged(steps: Steps, inputs: Array, lag: float) -> Array:
    """The inputs through a first-order lag, which each run starts at rest."""
    keep, result = np.exp(-1 / lag), np.empty(inputs.shape)
    for first, last in pairwise([0, *np.flatnonzero(np.diff(steps.rows) != 1) + 1, len(inputs)]):
        changes = inputs[first:last] - inputs[first]
        result[first:last] = inputs[first] + scipy.signal.lfilter(
            [1 - keep], [1, -keep], changes, 0
        )
    return result


def _left(terms: Array, residuals: Array, block: int) -> float:
    """The sum of squares that least squares leaves, over blocks of steps."""
    starts = np.arange(0, len(terms), block)
    matrix = np.add.reduceat(terms, starts).reshape(-1, terms.shape[-1])
    values = np.add.reduceat(residuals, starts).ravel()
    if len(values) < _SUMS_FOR_A_TERM * matrix.shape[1]:
        return 1.0
    matrix = matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)
    return float(((values - matrix @ np.linalg.lstsq(matrix, values, 1e-9)[0]) ** 2).sum()) + 1e-300


def notes(system: System, steps: Steps, fit: StepFit) -> list[str]:
    m, sizes = len(system.input_names), np.ptp(system.input_box, axis=1)
    nudges = _NUDGE * np.pad(np.diag(sizes), ((1, 0), (0, len(system.signal_names))))
    ends = [
        prediction.explicitly(system, steps.states, fit.values, steps.actions + u) for u in nudges
    ]
    by_inputs = np.stack(ends[1:], axis=2) - ends[0][..., None]
    known, residuals = fit.effects / fit.scatter[:, None], fit.residuals / fit.scatter
    if not (
        np.isfinite(by_inputs).all() and np.isfinite(known).all() and np.isfinite(residuals).all()
    ):
        return []
    inputs, shares = steps.actions[:, :m], []
    for lag in _LAGS:
        changes = by_inputs / fit.scatter[:, None] * (_lagged(steps, inputs, lag) - inputs)[:, None]
        terms = np.concatenate([known, changes], axis=2)
        shares.append(min(_left(terms, residuals, n) / _left(known, residuals, n) for n in _BLOCKS))
    if min(shares) > _LEAST_GAIN:
        return []
    return [
        f"{', '.join(system.input_names)} may lag: a first-order lag of about "
        f"{_LAGS[np.argmin(shares)] * system.dt:.2g} explains {1 - min(shares):.0%} of the misfit. "
        "Give each actuator a state with `measured = false`, or a `delay`."
    ]
