"""What `delay` and `rate` do to actions, for simulators and policies. No proof uses it."""

import numpy as np

from ..support.arrays import Array
from .system import System


class ActionQueue:
    """It acts on rows of the past actions that `System.pending` lists, which the caller keeps."""

    def __init__(self, system: System) -> None:
        self._system, pending, inputs = system, system.pending, range(len(system.input_names))
        # Columns of the past actions with the new ones, of age 0, set after them.
        place = {each: i for i, each in enumerate([*pending, *((j, 0) for j in inputs)])}
        self._acting = [place[j, system.delays[j]] for j in inputs]
        self._shifted = [place[j, ago - 1] for j, ago in pending]
        self._limited = [j for j in inputs if system.input_rates[j] < np.inf]
        self._last = [place[j, 1] for j in self._limited]
        self.inputs = [j for j, _ in pending]  # That of each column.

    def at_start(self, copies: int) -> Array:
        return np.tile(self._system.input_starts[self.inputs], (copies, 1))

    def issue(self, pending: Array, inputs: Array) -> tuple[Array, Array]:
        """The inputs that act in this step, and what is pending after it."""
        both = np.concatenate([pending, inputs], axis=1)
        return both[:, self._acting], both[:, self._shifted]

    def slewed(self, pending: Array, wanted: Array) -> Array:
        """The nearest inputs that `rate` allows. One that is past it only by rounding stays."""
        system, inputs = self._system, wanted.copy()
        for j, last in zip(self._limited, pending[:, self._last].T, strict=True):
            most, values = system.input_rates[j] * system.dt, np.array(system.input_values[j])
            furthest = most + system.precision[len(system.state_names) + j]
            if len(values):
                is_near = np.abs(values - last[:, None]) <= furthest
                misses = np.where(is_near, np.abs(values - wanted[:, [j]]), np.inf)
                inputs[:, j] = values[misses.argmin(axis=1)]
            else:
                change = wanted[:, j] - last
                slowed = last + most * np.sign(change)
                inputs[:, j] = np.where(np.abs(change) > furthest, slowed, wanted[:, j])
        return inputs
