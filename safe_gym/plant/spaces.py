"""`Spaces`: a plant's variables and their ranges, apart from any formula in them."""

from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ..support.arrays import Array
from . import actuators, schema, variables
from . import sensors as sensing
from .roles import Roles
from .unknown import read_unknown

MAX_STATES, MAX_INPUTS, MAX_SIGNALS = 24, 12, 32
MAX_UNKNOWNS, MAX_PARAMETERS, MAX_DISTURBANCES = 8, 32, 16


class Spaces:
    """Its arguments are those of `System`, and the number of a robot's accelerations."""

    def __init__(
        self,
        *,
        dt: float,
        states: object,
        inputs: object,
        unknowns: object,
        parameters: object,
        disturbances: object,
        signals: object,
        sensors: object,
        model_error: object,
        wraps: object,
        accelerations: int,
    ) -> None:
        self.dt = dt
        self.state_names, self.state_box = axes = variables.ranges(states, "states", 1, MAX_STATES)
        self.turns = variables.turns(wraps, axes)
        self._sensors = sensing.read(sensors, axes, self.turns)
        self.sensor_errors, self.is_measured, self.start_box = self._sensors
        self.model_error = variables.model_error(model_error, self.state_names)
        self._actuators = actuators.read(inputs, MAX_INPUTS, self.dt)
        self.input_names, self.input_box, self.input_values = self._actuators[:3]
        self.delays, self.input_starts, self.input_rates = self._actuators[3:]
        self.is_finite = np.array([bool(values) for values in self.input_values])
        self.action_box = actuators.action_box(self.input_box, self.is_finite)
        read, self.signal_rates = variables.signals(signals, MAX_SIGNALS)
        self.signal_names, self.signal_box = read
        self._read_uncertain(unknowns, parameters, disturbances)
        self.roles = Roles(
            states=self.state_names,
            unknowns=self.unknown_names,
            parameters=self.parameter_names,
            disturbances=self.disturbance_names,
            inputs=self.input_names,
            signals=self.signal_names,
            accelerations=accelerations,
        )

    def _read_uncertain(self, unknowns: object, parameters: object, disturbances: object) -> None:
        tables = schema.named(unknowns, "unknowns", 0, MAX_UNKNOWNS)
        self.unknown_names = tuple(tables)
        self.unknowns = tuple(
            read_unknown(key, table, self.state_names, self.turns) for key, table in tables.items()
        )
        constants, self.is_per_episode = variables.parameters(parameters, MAX_PARAMETERS)
        self.parameter_names, self.parameter_box = constants
        jumping, self.is_zero_mean = variables.disturbances(disturbances, MAX_DISTURBANCES)
        self.disturbance_names, self.disturbance_box = jumping
        self.uncertain_names = self.unknown_names + self.parameter_names + self.disturbance_names

    def _tables(self) -> dict[str, Any]:
        """Its arguments, as plain data."""
        states = self.state_names
        parameters = zip(
            self.parameter_names, self.parameter_box.tolist(), self.is_per_episode, strict=True
        )
        disturbances = zip(
            self.disturbance_names, self.disturbance_box.tolist(), self.is_zero_mean, strict=True
        )
        signals = zip(self.signal_names, self.signal_box.tolist(), self.signal_rates, strict=True)
        optional = {
            "parameters": {
                name: {"range": ends, "varies": "episode"} if is_per_episode else ends
                for name, ends, is_per_episode in parameters
            },
            "disturbances": {
                name: {"range": ends, "zero_mean": True} if is_zero_mean else ends
                for name, ends, is_zero_mean in disturbances
            },
            "signals": {name: {"range": ends, "rate": float(rate)} for name, ends, rate in signals},
            "sensors": self._sensors.to_table(states),
            "model_error": {
                states[a]: error for a, error in enumerate(self.model_error.tolist()) if error
            },
            "wraps": [states[axis] for axis in np.flatnonzero(self.turns)],
        }
        return {
            "dt": self.dt,
            "states": dict(zip(states, self.state_box.tolist(), strict=True)),
            "inputs": self._actuators.to_table(),
            "unknowns": {each.name: each.to_table(states) for each in self.unknowns},
            **{key: value for key, value in optional.items() if value},
        }

    @property
    def unknown_box(self) -> Array:
        """The range of each unknown before any data."""
        sizes = [unknown.max_value + unknown.tolerance for unknown in self.unknowns]
        return schema.frozen([(-size, size) for size in sizes])

    @property
    def variable_box(self) -> Array:
        """The range of each argument of a formula, before any data."""
        uncertain = (self.unknown_box, self.parameter_box, self.disturbance_box)
        return np.concatenate([self.state_box, *uncertain, self.input_box, self.signal_box])

    @cached_property
    def prior_slopes(self) -> Array:
        """The stated bound on each unknown's gradient, as (k, n)."""
        slopes = np.zeros((len(self.unknowns), len(self.state_names)))
        for row, unknown in zip(slopes, self.unknowns, strict=True):
            row[list(unknown.axes)] = unknown.max_slope
        return slopes

    @property
    def precision(self) -> Array:
        """A few roundings to float32, for each state and then each input."""
        box = np.concatenate([self.state_box, self.input_box])
        return np.asarray(2.0**-22 * np.abs(box).max(axis=1))

    @cached_property
    def reading_error(self) -> Array:
        """How far an observed state may be from the true one: by its sensor, and by rounding."""
        return np.asarray(self.sensor_errors + 2 * self.precision[: len(self.state_box)])

    @cached_property
    def observation_names(self) -> tuple[str, ...]:
        return (*compress(self.state_names, self.is_measured), *self.signal_names)

    @cached_property
    def observation_box(self) -> Array:
        return schema.frozen(np.concatenate([self.state_box[self.is_measured], self.signal_box]))

    @cached_property
    def signal_error(self) -> Array:
        """How far an observed signal may be from the true one, by a few roundings to float32."""
        return np.asarray(2.0**-21 * np.abs(self.signal_box).max(axis=1))

    def observation_of(self, states: Array, signals: Array) -> Array:
        """The rows that exact sensors would give."""
        return np.concatenate([states[..., self.is_measured], signals], axis=-1)

    def split_observations(self, observations: Array) -> tuple[Array, Array]:
        """The states, with NaN for each that is hidden, and the signals."""
        count = int(self.is_measured.sum())
        states = np.full((*observations.shape[:-1], len(self.state_names)), np.nan)
        states[..., self.is_measured] = observations[..., :count]
        return states, observations[..., count:]

    @cached_property
    def pending(self) -> tuple[tuple[int, int], ...]:
        """(input, steps ago) for each past action that still counts: in flight, or for a rate."""
        counts = np.maximum(self.delays, self.input_rates < np.inf)
        return tuple((j, ago) for j, count in enumerate(counts) for ago in range(1, count + 1))

    @cached_property
    def keys_with_memory(self) -> tuple[str, ...]:
        """Those of its keys under which a safe action depends on more than the observation."""
        keys = {
            "`delay`": self.delays.any(),
            "an input's `rate`": (self.input_rates < np.inf).any(),
            "`measured = false`": not self.is_measured.all(),
        }
        return tuple(key for key, is_used in keys.items() if is_used)

    def in_box(self, states: Array) -> Array:
        """Any value of a state that wraps is inside."""
        low, high = self.state_box.T
        on_circle = (self.turns > 0) & np.isfinite(states)
        return np.asarray((((states >= low) & (states <= high)) | on_circle).all(axis=-1))

    def wrapped(self, states: Array) -> Array:
        """The same states, with each that wraps brought into its box."""
        if not self.turns.any():
            return states
        low, high = self.state_box.T
        with np.errstate(all="ignore"):
            turned = np.minimum(low + (states - low) % self.turns, high)
        return np.where((self.turns > 0) & ((states < low) | (states > high)), turned, states)

    def difference(self, states: Array, others: Array) -> Array:
        """states - others, the short way round for a state that wraps."""
        gap = states - others
        return np.asarray(
            gap - self.turns * np.round(gap / np.where(self.turns, self.turns, np.inf))
        )
