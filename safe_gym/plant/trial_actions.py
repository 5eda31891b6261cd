"""Actions spread over a plant's inputs, for searches that try each."""

import math

import numpy as np

from ..support.arrays import Array, lattice
from .system import System


def trial_actions(system: System, limits: Array, count: int, most: int) -> Array:
    """A lattice within `limits`, of `count` values for each input that does not list its own.

    If that has over `most` points, always the same `most` random ones of them.
    """
    ticks = [
        np.array([value for value in values if low <= value <= high])
        if values
        else np.linspace(low, high, count).astype(np.float32).astype(float)
        for (low, high), values in zip(limits, system.input_values, strict=True)
    ]
    if math.prod(map(len, ticks)) <= most:
        return lattice(ticks)
    random = np.random.default_rng(0)
    return np.column_stack([random.choice(each, most) for each in ticks])
