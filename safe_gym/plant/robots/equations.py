"""A robot's equations of motion: its rigid bodies, with all that acts at its joints."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ...errors import SafeGymError
from ...expressions.formula import Formula, evaluate
from ...support.arrays import Array
from . import drives, dynamics
from .dynamics import Part
from .links import Link
from .terms import Term
from .tree import Tree

_POSES = 32
_SINGULAR = 1e-12  # The least eigenvalue of the mass matrix, over its greatest.


def parts_of(tree: Tree, links: Sequence[Link], factors: Mapping[int, Term]) -> list[Part]:
    """`factors` scale some of the bodies."""
    return [
        dynamics.part_of(
            links,
            b.link,
            factors.get(i, Term.of(1)),
            b.mass,
            np.array(b.centre),
            np.array(b.inertia),
        )
        for i, b in enumerate(tree.bodies)
        if b.inertia is not None
    ]


class Equations:
    """There is an input for each of the tree's actuators. `box` has every variable's range."""

    def __init__(
        self,
        tree: Tree,
        links: Sequence[Link],
        parts: Sequence[Part],
        states: Sequence[Term],
        inputs: Sequence[Term],
        box: Array,
        frictions: Mapping[int, Term] | None = None,
    ) -> None:
        self._tree, self._box = tree, box
        self._rigid = tree, links, dynamics.merged(parts)
        self._speeds = list(states[len(links) :])
        self._applied = drives.torques(tree, states, inputs, box)
        for j, joint in enumerate(tree.joints):
            spring = (states[j] - joint.spring_rest) * joint.stiffness
            self._applied[j] -= self._speeds[j] * joint.damping + spring
            self._applied[j] += (frictions or {}).get(j, 0.0)

    def inverse(self, accelerations: Sequence[Term]) -> tuple[Formula, ...]:
        """For each joint, the torque that these accelerations need less the torque that acts."""
        needed = dynamics.newton_euler(*self._rigid, self._speeds, accelerations)
        rows = zip(needed, accelerations, self._tree.joints, self._applied, strict=True)
        return tuple((own + (a * joint.armature - acts)).formula for own, a, joint, acts in rows)

    def forward(self) -> tuple[Formula, ...]:
        """The speeds, and then the accelerations."""
        bias = dynamics.newton_euler(*self._rigid, self._speeds, [Term.of(0)] * len(self._speeds))
        spare = [acts - own for acts, own in zip(self._applied, bias, strict=True)]
        return tuple(rate.formula for rate in self._speeds + dynamics.solve(self._matrix, spare))

    @cached_property
    def _matrix(self) -> Array:
        armature = np.diag([joint.armature for joint in self._tree.joints])
        return np.asarray(dynamics.mass_matrix(*self._rigid) + armature)

    def require_inertia(self) -> None:
        """At sampled poses. No proof rests on this: a proof fails where the matrix is singular."""
        low, high = self._box.T
        rows = np.random.default_rng(0).uniform(low, high, (_POSES, len(low)))
        entries = evaluate([entry.formula for entry in self._matrix.flat], rows)
        values, vectors = np.linalg.eigh(entries.reshape(-1, *self._matrix.shape))
        for pose in np.flatnonzero(values[:, 0] <= _SINGULAR * values[:, -1]):
            joint = self._tree.joints[int(np.abs(vectors[pose, :, 0]).argmax())]
            raise SafeGymError(
                f"robot: the joint {joint.name} moves no inertia of its own, or a negative one. "
                "Correct the model, give `armature`, or hold the joint"
            )
