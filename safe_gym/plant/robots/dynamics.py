"""Rigid-body dynamics as a graph: Newton-Euler, the composite-rigid-body method, and L D L^T."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from .links import Link, outward
from .terms import Term, cross, scaled, snapped, vector
from .tree import FIXED, Tree

_Z, _NOTHING = np.array([0.0, 0.0, 1.0]), vector([0, 0, 0])
_PAIRS = ((1, 2), (2, 0), (0, 1))  # The other two axes of each.


class Part(NamedTuple):
    """A rigid mass in its link's frame, times `factor`. `spread` is the integral of r r^T dm."""

    link: int
    factor: Term
    mass: float
    centre: Array
    spread: Array  # About the centre.


def part_of(
    links: Sequence[Link], link: int, factor: Term, mass: float, centre: Array, inertia: Array
) -> Part:
    """`centre` and `inertia` are in the world's frame at the reference pose."""
    axes = links[link].axes
    spread = np.trace(inertia) / 2 * np.eye(3) - axes.T @ inertia @ axes
    spread = snapped((spread + spread.T) / 2, np.abs(inertia).max() or 1.0)
    return Part(link, factor, mass, links[link].local(centre), spread)


def merged(parts: Sequence[Part]) -> list[Part]:
    """Those of one link whose factors are constant become one."""
    result = [part for part in parts if not part.factor.node.is_constant]
    known = [part for part in parts if part.factor.node.is_constant and part.factor.scale]
    for link in sorted({part.link for part in known}):
        group = [part for part in known if part.link == link]
        masses = np.array([part.mass * part.factor.scale for part in group])
        centres = np.array([part.centre for part in group])
        centre = snapped(masses @ centres / (masses.sum() or 1.0))
        spread = (centres - centre).T * masses @ (centres - centre)
        spread += sum(part.spread * part.factor.scale for part in group)
        spread = snapped(spread, np.abs(spread).max() or 1.0)
        result.append(Part(link, Term.of(1), float(masses.sum()), centre, spread))
    return result


class _Motion(NamedTuple):
    """Of a link, in its own frame. Its point r accelerates at `linear` + `field` r."""

    spin: Array
    angular: Array
    linear: Array
    field: Array


def newton_euler(
    tree: Tree,
    links: Sequence[Link],
    parts: Sequence[Part],
    speeds: Sequence[Term],
    accelerations: Sequence[Term],
) -> list[Term]:
    """The torque at each joint that gives this motion under gravity."""
    order = outward(tree)
    lift = vector(-np.array(tree.gravity))
    motions = {FIXED: _Motion(_NOTHING, _NOTHING, lift, np.array([_NOTHING] * 3))}
    for j in order:
        motions[j] = _moved(motions[links[j].parent], links[j], speeds[j], accelerations[j])
    forces = dict.fromkeys(order, _NOTHING)
    moments = dict(forces)
    for part in parts:
        _, _, linear, field = motions[part.link]
        force = scaled(linear + field @ part.centre, part.factor * part.mass)
        euler = vector(field[k] @ part.spread[i] - field[i] @ part.spread[k] for i, k in _PAIRS)
        moment = scaled(euler, part.factor) + cross(part.centre, force)
        forces[part.link] = forces[part.link] + force
        moments[part.link] = moments[part.link] + moment
    for j in reversed(order):
        if (parent := links[j].parent) != FIXED:
            force, moment = _in_parent(links[j], forces[j], moments[j])
            forces[parent], moments[parent] = forces[parent] + force, moments[parent] + moment
    return [_along(link, forces[j], moments[j]) for j, link in enumerate(links)]


def _moved(parent: _Motion, link: Link, speed: Term, acceleration: Term) -> _Motion:
    spin, angular = link.from_parent(parent.spin), link.from_parent(parent.angular)
    linear = link.from_parent(parent.linear + parent.field @ link.offset)
    carried = cross(spin, scaled(_Z, speed))
    if link.is_hinge:
        spin, angular = spin + scaled(_Z, speed), angular + carried + scaled(_Z, acceleration)
    else:
        linear = linear + 2 * carried + scaled(_Z, acceleration)
    field = np.empty((3, 3), object)
    for axis, (i, k) in enumerate(_PAIRS):
        product = spin[i] * spin[k]
        field[i, k], field[k, i] = product - angular[axis], product + angular[axis]
        field[axis, axis] = -(spin[i] * spin[i] + spin[k] * spin[k])
    return _Motion(spin, angular, linear, field)


def _in_parent(link: Link, force: Array, moment: Array) -> tuple[Array, Array]:
    force = link.to_parent(force)
    return force, link.to_parent(moment) + cross(link.offset, force)


def _along(link: Link, force: Array, moment: Array) -> Term:
    return Term.of((moment if link.is_hinge else force)[2])


def mass_matrix(tree: Tree, links: Sequence[Link], parts: Sequence[Part]) -> Array:
    """Without the armature."""
    # The integral of (r, 1) (r, 1)^T dm, over each link and all that it carries.
    composite = [np.full((4, 4), Term.of(0)) for _ in links]
    for part in parts:
        moments = part.mass * np.outer([*part.centre, 1], [*part.centre, 1])
        moments[:3, :3] += part.spread
        composite[part.link] += scaled(moments, part.factor)
    matrix = np.full((len(links), len(links)), Term.of(0))
    for j in reversed(outward(tree)):
        link, whole = links[j], composite[j]
        if link.is_hinge:
            force = cross(_Z, whole[3])
            moment = vector([-whole[0, 2], -whole[1, 2], whole[0, 0] + whole[1, 1]])
        else:
            force, moment = scaled(_Z, whole[3, 3]), cross(whole[3], _Z)
        for i in reversed(tree.path_to(j)):
            matrix[i, j] = matrix[j, i] = _along(links[i], force, moment)
            force, moment = _in_parent(links[i], force, moment)
        if link.parent != FIXED:
            for _ in range(2):  # T J T^T, a side at a time.
                whole = np.array([_carried(link, column) for column in whole.T])
            composite[link.parent] += np.where(np.tri(4, dtype=bool), whole, whole.T)
    return matrix


def _carried(link: Link, column: Array) -> Array:
    return vector([*(link.to_parent(column[:3]) + scaled(link.offset, column[3])), column[3]])


def solve(matrix: Array, right: Sequence[Term]) -> list[Term]:
    """For a positive definite matrix, which needs no pivoting."""
    count, rest, result = len(right), matrix.copy(), list(right)
    for j in range(count):
        for i in range(j + 1, count):
            ratio = rest[j, i] / rest[j, j]
            rest[i, i:] -= scaled(rest[j, i:], ratio)
            result[i] -= ratio * result[j]
    for j in reversed(range(count)):
        known = sum((rest[j, i] * result[i] for i in range(j + 1, count)), Term.of(0))
        result[j] = (result[j] - known) / rest[j, j]
    return result
