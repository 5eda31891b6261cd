"""A robot's model as plain data. Every vector is in the world's frame, at the reference pose."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...expressions.parser import plain
from ...support.arrays import Array

FIXED = -1  # In place of a joint's index, for what no joint moves.
MAX_JOINTS = 12

Vector = list[float]


class Joint(NamedTuple):
    """A joint that moves. All that is rigid with its far side is its *link*."""

    name: str
    parent: int  # The next joint towards the base, or FIXED.
    is_hinge: bool  # Or else a slide.
    anchor: Vector
    axis: Vector
    reference: float = 0.0
    limits: Vector | None = None
    speed: float | None = None
    armature: float = 0.0
    damping: float = 0.0
    stiffness: float = 0.0
    spring_rest: float = 0.0
    friction: float = 0.0
    torque_limits: Vector | None = None  # On the sum over its actuators.


class Body(NamedTuple):
    name: str
    link: int  # The last joint that moves it, or FIXED.
    position: Vector
    rotation: list[Vector]  # Its columns are the body's own axes.
    mass: float = 0.0
    centre: Vector | None = None  # Of mass.
    inertia: list[Vector] | None = None  # About the centre.


class Actuator(NamedTuple):
    """Its force is gain u + bias . (1, gear q, gear q'), and its torque is gear times that."""

    name: str
    joint: int
    limits: Vector | None = None  # Of u.
    gear: float = 1.0
    gain: float = 1.0
    bias: Vector | None = None
    force_limits: Vector | None = None


class Shape(NamedTuple):
    """A capsule: all within `radius` of the segment between its two `points`.

    Those of a link together enclose its collision shapes. `body` is the first that has any.
    """

    body: int
    points: list[Vector]
    radius: float


class Tree(NamedTuple):
    """`shapes` is None if they were not read."""

    gravity: Vector
    joints: tuple[Joint, ...]
    bodies: tuple[Body, ...]
    actuators: tuple[Actuator, ...]
    shapes: tuple[Shape, ...] | None = None

    def to_table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"gravity": list(self.gravity)}
        for key in _RECORDS:
            if (records := getattr(self, key)) is not None:
                table[key] = [_without_defaults(record) for record in records]
        return table

    @staticmethod
    def from_table(table: Mapping[str, Any]) -> Tree:
        try:
            records: dict[str, Any] = {
                key: tuple(_RECORDS[key](**entry) for entry in entries)
                for key, entries in table.items()
                if key != "gravity"
            }
            tree = Tree(list(table["gravity"]), **records)
            _check(tree)
        except (KeyError, TypeError, ValueError) as error:
            raise SafeGymError(
                f"robot.model: must be a file's name, or a table that safe-gym wrote ({error})"
            ) from None
        return tree

    def is_sprung(self, joint: int) -> bool:
        """Whether a spring or a servo gives a torque that depends on this joint's position."""
        servos = [a for a in self.actuators if a.joint == joint and a.bias and a.bias[1]]
        return bool(self.joints[joint].stiffness or servos)

    def path_to(self, link: int) -> list[int]:
        """The joints from the base out to this one."""
        path: list[int] = []
        while link != FIXED:
            path.insert(0, link)
            link = self.joints[link].parent
        return path


_RECORDS: dict[str, Any] = {
    "joints": Joint,
    "bodies": Body,
    "actuators": Actuator,
    "shapes": Shape,
}

_SHAPES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("gravity", "anchor", "axis", "position", "centre", "bias"), (3,)),
    **dict.fromkeys(("limits", "torque_limits", "force_limits"), (2,)),
    **{"rotation": (3, 3), "inertia": (3, 3), "points": (2, 3)},
}


def _check(tree: Tree) -> None:
    """Raises ValueError unless it is a tree, with numbers of the right shapes."""
    joints, shapes = range(len(tree.joints)), tree.shapes or ()
    moved = [index for index, body in enumerate(tree.bodies) if body.link != FIXED]
    indices = {"parent": [FIXED, *joints], "link": [FIXED, *joints], "joint": joints, "body": moved}
    records: list[Any] = [*tree.joints, *tree.bodies, *tree.actuators, *shapes]
    entries = [pair for record in records for pair in _without_defaults(record).items()]
    for key, value in [("gravity", tree.gravity), *entries]:
        if key == "name" or key in indices:
            is_right = (
                type(value) is str
                if key == "name"
                else type(value) is int and value in indices[key]
            )
        else:
            is_right = np.shape(value) == _SHAPES.get(key, ()) and bool(np.isfinite(value).all())
        if not is_right or (key == "axis" and abs(np.linalg.norm(value) - 1) > 1e-12):
            raise ValueError(f"it has {key} = {value!r:.60}")
    if any(b.inertia is not None and (b.link == FIXED or b.centre is None) for b in tree.bodies):
        raise ValueError("a mass has no place")
    rooted = {FIXED}
    for _ in joints:
        rooted |= {j for j in joints if tree.joints[j].parent in rooted}
    if not 0 < len(joints) == len(rooted) - 1 <= MAX_JOINTS:
        raise ValueError(f"its joints are not a tree of 1 to {MAX_JOINTS}")


def _without_defaults(record: Any) -> dict[str, Any]:
    defaults = record._field_defaults
    return {
        key: np.array(value).tolist()
        for key, value in record._asdict().items()
        if key not in defaults or value != defaults[key]
    }


def symbol(name: str) -> str:
    """A name from a model, as an expression can spell it."""
    return re.sub(r"\W|^(?=\d)", "_", plain(name))


def placed(body: Body, point: Vector) -> Array:
    """A point of the body's own frame."""
    return np.asarray(np.array(body.position) + np.array(body.rotation) @ point)
