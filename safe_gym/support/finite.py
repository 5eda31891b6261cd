"""The check of every step, compiled."""

import math

from .arrays import Array
from .jit import compiled_inner


@compiled_inner
def are_finite(states: Array, actions: Array) -> bool:
    for block in (states, actions):
        for value in block.flat:
            if not math.isfinite(value):
                return False
    return True
