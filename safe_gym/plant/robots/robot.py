"""`Robot`: the table [robot], as the variables and formulas that it adds to a plant."""

import copy
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...expressions.formula import Formula
from ...expressions.graph import Node, variable
from ...expressions.interval import Interval
from ...support.arrays import Array, choice, number, positive
from .. import schema
from ..environment import Environment
from ..roles import Roles
from ..symbols import Symbols
from . import drives
from .dynamics import part_of
from .equations import Equations, parts_of
from .links import Link, in_world, links_of
from .obstacles import Scene
from .reading import read_tree
from .terms import Term
from .tree import FIXED, Tree, Vector, placed, symbol

PAYLOAD = "payload_mass"
MAX_POINTS = 64

_GEOMETRY_KEYS = ("model", "joints", "points", "avoid")
_JOINT_KEYS = ("armature", "damping", "speed", "friction")
_DYNAMICS_KEYS = ("mass", "payload", *_JOINT_KEYS)


class Point(NamedTuple):
    """A place on a body. `position` is in the world's frame, at the reference pose."""

    body: int
    position: Array


class Robot:
    """What a plant knows of its robot. `declared` are the names that the plant's own tables give.

    Attributes:
        tree: The model, with the table's armature, damping, speed and friction in place of its
            own, and with one actuator for each input, in their order and with their names.
        has_dynamics: False if the robot gives only geometry.
        joint_names: The states that are the joints' positions.
        mass_factors: For the index of a body, the name of what scales its mass and inertia.
        frictions: For the index of a joint, the name of the torque that friction adds.
        payload: Where the point mass `payload_mass` is, or None.
        points: Those that the table names.
    """

    def __init__(
        self,
        table: object,
        environment: Environment | None,
        has_dynamics: bool,
        declared: Collection[str],
    ) -> None:
        keys = checked_keys(table, has_dynamics)
        self._model = tree = read_tree(keys, environment, Path(), has_dynamics)
        self._keys = {k: _plain_data(v) for k, v in keys.items() if k not in ("model", "joints")}
        self.has_dynamics, self._declared = has_dynamics, {*declared} if has_dynamics else set()
        self.joint_names = tuple(symbol(joint.name) for joint in tree.joints)
        _require_distinct([name + end for end in ("", "_speed") for name in self.joint_names])
        for key in (key for key in _JOINT_KEYS if key in keys):
            tree = _overridden(tree, key, keys[key])
        self.tree = tree._replace(actuators=drives.actuators_of(tree) if has_dynamics else ())
        points = schema.named(keys.get("points"), "robot.points", 0, MAX_POINTS)
        self.points = {name: self._point(at, f"robot.points.{name}") for name, at in points.items()}
        self._parameters: dict[str, Any] = {}
        self.mass_factors = self._read_masses(keys.get("mass", 0))
        self.payload = self._read_payload(keys["payload"]) if "payload" in keys else None
        self.frictions = {
            j: name
            for j, name in enumerate(f"{joint}_friction" for joint in self.joint_names)
            if name in self._declared or (has_dynamics and tree.joints[j].friction)
        }

    @property
    def uncertain_names(self) -> tuple[str, ...]:
        payload = [PAYLOAD] * (self.payload is not None)
        return (*self.mass_factors.values(), *payload, *self.frictions.values())

    def to_table(self) -> dict[str, Any]:
        return {"model": self._model.to_table(), **copy.deepcopy(self._keys)}

    def _point(self, entry: object, key: str, *more: str) -> Point:
        keys = schema.keyed(entry, key, ["body", *more], ["at"])
        at = [number(each, f"{key}.at") for each in schema.listed(keys.get("at", [0, 0, 0]))]
        if len(at) != 3:
            raise SafeGymError(f"{key}.at: must be [x, y, z] in the body's frame, got {at}")
        names = [body.name for body in self.tree.bodies]
        body = names.index(choice(keys["body"], names, f"{key}.body"))
        return Point(body, placed(self.tree.bodies[body], at))

    def _read_masses(self, value: object) -> dict[int, str]:
        share, factors = positive(value, "robot.mass", or_zero=True), {}
        if share >= 1:
            raise SafeGymError(f"robot.mass: must be a share under 1, such as 0.05; got {share:g}")
        for index, body in enumerate(self.tree.bodies):
            name = f"{symbol(body.name)}_mass_factor"
            if body.inertia is not None and (share or name in self._declared):
                factors[index], self._parameters[name] = name, [1 - share, 1 + share]
        _require_distinct(list(factors.values()))
        return factors

    def _read_payload(self, entry: Any) -> Point:
        point, key = self._point(entry, "robot.payload", "mass"), "robot.payload.mass"
        body, mass = self.tree.bodies[point.body], entry["mass"]
        if body.link == FIXED:
            raise SafeGymError(f"robot.payload.body: no joint moves {body.name}")
        mass = mass if isinstance(mass, Mapping) else {"range": mass}
        mass = schema.keyed(mass, key, ["range"], ["varies"])
        ends = schema.listed(mass["range"])
        ends = schema.bounds(ends * 2 if len(ends) == 1 else ends, key, may_be_point=True)
        self._parameters[PAYLOAD] = mass | {"range": ends}
        return point

    def completed(self, own: Mapping[str, Any], most_parameters: int) -> dict[str, Any]:
        """The tables that declare the variables: the robot's, amended by the plant's `own`."""
        tables = {key: schema.table(own[key] or {}, key) for key in own if key != "wraps"}
        states, wraps = self._states(tables["states"], schema.listed(own["wraps"] or []))
        elsewhere = self._declared - {*tables["parameters"]}
        parameters = {k: v for k, v in self._parameters.items() if k not in elsewhere}
        parameters |= tables["parameters"]
        if len(parameters) > most_parameters:
            self._refuse_factors(parameters, len(parameters) - most_parameters)
        elsewhere = self._declared - {*tables["disturbances"]}
        sizes = {name: self.tree.joints[j].friction for j, name in self.frictions.items()}
        frictions = {name: [-size, size] for name, size in sizes.items() if name not in elsewhere}
        return {
            "states": states,
            "inputs": self._inputs(tables["inputs"]),
            "parameters": parameters,
            "disturbances": frictions | tables["disturbances"],
            "wraps": wraps,
        }

    def _refuse_factors(self, parameters: Collection[str], excess: int) -> None:
        """One factor for several bodies would leave out masses that `mass` allows."""
        pairs = sorted((self.tree.bodies[i].mass, name) for i, name in self.mass_factors.items())
        lightest = [f"{name} = 1" for _, name in pairs if name in parameters]
        if len(lightest) >= excess:
            raise SafeGymError(
                f"robot.mass: with a factor for each of {len(lightest)} bodies, the plant has "
                f"{excess} parameters more than the limit of {len(parameters) - excess}. State the "
                f"lightest as known, under [definitions]: {', '.join(lightest[:excess])}"
            )

    def _states(self, own: dict[str, Any], wraps: list[Any]) -> tuple[dict[str, Any], list[str]]:
        pairs = list(zip(self.joint_names, self.tree.joints, strict=True))
        limits = {name: joint.limits for name, joint in pairs}
        limits |= {f"{name}_speed": [-j.speed, j.speed] if j.speed else None for name, j in pairs}
        table = schema.keyed(own, "states", [], limits)
        endless = [name for name, joint in pairs if joint.is_hinge and not joint.limits]
        for name in (name for name in wraps if name not in endless):
            raise SafeGymError(f"wraps: {name} is not a hinge without limits")
        turning = {name: [-math.pi, math.pi] for name in endless if name not in table}
        for name in (name for name in turning if self.tree.is_sprung(self.joint_names.index(name))):
            raise SafeGymError(
                f"states.{name}: this hinge has no limits, but a spring or a servo acts on its "
                "angle, so it cannot wrap. Give its range under [states]"
            )
        table |= turning
        for name, ends in limits.items():
            if name in table:
                _require_within(table[name], ends, f"states.{name}")
            elif not ends and name in self.joint_names:
                raise SafeGymError(
                    f"states.{name}: the model gives this slide no limits. Give them under [states]"
                )
            elif not ends:
                raise SafeGymError(f"robot.speed: the model gives {name} no limit. Add this key")
        return {name: table.get(name, ends) for name, ends in limits.items()}, [*turning, *wraps]

    def _inputs(self, own: dict[str, Any]) -> dict[str, Any]:
        limits = {actuator.name: actuator.limits for actuator in self.tree.actuators}
        given, table = schema.keyed(own, "inputs", [], limits), {}
        for name, ends in limits.items():
            entry, key = given.get(name, {}), f"inputs.{name}"
            table[name] = entry = dict(entry) if isinstance(entry, Mapping) else {"range": entry}
            if "values" in entry:
                for value in schema.listed(entry["values"]):
                    _require_within([value, value], ends, f"{key}.values")
            elif entry.setdefault("range", ends) is None:
                raise SafeGymError(
                    f"{key}: the model gives this input no range. Give one under [inputs]"
                )
            else:
                _require_within(entry["range"], ends, key)
        return table

    def links(self, roles: Roles) -> list[Link]:
        states = roles.names[: len(roles.states)]
        for name in (name for name in self.joint_names if name not in states):
            raise SafeGymError(
                f"states: the joint {name} needs a state of its name. Add it, or hold the joint by "
                "leaving it out of robot.joints"
            )
        return links_of(self.tree, [Term(variable(states.index(n))) for n in self.joint_names])

    def coordinates(self, roles: Roles) -> dict[str, Node]:
        """The meanings of tip_x and the like."""
        links = self.links(roles)
        return {
            f"{name}_{axis}": term.node
            for name, (body, position) in self.points.items()
            for axis, term in zip(
                "xyz", in_world(links, self.tree.bodies[body].link, position), strict=True
            )
        }

    def clearances(self, roles: Roles, box: Array) -> list[tuple[str, Formula]]:
        """The constraints of `avoid`, each with the words that name it."""
        signals = {roles.names[index]: Term(variable(index)) for index in roles.signals}
        scene = Scene(self.tree, self.links(roles), signals, box)
        return list(scene.constraints(self._keys.get("avoid", [])))

    def equations(
        self, roles: Roles, symbols: Symbols, box: Array
    ) -> tuple[tuple[Formula, ...], tuple[Formula, ...]]:
        """The rate of each state, and for each joint what is 0 along the motion."""
        tree, links = self.tree, self.links(roles)
        states, inputs, accelerations = (
            [Term(variable(index)) for index in role]
            for role in (roles.states, roles.inputs, roles.accelerations)
        )

        def mass(name: str) -> Term:
            formula = symbols.read(name, name, [roles.names[i] for i in roles.parameters])
            if formula.over([Interval(*ends) for ends in box]).low < 0:
                raise SafeGymError(f"{name}: a mass must not be negative")
            return Term(formula.node)

        parts = parts_of(tree, links, {i: mass(name) for i, name in self.mass_factors.items()})
        if self.payload is not None:
            link, place = tree.bodies[self.payload.body].link, self.payload.position
            parts.append(part_of(links, link, mass(PAYLOAD), 1.0, place, np.zeros((3, 3))))
        frictions = {
            j: Term(symbols.read(n, n, roles.names).node) for j, n in self.frictions.items()
        }
        equations = Equations(tree, links, parts, states, inputs, box, frictions)
        equations.require_inertia()
        return equations.forward(), equations.inverse(accelerations)


def checked_keys(table: object, has_dynamics: bool) -> dict[str, Any]:
    keys = schema.keyed(table, "robot", [], (*_GEOMETRY_KEYS, *_DYNAMICS_KEYS))
    for key in () if has_dynamics else sorted(keys.keys() & _DYNAMICS_KEYS):
        raise SafeGymError(
            f"robot.{key}: the plant has its own [dynamics], so the robot gives only geometry. "
            "Remove one of the two"
        )
    return keys


def _require_distinct(names: list[str]) -> None:
    for name in (name for name in names if names.count(name) > 1):
        raise SafeGymError(f"robot: two parts of the model would both give the name {name}")


def _overridden(tree: Tree, key: str, value: object) -> Tree:
    count = len(tree.joints)
    sizes = [positive(v, f"robot.{key}", or_zero=key != "speed") for v in schema.listed(value)]
    if len(sizes) not in (1, count):
        raise SafeGymError(
            f"robot.{key}: give one number, or one for each of the {count} joints; got {len(sizes)}"
        )
    changes: list[dict[str, Any]] = [{key: size} for size in sizes * (count // len(sizes))]
    joints = (joint._replace(**new) for joint, new in zip(tree.joints, changes, strict=True))
    return tree._replace(joints=tuple(joints))


def _require_within(value: object, limits: Vector | None, key: str) -> None:
    low, high = schema.bounds(value, key, may_be_point=True)
    if limits and (low < limits[0] or high > limits[1]):
        raise SafeGymError(f"{key}: must lie within the robot's limits, {limits}")


def _plain_data(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain_data(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain_data(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value
