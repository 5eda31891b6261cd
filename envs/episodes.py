"""What the single and the vector environment share: spaces, starts, sensors and measurements."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_gym import SafeGymError
from safe_gym.plant import schema
from safe_gym.support.arrays import Array, finite_rows, whole

from . import draws
from .actions import action_space
from .simulation import Simulation

_START_ATTEMPTS = 10_000


class Episodes:
    """A mixin. `system` is what a shield may know; `simulation` holds the truth."""

    np_random: Any
    _measurements = True  # Environments pickled in format 1 have no value of their own.

    def _set_up(
        self, simulation: Simulation, steps: int | None, measurements: bool
    ) -> tuple[spaces.Box, spaces.Space[Any]]:
        """Returns the observation and action spaces of one copy."""
        self.simulation, self.system = simulation, simulation.system
        self._steps = simulation.steps if steps is None else whole(steps, "steps")
        self._steps = simulation.within_horizon(self._steps)
        self._measurements = schema.flag(measurements, "measurements")
        self._may_start: Callable[[Array], Array] | None = None
        low, high = self.system.state_box.T
        return spaces.Box(low, high, dtype=np.float64), action_space(self.system)

    @property
    def start_certified(self) -> bool:
        return bool(self.simulation.start_certified)

    def restrict_starts(self, contains: Callable[[Array], Array]) -> None:
        """Shield wrappers call this with each new certified set, under `start_certified`."""
        self._may_start = contains

    def _starts(self, copies: int, options: dict[str, Any] | None) -> tuple[Array, Array]:
        """The states, and their observations."""
        system = self.system
        if "state" in schema.keyed(options or {}, "options", [], ["state"]):
            assert options is not None
            states, _ = finite_rows(options["state"], system.state_names, 'options["state"]')
            if len(states) not in (1, copies) or not system.in_box(states).all():
                raise SafeGymError(
                    f'options["state"] must be one state, or one for each copy, inside the state '
                    f"box {system.state_box.tolist()}; got {states.tolist()!s:.200}"
                )
            states = np.array(np.broadcast_to(system.wrapped(states), (copies, states.shape[1])))
            return states, self._observed(states)
        low, high = self.simulation.start_box.T
        (states, seen), missing = np.empty((2, copies, len(low))), np.ones(copies, bool)
        for _ in range(_START_ATTEMPTS):
            drawn = system.wrapped(self.np_random.uniform(low, high, (missing.sum(), len(low))))
            states[missing], seen[missing] = drawn, self._observed(drawn)
            missing = self.simulation.is_at_goal(states)
            if self._may_start is not None:
                missing |= ~self._may_start(seen)
            if not missing.any():
                return states, seen
        where = "outside the goal" if self._may_start is None else "in the certified set"
        raise SafeGymError(f"simulation.start: hardly any of it lies {where}")

    def _observed(self, states: Array) -> Array:
        if self.simulation.has_sensors:
            return draws.readings(self.system, states, self.np_random)
        return states.copy()

    def _disturbances(self, copies: int) -> Array:
        if self.system.disturbance_names:
            return draws.disturbances(self.system, copies, self.np_random)
        return np.empty((copies, 0))

    def _measurement_noise(self, *copies: int) -> Array | None:
        """None if this environment gives no measurements."""
        noise = self.simulation.noise
        if noise is None:
            return None
        # It is drawn even when they are off, so that a seed gives the same episodes either way.
        drawn: Array = noise * self.np_random.standard_normal((*copies, len(noise)))
        return drawn if self._measurements else None
