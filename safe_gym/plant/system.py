"""`System`: all that the shield knows of a plant."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ..errors import SafeGymError
from ..expressions.formula import Formula
from ..expressions.parser import NAME, plain
from ..support.arrays import Array, choice, positive, whole
from ..support.files import PathLike, blaming
from . import actuators, schema, variables
from . import sensors as sensing
from .document import read_plant_text, split_plant
from .environment import Environment
from .robots.robot import Robot
from .roles import Roles
from .symbols import Symbols
from .unknown import read_unknown

MAX_STATES, MAX_INPUTS = 24, 12
MAX_UNKNOWNS, MAX_PARAMETERS, MAX_DISTURBANCES = 8, 32, 16
MAX_SIGNALS, MAX_CONSTRAINTS, MAX_DEFINITIONS = 32, 256, 100


class System:
    """x' = f(x, q) + g(x, q) u, or the next state in discrete time, with constraints H(x, q) >= 0.

    q is what is uncertain: the unknowns, the parameters and the disturbances. `roles` says where
    each variable stands among a formula's arguments. The arguments here are the keys of a plant
    file, with those of [safety] at the top level. It never holds the truth.

    An *observation* is the measured states in the file's order, and then the signals.
    """

    def __init__(
        self,
        *,
        dt: float | None = None,
        states: Mapping[str, Sequence[float]] | None = None,
        inputs: Mapping[str, Sequence[float] | Mapping[str, Any]] | None = None,
        dynamics: Mapping[str, str] | None = None,
        constraints: Sequence[str] | None = None,
        robot: Mapping[str, Any] | None = None,
        unknowns: Mapping[str, Mapping[str, Any]] | None = None,
        parameters: Mapping[str, Sequence[float] | Mapping[str, Any]] | None = None,
        disturbances: Mapping[str, Sequence[float] | Mapping[str, Any]] | None = None,
        signals: Mapping[str, Mapping[str, Any]] | None = None,
        sensors: Mapping[str, float | Mapping[str, Any]] | None = None,
        model_error: float | Mapping[str, float] | None = None,
        definitions: Mapping[str, str | float] | None = None,
        environment: Mapping[str, Any] | None = None,
        wraps: Sequence[str] | None = None,
        goal: str | None = None,
        horizon: int | None = None,
        time: str = "continuous",
        name: str = "plant",
        barrier_rate: float | None = None,
        lyapunov: str | None = None,
        lyapunov_rate: float | None = None,
        cells: int | Sequence[int] | None = None,
    ) -> None:
        self.name = str(name)
        self.time = choice(time, ("continuous", "discrete"), "time")
        self.environment = None if environment is None else Environment(environment)
        if dt is None and self.environment is not None:
            # A map's own numbers may well hold its step.
            dt = self.environment.step_length(f"{dynamics} {definitions}" * (time != "discrete"))
        self.dt = positive(dt, "dt")
        self.robot = None if robot is None else Robot(robot, self.environment, dynamics is None)
        moving = self.robot if dynamics is None else None
        self._own_entries: dict[str, set[str]] = {}
        if moving is not None:
            if self.time != "continuous":
                raise SafeGymError('time: a robot moves in "continuous" time. Remove this key')
            own = {"states": states, "inputs": inputs}
            own |= {"parameters": parameters, "disturbances": disturbances}
            self._own_entries = {k: set(schema.table(v or {}, k)) for k, v in own.items()}
            (states, turning), inputs = moving.states(states), moving.inputs(inputs)
            wraps = [*turning, *schema.listed(wraps or [])]
            masses, frictions = moving.uncertain({*(definitions or ()), *(unknowns or ())})
            parameters = masses | schema.table(parameters or {}, "parameters")
            disturbances = frictions | schema.table(disturbances or {}, "disturbances")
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
        self.barrier_rate = _rate(barrier_rate, "safety.barrier_rate")
        self.lyapunov_rate = _rate(lyapunov_rate, "safety.lyapunov_rate")
        self.horizon = None if horizon is None else whole(horizon, "safety.horizon")
        self.cells = _cells(cells, len(self.state_names))

        defined = schema.named(definitions, "definitions", 0, MAX_DEFINITIONS)
        self.roles = Roles(
            states=self.state_names,
            unknowns=self.unknown_names,
            parameters=self.parameter_names,
            disturbances=self.disturbance_names,
            inputs=self.input_names,
            signals=self.signal_names,
            accelerations=len(moving.joint_names) if moving else 0,
        )
        points = self.robot.coordinates(self.roles) if self.robot else {}
        names = self.roles.names
        for repeated in (k for k in (*names, *points) if [*names, *points, *defined].count(k) > 1):
            raise SafeGymError(f"'{repeated}' names two of the plant's variables and definitions")
        turns = {axis: turn for axis, turn in enumerate(self.turns.tolist()) if turn}
        self._symbols = Symbols(names, self.variable_box, defined, turns, points)
        equations = {} if moving else schema.keyed(dynamics, "dynamics", self.state_names)
        conditions = [] if self.robot and constraints is None else schema.listed(constraints)
        self._texts: dict[str, Any] = {
            **({} if moving else {"dynamics": equations}),
            "constraints": conditions,
            "lyapunov": lyapunov,
            **({"definitions": defined} if defined else {}),
            **({} if goal is None else {"goal": goal}),
        }
        self.dynamics: tuple[Formula, ...]
        self.inverse_dynamics: tuple[Formula, ...] = ()
        if moving:
            self.dynamics, self.inverse_dynamics = moving.equations(
                self.roles, self._symbols, self.variable_box
            )
        else:
            self.dynamics = self._read_dynamics(equations)
        self.rates = self._as_rates(self.dynamics)
        self._read_constraints(conditions)
        self.lyapunov = None if lyapunov is None else self.formula(lyapunov, "safety.lyapunov")
        self.goal = None if goal is None else self.formula(goal, "safety.goal", self.signal_names)
        if self.environment is not None:
            observed = self.observation_names
            self.environment.read_maps(observed, self._symbols, self.roles, self.input_box)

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

    def _read_dynamics(self, equations: dict[str, Any]) -> tuple[Formula, ...]:
        others, rows = self.roles.names[len(self.state_names) :], []
        for axis, name in enumerate(self.state_names):
            key = f"dynamics.{name}"
            rows.append(self.formula(equations[name], key, others, periodic=False))
            self._symbols.require_periodic(rows[-1], key, axis if self.time == "discrete" else None)
        return tuple(rows)

    def _as_rates(self, rows: Sequence[Formula]) -> tuple[Formula, ...]:
        """Of x' in continuous time, and of next - x in discrete time."""
        is_map = self.time == "discrete"
        return tuple(row.minus_variable(a) if is_map else row for a, row in enumerate(rows))

    @cached_property
    def _affine_parts(self) -> list[tuple[Formula, tuple[Formula, ...]]]:
        """Raises unless the dynamics are affine in the inputs."""
        return [
            self._symbols.split_affine(row, f"dynamics.{name}", list(self.roles.inputs))
            for name, row in zip(self.state_names, self.dynamics, strict=True)
        ]

    @cached_property
    def drift(self) -> tuple[Formula, ...]:
        return tuple(drift for drift, _ in self._affine_parts)

    @cached_property
    def gain(self) -> tuple[tuple[Formula, ...], ...]:
        return tuple(gains for _, gains in self._affine_parts)

    def _read_constraints(self, conditions: list[Any]) -> None:
        if len(conditions) > MAX_CONSTRAINTS:
            raise SafeGymError(f"safety.constraints: more than the limit of {MAX_CONSTRAINTS}")
        others = self.roles.names[len(self.state_names) :]
        self.constraints = tuple(
            self.formula(text, f"safety.constraints[{index}]", others)
            for index, text in enumerate(conditions)
        )
        used = {index for each in self.constraints for index in each.collected.variables}
        self.limits_inputs = bool(used.intersection(self.roles.inputs))
        if self.barrier_rate and used.intersection(self.roles.disturbances):
            raise SafeGymError(
                "safety.barrier_rate: a constraint holds a disturbance, which may jump, so no rate "
                "can be promised. Remove the rate, or write the disturbance's worst value there"
            )

    @staticmethod
    def from_toml(path: PathLike) -> System:
        """Read a plant file. Its [simulation] table is left behind."""
        text = read_plant_text(path)
        with blaming(path):
            return System(**split_plant(text)[0])

    def to_dict(self) -> dict[str, Any]:
        """Plain data such that `System(**data)` is this system."""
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
            "horizon": self.horizon,
            "environment": self.environment and self.environment.to_table(),
            "robot": self.robot and self.robot.to_table(),
        }
        data: dict[str, Any] = {
            "name": self.name,
            "time": self.time,
            "dt": self.dt,
            "states": dict(zip(states, self.state_box.tolist(), strict=True)),
            "inputs": self._actuators.to_table(),
            "unknowns": {each.name: each.to_table(states) for each in self.unknowns},
            "barrier_rate": self.barrier_rate,
            "lyapunov_rate": self.lyapunov_rate,
            "cells": self.cells and list(self.cells),
            **{key: value for key, value in optional.items() if value},
            **copy.deepcopy(self._texts),
        }
        for key in data.keys() & self._own_entries.keys():  # The robot gives the rest again.
            data[key] = {k: v for k, v in data[key].items() if k in self._own_entries[key]}
        return data

    def assuming(self, known: Mapping[str, str | float]) -> System:
        """The system with unknowns, parameters or disturbances replaced by what `known` gives."""
        values = schema.keyed(known, "known", [], self.uncertain_names)

        def fill(text: object, meanings: Mapping[str, object] = values) -> str:
            pattern = rf"(?<![\w.]){NAME}\b(?!\s*\()"
            return re.sub(
                pattern,
                lambda m: f"({meanings[m[0]]})" if m[0] in meanings else m[0],
                plain(str(text)),
            )

        data = self.to_dict()
        # A value may use a definition from below the place where it lands, so spell those out.
        for name, text in reversed(data.get("definitions", {}).items()):
            values.update({key: fill(value, {name: text}) for key, value in values.items()})
        data["constraints"] = [fill(text) for text in data["constraints"]]
        for table in data.keys() & {"dynamics", "definitions"}:
            data[table] = {key: fill(text) for key, text in data[table].items()}
        for table in data.keys() & {"unknowns", "parameters", "disturbances"}:
            data[table] = {key: entry for key, entry in data[table].items() if key not in values}
        if self.robot is not None:
            kept = {k: v for k, v in values.items() if k in self.robot.uncertain_names}
            data["definitions"] = kept | data.get("definitions", {})
        return System(**data)

    def formula(
        self, text: object, key: str, others: Sequence[str] = (), *, periodic: bool = True
    ) -> Formula:
        """Parse an expression in the states and `others`, and check that it is always defined."""
        formula = self._symbols.read(text, key, (*self.state_names, *others))
        if periodic:
            self._symbols.require_periodic(formula, key)
        return formula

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

    def __deepcopy__(self, memo: dict[int, Any]) -> System:
        return self  # Nothing changes it after construction.

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            vars(System(**(_keys_of_format_1(state) if "_texts" in state else state)))
        )

    def __repr__(self) -> str:
        return f"<System {self.name!r}: {self.time}, variables {', '.join(self.roles.names)}>"


def _keys_of_format_1(attributes: dict[str, Any]) -> dict[str, Any]:
    """Stored agents of format 1 may hold a system pickled as its attributes."""
    states, inputs = attributes["state_names"], attributes["input_names"]
    same = ("name", "time", "dt", "barrier_rate", "lyapunov_rate", "cells")
    return {
        "states": dict(zip(states, attributes["state_box"], strict=True)),
        "inputs": dict(zip(inputs, attributes["input_box"], strict=True)),
        "unknowns": {each.name: each.to_table(states) for each in attributes["unknowns"]},
        **{key: attributes[key] for key in same},
        **attributes["_texts"],
    }


def _rate(value: object, key: str) -> float | None:
    return None if value is None else positive(value, key)


def _cells(value: object, dimensions: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    counts = [whole(count, "cells", least=2) for count in schema.listed(value)]
    if len(counts) not in (1, dimensions):
        raise SafeGymError("cells: give one number, or one for each state")
    return tuple(counts * (dimensions // len(counts)))
