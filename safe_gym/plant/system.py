"""`System`: all that the shield knows of a plant."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from ..errors import SafeGymError
from ..expressions.formula import Formula
from ..expressions.graph import ordered
from ..expressions.parser import NAME, plain
from ..support.arrays import choice, positive, whole
from ..support.files import PathLike, blaming
from . import schema
from .document import read_plant_text, split_plant
from .environment import Environment
from .robots.robot import Robot
from .spaces import MAX_PARAMETERS, Spaces
from .symbols import Symbols

MAX_CONSTRAINTS, MAX_DEFINITIONS, MAX_NODES = 256, 100, 100_000


class System(Spaces):
    """All that the shield knows of a plant: its equations, its constraints and what is uncertain.

    The arguments are the keys of a plant file, with those of [safety] at the top level. It never
    holds the true values. `roles` says where each variable stands among a formula's arguments.

    An *observation* is the measured states in the file's order, and then the signals.

    dt: how long an action is held. By default, the step of the `environment`.
    states: the range of each state. This box is a constraint too.
    inputs: for each input its range, or a table of `range` or `values`, `delay`, `start` and
        `rate`.
    dynamics: for each state, an expression for its derivative, or for its next value.
    constraints: expressions that must stay at or above 0. Optional with a `robot`.
    robot: the table [robot]. Its model gives the states, inputs and dynamics, which `states`
        and `inputs` may then narrow. With `dynamics` it gives only geometry.
    unknowns: for each unknown function, the states that it is `of` and what bounds it.
    parameters: for each constant its range, or a table of `range` and `varies`.
    disturbances: for each its range, or a table of `range` and `zero_mean`.
    signals: for each thing that is read but not controlled, its `range` and `rate`.
    sensors: for a state, its reading's greatest error, or `measured` false and a `start`.
    model_error: how far a step may end from where the equations say, as one number or by state.
    definitions: named numbers and expressions. Each may use those before it.
    environment: someone else's simulator: its `id`, `options`, `state` and `action`.
    wraps: the states whose range is a circle.
    goal: where this expression is at or above 0, the episode must end.
    horizon: the most steps in an episode. Without it the promise is for ever.
    time: "continuous" or "discrete".
    name: a title.
    barrier_rate: the fastest rate at which a constraint's value may decay, on a grid.
    lyapunov: an expression for the distance from the target, for mode "stabilize".
    lyapunov_rate: the least rate at which that must decay.
    cells: the grid's cells along each state, as one number or a list.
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
        dt, self.robot = positive(dt, "dt"), None
        defined = schema.named(definitions, "definitions", 0, MAX_DEFINITIONS)
        tables: dict[str, Any] = {"states": states, "inputs": inputs, "wraps": wraps}
        tables |= {"parameters": parameters, "disturbances": disturbances}
        self._own_entries: dict[str, set[str]] = {}
        if robot is not None:
            given = tables | {"unknowns": unknowns, "definitions": defined, "wraps": None}
            entries = {key: set(schema.table(table or {}, key)) for key, table in given.items()}
            self.robot = Robot(
                robot, self.environment, dynamics is None, set().union(*entries.values())
            )
        moving = self.robot if dynamics is None else None
        if moving is not None:
            if self.time != "continuous":
                raise SafeGymError('time: a robot moves in "continuous" time. Remove this key')
            self._own_entries = {key: entries[key] for key in tables if key != "wraps"}
            tables = moving.completed(tables, MAX_PARAMETERS)
        super().__init__(
            dt=dt,
            unknowns=unknowns,
            signals=signals,
            sensors=sensors,
            model_error=model_error,
            accelerations=len(moving.joint_names) if moving else 0,
            **tables,
        )
        self.barrier_rate = _rate(barrier_rate, "safety.barrier_rate")
        self.lyapunov_rate = _rate(lyapunov_rate, "safety.lyapunov_rate")
        self.horizon = None if horizon is None else whole(horizon, "safety.horizon")
        self.cells = _cells(cells, len(self.state_names))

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
            for row in self.inverse_dynamics:
                self._symbols.require_periodic(row, "robot")
        else:
            self.dynamics = self._read_dynamics(equations)
        self.rates = self._as_rates(self.dynamics)
        self._read_constraints(conditions)
        rows = (*(self.inverse_dynamics or self.dynamics), *self.constraints)
        if (size := len(ordered(row.node for row in rows))) > MAX_NODES:
            raise SafeGymError(
                f"the dynamics and constraints have {size:,} nodes, over the limit of {MAX_NODES:,}"
            )
        self.lyapunov = None if lyapunov is None else self.formula(lyapunov, "safety.lyapunov")
        self.goal = None if goal is None else self.formula(goal, "safety.goal", self.signal_names)
        if self.environment is not None:
            observed = self.observation_names
            self.environment.read_maps(observed, self._symbols, self.roles, self.input_box)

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
        keys = [f"safety.constraints[{index}]" for index in range(len(conditions))]
        stated = zip(keys, conditions, strict=True)
        pairs = [(key, self.formula(text, key, others)) for key, text in stated]
        for key, formula in (
            self.robot.clearances(self.roles, self.variable_box) if self.robot else ()
        ):
            self._symbols.require_periodic(formula, key)
            pairs.append((key, formula))
        if len(pairs) > MAX_CONSTRAINTS:
            raise SafeGymError(
                f"robot.avoid: each obstacle gives a constraint for each capsule that may meet it. "
                f"That makes {len(pairs)}, and the limit is {MAX_CONSTRAINTS}. Avoid fewer things"
            )
        self.constraint_keys = tuple(key for key, _ in pairs)
        self.constraints = tuple(formula for _, formula in pairs)
        used = {index for each in self.constraints for index in each.collected.variables}
        self.limits_inputs = bool(used.intersection(self.roles.inputs))
        if self.barrier_rate and used.intersection(self.roles.disturbances):
            raise SafeGymError(
                "safety.barrier_rate: a constraint holds a disturbance, which may jump, so no rate "
                "can be promised. Remove the rate, or write the disturbance's worst value there"
            )

    @staticmethod
    def from_toml(path: PathLike) -> System:
        """Read a plant file. Its [simulation] table is left behind.

        path: the file. A robot's `model` is looked for relative to it.
        """
        text = read_plant_text(path)
        with blaming(path):
            return System(**split_plant(text)[0])

    def to_dict(self) -> dict[str, Any]:
        """Plain data such that `System(**data)` is this system."""
        optional = {
            "horizon": self.horizon,
            "environment": self.environment and self.environment.to_table(),
            "robot": self.robot and self.robot.to_table(),
        }
        data: dict[str, Any] = {
            "name": self.name,
            "time": self.time,
            **self._tables(),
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
        """A new system, in which some of what is uncertain here is known.

        known: for any unknown, parameter or disturbance, the number or expression that replaces it.
        """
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
