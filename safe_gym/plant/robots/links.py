"""A frame for each link, whose z is its joint's axis, and the ways between those frames."""

import math
from collections.abc import Sequence

import numpy as np

from ...support.arrays import Array
from .terms import SNAP, Term, call, snapped, vector
from .tree import FIXED, Tree

_PARALLEL = 1e-3  # Axes nearer than this angle have no common normal worth following.


class Link:
    """`axes` and `origin` are its frame in the world at the reference pose.

    A point x of this frame is at `offset` + C Rz(angle) x in its parent's, with C constant.
    """

    def __init__(self, tree: Tree, index: int, position: Term) -> None:
        joint = tree.joints[index]
        self.parent, self.is_hinge = joint.parent, joint.is_hinge
        self.axes, self.origin = _frame(tree, index)
        axes, origin = _frame(tree, joint.parent)
        self._constant = axes.T @ self.axes
        self.offset = vector(snapped(axes.T @ (self.origin - origin)))
        if self.is_hinge:
            # As much of C as is a turn about z goes into the angle, but for quarter turns.
            turn = math.atan2(-self._constant[0, 1], self._constant[0, 0])
            phase = math.remainder(turn - joint.reference, math.pi / 2)
            phase *= abs(phase) > SNAP
            self._constant = snapped(self._constant @ _about_z(-phase - joint.reference))
            self._cos, self._sin = call("cos", position + phase), call("sin", position + phase)
        else:
            self._constant = snapped(self._constant)
            self._cos, self._sin = Term.of(1), Term.of(0)
            self.offset += self._constant[:, 2] * vector([position - joint.reference])

    def from_parent(self, direction: Array) -> Array:
        x, y, z = self._constant.T @ direction
        return vector([self._cos * x + self._sin * y, self._cos * y - self._sin * x, z])

    def to_parent(self, direction: Array) -> Array:
        x, y, z = direction
        turned = vector([self._cos * x - self._sin * y, self._cos * y + self._sin * x, z])
        return np.asarray(self._constant @ turned)

    def local(self, points: Array) -> Array:
        """Points of the world at the reference pose, in this frame."""
        return snapped((np.asarray(points) - self.origin) @ self.axes)


def links_of(tree: Tree, positions: Sequence[Term]) -> list[Link]:
    return [Link(tree, index, position) for index, position in enumerate(positions)]


def outward(tree: Tree) -> list[int]:
    """The joints, each after its parent."""
    return sorted(range(len(tree.joints)), key=lambda joint: len(tree.path_to(joint)))


def in_world(links: Sequence[Link], link: int, point: Array) -> Array:
    """Where a point goes that moves with this link, given where it is at the reference pose."""
    place = vector(point if link == FIXED else links[link].local(point))
    while link != FIXED:
        place, link = links[link].offset + links[link].to_parent(place), links[link].parent
    return place


def _frame(tree: Tree, index: int) -> tuple[Array, Array]:
    """As Denavit and Hartenberg choose it: x is normal to this axis and to the next."""
    if index == FIXED:
        return np.eye(3), np.zeros(3)
    joint = tree.joints[index]
    z = np.array(joint.axis)
    children = [each for each in tree.joints if each.parent == index]
    own = [body.rotation for body in tree.bodies if body.link == index]
    choices = [np.cross(z, child.axis) for child in children]
    choices += [np.subtract(child.anchor, joint.anchor) for child in children]
    choices += [*np.transpose(own[0] if own else np.eye(3))]
    across = (each - z * (z @ each) for each in choices)
    x = next(each for each in across if np.linalg.norm(each) > _PARALLEL)
    x = x - z * (z @ x)
    x /= np.linalg.norm(x)
    return np.column_stack([x, np.cross(z, x), z]), np.array(joint.anchor)


def _about_z(angle: float) -> Array:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
