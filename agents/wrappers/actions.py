"""Between an environment's action space and the plant's inputs."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_gym import SafeGymError, System
from safe_gym.support.arrays import Array, as_rows, lattice

MOST_MASKED = 4096


class BoxActions:
    """Actions are the inputs themselves."""

    def __init__(self, system: System, dtype: Any) -> None:
        self._system, self._dtype = system, dtype
        self._finite = [(j, np.array(v)) for j, v in enumerate(system.input_values) if v]

    def inputs(self, actions: Any) -> Array:
        """A new (N, m) array. A finite input takes the nearest of its values."""
        rows, _ = as_rows(actions, self._system.input_names, "actions")
        for j, values in self._finite:
            nearest = values[
                np.abs(rows[:, [j]].clip(*self._system.input_box[j]) - values).argmin(1)
            ]
            rows[:, j] = np.where(np.isfinite(rows[:, j]), nearest, np.nan)
        return rows

    def actions(self, inputs: Array) -> Array:
        """In the space's type if that holds them exactly; a certified float64 stays as it is."""
        cast = inputs.astype(self._dtype)
        # Lists compare far faster than tiny arrays.
        fits = cast.tolist() == inputs.tolist() if len(inputs) == 1 else (cast == inputs).all()
        return cast if fits else inputs


class ListedActions:
    """Action i of a Discrete space is value i; a MultiDiscrete has a column for each input."""

    def __init__(self, system: System, space: Any) -> None:
        self._values = [np.array(values) for values in system.input_values]
        self._space, self._first = space, np.reshape(space.start, -1)
        self._counts = np.array([len(values) for values in self._values])

    @property
    def counts(self) -> list[int]:
        """How many values each entry of an action has."""
        return [int(count) for count in self._counts]

    @cached_property
    def indices(self) -> Array:
        if (count := math.prod(self._counts.tolist())) > MOST_MASKED:
            raise SafeGymError(
                f"action_masks must try every combination of the inputs' values, and takes at most "
                f"{MOST_MASKED:,}; this plant has {count:,}. Use an algorithm with no masks"
            )
        return lattice(map(np.arange, self._counts))

    @cached_property
    def every_input(self) -> Array:
        return self._inputs_at(self.indices)

    def inputs(self, actions: Any) -> Array:
        given = np.asarray(actions)
        if given.dtype.kind in "iuf" and given.size and given.size % len(self._counts) == 0:
            index = given.reshape(-1, len(self._counts)) - self._first
            if ((index >= 0) & (index < self._counts) & (index == np.round(index))).all():
                return self._inputs_at(index.astype(np.intp))
        raise SafeGymError(f"actions must belong to {self._space}, got {given.tolist()!r:.80}")

    def _inputs_at(self, index: Array) -> Array:
        pairs = zip(self._values, index.T, strict=True)
        return np.column_stack([values[column] for values, column in pairs])

    def _indices_of(self, inputs: Array) -> Array:
        pairs = zip(self._values, inputs.T, strict=True)
        return np.column_stack([np.abs(u[:, None] - values).argmin(1) for values, u in pairs])

    def actions(self, inputs: Array) -> Array:
        index = self._indices_of(inputs) + self._first
        return np.reshape(index, (-1, *self._space.shape)).astype(self._space.dtype)

    def masks(self, allowed: Array) -> Array:
        """From a flag for each of `every_input` to one for each value, for MaskablePPO."""
        pairs = zip(self.indices.T, self._counts, strict=True)
        uses = np.column_stack([column[:, None] == np.arange(count) for column, count in pairs])
        return np.asarray(allowed @ uses)


Actions = BoxActions | ListedActions


def actions_of(system: System, space: Any) -> Actions:
    """Raises unless the space can carry every input as it is."""
    counts, inputs = [len(values) for values in system.input_values], len(system.input_names)
    if all(counts) and isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = [int(space.n)] if isinstance(space, spaces.Discrete) else space.nvec.tolist()
        if sizes != counts:
            raise SafeGymError(
                f"the action space is {space}, but [inputs] lists {counts} values. "
                "List one for each action, in the environment's order"
            )
        return ListedActions(system, space)
    if not isinstance(space, spaces.Box) or space.shape != (inputs,):
        raise SafeGymError(
            f"the action space must be a Box of shape ({inputs},), got {space}. For a Discrete "
            "space, list each action's value under [inputs], as in push = { values = [-1, 0, 1] }"
        )
    # The nearest float32 stands for a listed value at the end of a space.
    low, high = np.where(
        system.is_finite, system.action_box.T.astype(space.dtype), system.action_box.T
    )
    if np.any(space.low > low) or np.any(space.high < high) or space.dtype not in ("f4", "f8"):
        raise SafeGymError(
            f"the action space {space} does not hold the plant's inputs "
            f"{system.input_box.tolist()}, so the environment would alter certified actions. Fix "
            "[inputs], or put the wrapper that rescales actions outside the shield"
        )
    return BoxActions(system, space.dtype)
