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
from ...support.arrays import Array, choice, number, positive
from .. import schema
from ..environment import Environment
from ..roles import Roles
from ..symbols import Symbols
from . import drives, dynamics
from .links import Link, in_world, links_of
from .reading import read_tree
from .terms import Term
from .tree import FIXED, Tree, Vector, placed, symbol

PAYLOAD = "payload_mass"

_GEOMETRY_KEYS = ("model", "joints", "points", "avoid")
_JOINT_KEYS = ("armature", "damping", "speed", "friction")
_DYNAMICS_KEYS = ("mass", "payload", *_JOINT_KEYS)


class Point(NamedTuple):
    """A place on a body. `position` is in the world's frame, at the reference pose."""

    body: int
    position: Array


class Robot:
    """What a plant knows of its robot.

    Attributes:
        tree: The model, with the table's armature, damping, speed and friction in place of its own.
        has_dynamics: False if the robot gives only geometry.
        joint_names: The states that are the joints' positions.
        actuators: One for each input, in their order and with their names.
        mass_factors: For the index of a body, the name of what scales its mass and inertia.
        frictions: For the index of a joint, the name of the torque that friction adds.
        payload: Where the point mass `payload_mass` is, or None.
        points: Those that the table names.
    """

    def __init__(self, table: object, environment: Environment | None, has_dynamics: bool) -> None:
        keys = schema.keyed(table, "robot", [], (*_GEOMETRY_KEYS, *_DYNAMICS_KEYS))
        for key in () if has_dynamics else sorted(keys.keys() & _DYNAMICS_KEYS):
            raise SafeGymError(
                f"robot.{key}: the plant has its own [dynamics], so the robot gives only geometry. "
                "Remove one of the two"
            )
        self._model = self.tree = read_tree(keys, environment, Path())
        self._keys = {k: _plain_data(v) for k, v in keys.items() if k not in ("model", "joints")}
        self.has_dynamics = has_dynamics
        self.joint_names = tuple(symbol(joint.name) for joint in self.tree.joints)
        for key in (key for key in _JOINT_KEYS if key in keys):
            self.tree = _overridden(self.tree, key, keys[key])
        self.actuators = drives.actuators_of(self.tree) if has_dynamics else ()
        self.points = {
            name: self._point(entry, f"robot.points.{name}")
            for name, entry in schema.named(keys.get("points"), "robot.points", 0, 64).items()
        }
        self._parameters: dict[str, Any] = {}
        self.mass_factors = self._read_masses(keys.get("mass", 0))
        self.payload = self._read_payload(keys["payload"]) if "payload" in keys else None
        self.frictions = {
            j: f"{self.joint_names[j]}_friction"
            for j, joint in enumerate(self.tree.joints)
            if joint.friction and has_dynamics
        }

    @property
    def uncertain_names(self) -> tuple[str, ...]:
        return (*self._parameters, *self.frictions.values())

    def to_table(self) -> dict[str, Any]:
        return {"model": self._model.to_table(), **copy.deepcopy(self._keys)}

    def _body(self, name: object, key: str) -> int:
        names = [body.name for body in self.tree.bodies]
        return names.index(choice(name, names, key))

    def _point(self, entry: object, key: str, *more: str) -> Point:
        keys = schema.keyed(entry, key, ["body", *more], ["at"])
        at = [number(each, f"{key}.at") for each in schema.listed(keys.get("at", [0, 0, 0]))]
        if len(at) != 3:
            raise SafeGymError(f"{key}.at: must be [x, y, z] in the body's frame, got {at}")
        body = self._body(keys["body"], f"{key}.body")
        return Point(body, placed(self.tree.bodies[body], at))

    def _read_masses(self, value: object) -> dict[int, str]:
        bodies = self.tree.bodies
        if isinstance(value, Mapping):
            shares = {self._body(name, "robot.mass"): share for name, share in value.items()}
        else:
            shares = dict.fromkeys(range(len(bodies)), value)
        factors = {}
        for index in sorted(shares):
            share = positive(shares[index], "robot.mass", or_zero=True)
            if share >= 1:
                raise SafeGymError(f"robot.mass: must be a share under 1, as 0.05; got {share:g}")
            if share and bodies[index].inertia is not None:
                factors[index] = f"{symbol(bodies[index].name)}_mass_factor"
                self._parameters[factors[index]] = [1 - share, 1 + share]
        return factors

    def _read_payload(self, entry: Any) -> Point:
        point = self._point(entry, "robot.payload", "mass")
        body, mass = self.tree.bodies[point.body], entry["mass"]
        if body.link == FIXED:
            raise SafeGymError(f"robot.payload.body: no joint moves {body.name}")
        if not isinstance(mass, Mapping):
            ends = schema.listed(mass)
            mass = schema.bounds(ends * (3 - len(ends)), "robot.payload.mass", may_be_point=True)
        self._parameters[PAYLOAD] = mass
        return point

    def states(self, own: object) -> tuple[dict[str, Any], list[str]]:
        """The table [states], with the plant's `own` narrowing it, and those that wrap."""
        pairs = list(zip(self.joint_names, self.tree.joints, strict=True))
        limits = {name: joint.limits for name, joint in pairs}
        limits |= {f"{name}_speed": j.speed and [-j.speed, j.speed] for name, j in pairs}
        table = schema.keyed({} if own is None else own, "states", [], limits)
        wraps = [name for name, j in pairs if j.is_hinge and not (j.limits or name in table)]
        table |= {name: [-math.pi, math.pi] for name in wraps}
        for name, ends in limits.items():
            if name in table:
                _require_within(table[name], ends, f"states.{name}")
            elif not ends and name in self.joint_names:
                raise SafeGymError(f"states.{name}: the model gives this slide no limits. Add them")
            elif not ends:
                raise SafeGymError(f"robot.speed: the model gives {name} no limit. Add this key")
        return {name: table.get(name, ends) for name, ends in limits.items()}, wraps

    def inputs(self, own: object) -> dict[str, Any]:
        """The table [inputs]. The plant's `own` may narrow a range, or add a delay or a rate."""
        limits = {actuator.name: actuator.limits for actuator in self.actuators}
        given, table = schema.keyed({} if own is None else own, "inputs", [], limits), {}
        for name, ends in limits.items():
            entry = given.get(name, {})
            entry = dict(entry) if isinstance(entry, Mapping) else {"range": entry}
            if "values" in entry:
                values = [
                    number(v, f"inputs.{name}.values") for v in schema.listed(entry["values"])
                ]
                _require_within([min(values), max(values)], ends, f"inputs.{name}")
            elif entry.setdefault("range", ends) is None:
                raise SafeGymError(f"inputs.{name}: the model gives this input no range. Add it")
            else:
                _require_within(entry["range"], ends, f"inputs.{name}")
            table[name] = entry
        return table

    def uncertain(self, taken: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its parameters and its disturbances, but for those that the plant has `taken` over."""
        sizes = {name: self.tree.joints[j].friction for j, name in self.frictions.items()}
        return (
            {name: entry for name, entry in self._parameters.items() if name not in taken},
            {name: [-size, size] for name, size in sizes.items() if name not in taken},
        )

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

    def equations(
        self, roles: Roles, symbols: Symbols, box: Array
    ) -> tuple[tuple[Formula, ...], tuple[Formula, ...]]:
        """The rate of each state, and for each joint what is 0 along the motion."""
        tree, links, count = self.tree, self.links(roles), len(self.joint_names)
        states, inputs, accelerations = (
            [Term(variable(index)) for index in role]
            for role in (roles.states, roles.inputs, roles.accelerations)
        )
        speeds, parts = states[count:], self._parts(links, symbols)
        applied = drives.torques(tree, self.actuators, states, inputs, box)
        for j, joint in enumerate(tree.joints):
            spring = (states[j] - joint.spring_rest) * joint.stiffness
            applied[j] -= speeds[j] * joint.damping + spring
            if j in self.frictions:
                applied[j] += Term(symbols.meaning(self.frictions[j]))
        needed = dynamics.newton_euler(tree, links, parts, speeds, accelerations)
        bias = dynamics.newton_euler(tree, links, parts, speeds, [Term.of(0)] * count)
        matrix = dynamics.mass_matrix(tree, links, parts)
        for j, joint in enumerate(tree.joints):
            needed[j] += accelerations[j] * joint.armature - applied[j]
            matrix[j, j] += joint.armature
        rates = speeds + dynamics.solve(matrix, [a - b for a, b in zip(applied, bias, strict=True)])
        return tuple(rate.formula for rate in rates), tuple(row.formula for row in needed)

    def _parts(self, links: list[Link], symbols: Symbols) -> list[dynamics.Part]:
        parts = []
        for index, body in enumerate(self.tree.bodies):
            if body.inertia is not None:
                name = self.mass_factors.get(index)
                factor = Term(symbols.meaning(name)) if name else Term.of(1)
                shape = body.mass, np.array(body.centre), np.array(body.inertia)
                parts.append(dynamics.part_of(links, body.link, factor, *shape))
        if self.payload is not None:
            link, mass = self.tree.bodies[self.payload.body].link, Term(symbols.meaning(PAYLOAD))
            shape = 1.0, self.payload.position, np.zeros((3, 3))
            parts.append(dynamics.part_of(links, link, mass, *shape))
        return dynamics.merged(parts)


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
    low, high = schema.bounds(value, key)
    if limits and (low < limits[0] or high > limits[1]):
        raise SafeGymError(f"{key}: must lie within the robot's limits, {limits}")


def _plain_data(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain_data(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain_data(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value
