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
from .circumstances import Circumstances, Conditions, has_circumstances
from .simulation import Simulation, Step

_START_ATTEMPTS, _LAYOUT_ATTEMPTS = 10_000, 100


class Episodes:
    """A mixin. `system` is what a shield may know; `simulation` holds the truth."""

    np_random: Any
    _measurements = True  # Environments pickled in format 1 have no value of their own.
    _circumstances: Circumstances | None = None

    def _set_up(
        self, simulation: Simulation, steps: int | None, measurements: bool, copies: int = 1
    ) -> tuple[spaces.Box, spaces.Space[Any]]:
        """Returns the observation and action spaces of one copy."""
        self.simulation, self.system = simulation, simulation.system
        self._steps = simulation.steps if steps is None else whole(steps, "steps")
        self._steps = simulation.within_horizon(self._steps)
        self._measurements = schema.flag(measurements, "measurements")
        self._may_start: Callable[[Array], Array] | None = None
        if has_circumstances(self.system):
            self._circumstances = Circumstances(self.system, copies)
        low, high = self.system.observation_box.T
        return spaces.Box(low, high, dtype=np.float64), action_space(self.system)

    @property
    def start_certified(self) -> bool:
        return bool(self.simulation.start_certified)

    def restrict_starts(self, contains: Callable[[Array], Array]) -> None:
        """Shield wrappers call this with each new certified set, under `start_certified`."""
        self._may_start = contains

    def _starts(
        self, copies: int, options: dict[str, Any] | None, rows: Any = slice(None)
    ) -> tuple[Array, Array]:
        """Begin episodes for the copies `rows`. Gives their states, and their observations."""
        given = self._given(copies, options)
        self.simulation.warm_up()
        if np.isnan(given).any():
            states, seen = self._drawn(given)
        else:
            states, seen = given, self._observed(given)
        if self._circumstances is not None:
            signals = states[:, len(self.system.state_names) :]
            self._circumstances.restart(rows, signals, self.np_random)
        return states, seen

    def _given(self, copies: int, options: dict[str, Any] | None) -> Array:
        """The starts as far as the options set them, and else NaN."""
        system, count = self.system, len(self.system.state_names)
        keys = ["state", "signals"] if system.signal_names else ["state"]
        options = schema.keyed(options or {}, "options", [], keys)
        given = np.full((copies, len(self.simulation.box)), np.nan)
        if "state" in options:
            states, _ = finite_rows(options["state"], system.state_names, 'options["state"]')
            if len(states) not in (1, copies) or not system.in_box(states).all():
                raise SafeGymError(
                    f'options["state"] must be one state, or one for each copy, inside the state '
                    f"box {system.state_box.tolist()}; got {states.tolist()!s:.200}"
                )
            given[:, :count] = system.wrapped(states)
        if "signals" in options:
            signals, _ = finite_rows(options["signals"], system.signal_names, 'options["signals"]')
            if (
                len(signals) not in (1, copies)
                or (signals != signals.clip(*system.signal_box.T)).any()
            ):
                raise SafeGymError(
                    f'options["signals"] must be one row, or one for each copy, inside the ranges '
                    f"{system.signal_box.tolist()}; got {signals.tolist()!s:.200}"
                )
            given[:, count:] = signals
        return given

    def _drawn(self, given: Array) -> tuple[Array, Array]:
        """Fill in the NaNs, again and again until each row is fit to start from."""
        simulation, (low, high) = self.simulation, self.simulation.start_box.T
        states, missing = given.copy(), np.arange(len(given))
        seen = np.empty((len(given), len(self.system.observation_names)))
        is_free, is_state_given = np.isnan(given[0]), not np.isnan(given[0, 0])
        for _ in range(_LAYOUT_ATTEMPTS if is_state_given else _START_ATTEMPTS):
            drawn = simulation.wrapped(self.np_random.uniform(low, high, (len(missing), len(low))))
            states[missing] = drawn = np.where(is_free, drawn, given[missing])
            seen[missing] = self._observed(drawn)
            is_fit = ~simulation.is_at_goal(drawn)
            if self.system.signal_names:
                is_fit &= simulation.is_safe(drawn)
            if self._may_start is not None and is_fit.any():
                is_fit[is_fit] = self._may_start(seen[missing[is_fit]])
            if not len(missing := missing[~is_fit]):
                return states, seen
        if is_state_given:  # The user may start anywhere, even where no signals would do.
            return states, seen
        where = "outside the goal" if self._may_start is None else "in the certified set"
        if self.system.signal_names and self._may_start is None:
            where += " and meets the constraints, with the signals that a reset gives"
        raise SafeGymError(f"simulation.start: hardly any of it lies {where}")

    def _observed(self, states: Array) -> Array:
        simulation, count = self.simulation, len(self.system.state_names)
        if not simulation.hides_state:
            return states.copy()
        read = states[..., :count]
        if simulation.has_sensors:
            read = draws.readings(self.system, read, self.np_random)
        return self.system.observation_of(read, states[..., count:])

    def _stepped(self, rows: Any, states: Array, inputs: Array) -> Step:
        """One step of the copies `rows`. If that is one index, the arrays have one dimension."""
        is_one = states.ndim == 1
        gusts = self._disturbances(1)[0] if is_one else self._disturbances(len(inputs))
        if self._circumstances is None:
            return self.simulation.step(list(states.T), list(inputs.T), list(gusts.T))
        signals = states[..., len(self.system.state_names) :]
        blocks = self._circumstances.advance(
            [rows] if is_one else rows, *np.atleast_2d(signals, inputs), self.np_random
        )
        acting, *conditions = (list(block[0] if is_one else block.T) for block in blocks)
        return self.simulation.step(list(states.T), acting, list(gusts.T), Conditions(*conditions))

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
