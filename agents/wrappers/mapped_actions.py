"""A simulator's action space, for a plant whose file maps its inputs into that space.

Policies and wrappers keep the simulator's own actions. A proposal is read as the inputs that come
nearest to giving it, and the simulator gets what the map makes of the certified inputs.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_gym import SafeGymError, System
from safe_gym.expressions.interval import Interval
from safe_gym.plant.maps import ActionMap
from safe_gym.support.arrays import Array, as_rows, lattice

from .actions import MOST_MASKED, Actions, BoxActions, ListedActions, actions_of

_KEY = "environment.action"
_ROUNDING = 2.0**-46  # Of a size: what the way there and back may lose in float64.
_PIECES = 4096


class MappedBox(BoxActions):
    def __init__(self, system: System, space: spaces.Box, action_map: ActionMap) -> None:
        super().__init__(system, space.dtype)
        self.map, self._shape = action_map, space.shape
        self._names = [str(entry) for entry in range(len(action_map.formulas))]
        low, high = _reach(system, action_map)
        self._slack = _ROUNDING * np.maximum(-low, high)
        least, most = space.low.ravel().astype(float), space.high.ravel().astype(float)
        # A space in float32 has rounded the limits that its simulator clips to.
        room = 2.0**-23 * np.maximum(-low, high)
        if (low < least - room).any() or (high > most + room).any() or space.dtype.kind != "f":
            raise SafeGymError(
                f"{_KEY}: the inputs give actions from {low.tolist()} to {high.tolist()}, which "
                f"{space} does not hold, so the environment would alter certified actions"
            )

    def inputs(self, actions: Any) -> Array:
        if len(self._shape) != 1:
            actions = np.reshape(actions, (-1, len(self._names)))
        rows = self.map.nearest_inputs(as_rows(actions, self._names, "actions")[0])
        box = self._system.action_box
        inside = rows.clip(*box.T)
        is_rounding = np.abs(inside - rows) <= _ROUNDING * np.abs(box).max(axis=1)
        return super().inputs(np.where(is_rounding, inside, rows))

    def actions(self, inputs: Array) -> Array:
        """In the space's type if that holds them, as it does a proposal that passed."""
        exact = self.map(inputs)
        cast = exact.astype(self._dtype)
        fits = (np.abs(cast - exact) <= self._slack).all()
        return np.reshape(cast if fits else exact, (-1, *self._shape))


def _reach(system: System, action_map: ActionMap) -> tuple[Array, Array]:
    """Bounds on each entry of the action, over pieces of the inputs' box."""
    box = system.action_box
    count = 1 if action_map.is_affine else max(int(_PIECES ** (1 / len(box))), 1)
    edges = [np.linspace(low, high, count + 1) for low, high in box]
    lows, highs = lattice(each[:-1] for each in edges), lattice(each[1:] for each in edges)
    pieces = [Interval(low, high) for low, high in zip(lows.T, highs.T, strict=True)]
    bounds = [each.tightly_over(pieces) for each in action_map.formulas]
    return np.array([np.min(x.low) for x in bounds]), np.array([np.max(x.high) for x in bounds])


class MappedList(ListedActions):
    """For a Discrete or MultiDiscrete space. `indices` has the action of each of `every_input`."""

    def __init__(self, system: System, space: Any, action_map: ActionMap) -> None:
        combinations = math.prod(map(len, system.input_values))
        if not 0 < combinations <= MOST_MASKED:
            raise SafeGymError(
                f"{_KEY}: the action space is {space}, so each input must list its `values`, with "
                f"at most {MOST_MASKED:,} combinations in all"
            )
        super().__init__(system, space)
        self.map = action_map
        self._counts = np.reshape(space.n if isinstance(space, spaces.Discrete) else space.nvec, -1)
        self.every_input = lattice(self._values)
        exact = action_map(self.every_input) - self._first
        self.indices = np.round(exact).astype(np.intp)
        fits = (np.abs(exact - self.indices) < 1e-9) & (exact > -0.5) & (exact < self._counts - 0.5)
        for row in np.flatnonzero(~fits.all(axis=1)):
            raise SafeGymError(
                f"{_KEY}: the inputs {self.every_input[row].tolist()} give "
                f"{(exact[row] + self._first).tolist()}, which is no action of {space}"
            )

    @property
    def by_action(self) -> Array:
        """The inputs for every action of the space, with its last entry varying fastest."""
        return self._inputs_at(lattice(map(np.arange, self._counts)))

    def _inputs_at(self, index: Array) -> Array:
        distances = np.abs(index[:, None] - self.indices).sum(axis=2)
        return np.asarray(self.every_input[distances.argmin(axis=1)])

    def _indices_of(self, inputs: Array) -> Array:
        listed = np.ravel_multi_index(
            tuple(super()._indices_of(inputs).T), [*map(len, self._values)]
        )
        return np.asarray(self.indices[listed])


def actions_for(system: System, space: Any) -> Actions:
    """Raises unless the space can carry the action of every input as it is."""
    action_map = system.environment.action_map if system.environment else None
    if action_map is None:
        return actions_of(system, space)
    if not isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete):
        raise SafeGymError(f"{_KEY}: it needs a Box, Discrete or MultiDiscrete space, got {space}")
    if (size := math.prod(space.shape or ())) != len(action_map.formulas):
        raise SafeGymError(
            f"{_KEY}: it has {len(action_map.formulas)} entries, but one of {space} has {size}"
        )
    if isinstance(space, spaces.Box):
        return MappedBox(system, space, action_map)
    return MappedList(system, space, action_map)
