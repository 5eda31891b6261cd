"""How large a sum of noise can be, at every length at once, and the samples that make one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array


class PlannedSamples(NamedTuple):
    """Samples of one unknown whose bias, or whose loss, may depend on their bounded noise."""

    points: Array
    values: Array
    bias: Array
    noise: Array  # Half its range.
    noise_middle: Array
    planned_bias: Array  # Known before the noise, so it sets the weight.
    is_lost: Array  # Then the value and the bias mean nothing.

    def take(self, rows: Array) -> PlannedSamples:
        return PlannedSamples(*(part[rows] for part in self))


def noise_radius(variance: Array, scale: Array | float, delta: float) -> Array:
    """For a sum whose sub-Gaussian variances add up to `variance`, except with chance `delta`.

    `scale` is any positive number that was fixed before the data. The bound is tightest where the
    variance is some times larger.
    """
    spent = np.log1p(variance / scale) - 2 * np.log(delta)
    return np.asarray(np.where(variance > 0, np.sqrt((variance + scale) * spent), 0.0))
