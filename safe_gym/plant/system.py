"""`System`: all that the shield knows of a plant."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import SafeGymError
from ..expressions.formula import Formula
from ..expressions.parser import NAME, plain
from ..support.arrays import Array, choice, positive, whole
from ..support.files import PathLike, blaming
from . import schema, variables
from .document import read_plant_text, split_plant
from .roles import Roles
from .symbols import Symbols
from .unknown import read_unknown

MAX_STATES, MAX_INPUTS = 24, 12
MAX_UNKNOWNS, MAX_PARAMETERS, MAX_DISTURBANCES = 8, 32, 16
MAX_CONSTRAINTS, MAX_DEFINITIONS = 256, 100


class System:
    """x' = f(x, q) + g(x, q) u, or the next state in discrete time, with constraints H(x, q) >= 0.

    q is what is uncertain: the unknowns, the parameters and the disturbances. `roles` says where
    each variable stands among a formula's arguments. The arguments here are the keys of a plant
    file, with those of [safety] at the top level. It never holds the truth.
    """

    def __init__(
        self,
        *,
        dt: float,
        states: Mapping[str, Sequence[float]],
        inputs: Mapping[str, Sequence[float] | Mapping[str, Sequence[float]]],
        dynamics: Mapping[str, str],
        constraints: Sequence[str],
        unknowns: Mapping[str, Mapping[str, Any]] | None = None,
        parameters: Mapping[str, Sequence[float]] | None = None,
        disturbances: Mapping[str, Sequence[float] | Mapping[str, Any]] | None = None,
        sensors: Mapping[str, float] | None = None,
        definitions: Mapping[str, str | float] | None = None,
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
        self.dt = positive(dt, "dt")
        self.state_names, self.state_box = axes = variables.ranges(states, "states", 1, MAX_STATES)
        self.turns = variables.turns(wraps, axes)
        self.sensor_errors = variables.sensor_errors(sensors, self.state_names, self.turns)
        (self.input_names, self.input_box), self.input_values = variables.inputs(inputs, MAX_INPUTS)
        self.is_finite = np.array([bool(values) for values in self.input_values])
        self.action_box = variables.action_box(self.input_box, self.is_finite)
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
        )
        names = self.roles.names
        for repeated in (key for key in names if [*names, *defined].count(key) > 1):
            raise SafeGymError(f"'{repeated}' names two of the plant's variables and definitions")
        turns = {axis: turn for axis, turn in enumerate(self.turns.tolist()) if turn}
        self._symbols = Symbols(names, self.variable_box, defined, turns)
        equations = schema.keyed(dynamics, "dynamics", self.state_names)
        conditions = schema.listed(constraints)
        self._texts: dict[str, Any] = {
            "dynamics": equations,
            "constraints": conditions,
            "lyapunov": lyapunov,
            **({"definitions": defined} if defined else {}),
            **({} if goal is None else {"goal": goal}),
        }
        self._read_dynamics(equations)
        self._read_constraints(conditions)
        self.lyapunov = None if lyapunov is None else self.formula(lyapunov, "safety.lyapunov")
        self.goal = None if goal is None else self.formula(goal, "safety.goal")

    def _read_uncertain(self, unknowns: object, parameters: object, disturbances: object) -> None:
        tables = schema.named(unknowns, "unknowns", 0, MAX_UNKNOWNS)
        self.unknown_names = tuple(tables)
        self.unknowns = tuple(
            read_unknown(key, table, self.state_names, self.turns) for key, table in tables.items()
        )
        constants = variables.ranges(parameters, "parameters", 0, MAX_PARAMETERS)
        self.parameter_names, self.parameter_box = constants
        signals, self.is_zero_mean = variables.disturbances(disturbances, MAX_DISTURBANCES)
        self.disturbance_names, self.disturbance_box = signals
        self.uncertain_names = self.unknown_names + self.parameter_names + self.disturbance_names

    def _read_dynamics(self, equations: dict[str, Any]) -> None:
        others, rows = self.uncertain_names + self.input_names, []
        for axis, name in enumerate(self.state_names):
            key = f"dynamics.{name}"
            rows.append(self.formula(equations[name], key, others, periodic=False))
            self._symbols.require_periodic(rows[-1], key, axis if self.time == "discrete" else None)
        self.dynamics: tuple[Formula, ...] = tuple(rows)
        self.rates = self._as_rates(self.dynamics)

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
        others = self.uncertain_names + self.input_names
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
        inputs = zip(self.input_names, self.input_box.tolist(), self.input_values, strict=True)
        signals = zip(
            self.disturbance_names, self.disturbance_box.tolist(), self.is_zero_mean, strict=True
        )
        optional = {
            "parameters": dict(zip(self.parameter_names, self.parameter_box.tolist(), strict=True)),
            "disturbances": {
                name: {"range": ends, "zero_mean": True} if is_zero_mean else ends
                for name, ends, is_zero_mean in signals
            },
            "sensors": {
                states[a]: error for a, error in enumerate(self.sensor_errors.tolist()) if error
            },
            "wraps": [states[axis] for axis in np.flatnonzero(self.turns)],
            "horizon": self.horizon,
        }
        return {
            "name": self.name,
            "time": self.time,
            "dt": self.dt,
            "states": dict(zip(states, self.state_box.tolist(), strict=True)),
            "inputs": {name: {"values": list(v)} if v else ends for name, ends, v in inputs},
            "unknowns": {each.name: each.to_table(states) for each in self.unknowns},
            "barrier_rate": self.barrier_rate,
            "lyapunov_rate": self.lyapunov_rate,
            "cells": self.cells and list(self.cells),
            **{key: value for key, value in optional.items() if value},
            **copy.deepcopy(self._texts),
        }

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
        return np.concatenate([self.state_box, *uncertain, self.input_box])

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
