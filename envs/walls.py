"""The edge of the state box. A state that wraps has none, and nor has a signal."""

from typing import Any

import numpy as np

from safe_gym import System
from safe_gym.support.arrays import Array

from .integrator import Arc, Columns


def wall_box(system: System, columns: int) -> Array:
    """For the states, and for any signals that fill the other columns."""
    box, walled = np.tile([-np.inf, np.inf], (columns, 1)), np.flatnonzero(system.turns == 0)
    box[walled] = system.state_box[walled]
    return box


class Walls:
    """With `as_block`, all the states come as one column, along its last axis."""

    def __init__(self, box: Array, *, as_block: bool = False) -> None:
        self._ends = [tuple(box.T.copy())] if as_block else box.tolist()

    def stop(self, states: Columns) -> Columns:
        """The states, kept between the walls. One that is undefined goes to the lower wall."""
        return [np.fmin(np.fmax(x, a), b) for x, (a, b) in zip(states, self._ends, strict=True)]

    def hold(self, states: Columns) -> Any:
        inside: Any = np.True_
        for x, (low, high) in zip(states, self._ends, strict=True):
            inside = inside & (x >= low) & (x <= high)
        return inside

    def are_crossed_on(self, arc: Arc) -> Any:
        crossed: Any = np.False_
        for a, b, p, q, (low, high) in zip(*arc[:4], self._ends, strict=True):
            # A cubic keeps between its ends and these two control points.
            c, d = a + p / 3, b - q / 3
            crossed = crossed | ~((b >= low) & (b <= high))
            if np.count_nonzero((c < low) | (c > high) | (d < low) | (d > high)):
                for x in _turning_values(a, b, p, q):
                    crossed = crossed | (x < low) | (x > high)
        return crossed


def _turning_values(a: Any, b: Any, p: Any, q: Any) -> list[Any]:
    """The cubic where its speed is 0; NaN if that is nowhere on the arc."""
    square, cube = 3 * (b - a) - 2 * p - q, 2 * (a - b) + p + q
    root = -(square + np.copysign(np.sqrt(square * square - 3 * cube * p), square))
    times = (np.where((t > 0) & (t < 1), t, np.nan) for t in (root / (3 * cube), p / root))
    return [a + t * (p + t * (square + t * cube)) for t in times]
