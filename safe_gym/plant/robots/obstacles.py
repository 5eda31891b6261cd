"""The key `avoid`: a constraint for each obstacle and each capsule that may meet it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...expressions.formula import Formula, evaluate
from ...expressions.interval import Interval
from ...expressions.parser import plain
from ...support.arrays import Array, choice, number
from .. import schema
from .links import Link, outward
from .terms import Term, call, clipped, snapped, vector
from .tree import FIXED, Shape, Tree

_SAMPLES, _MOST_BOXES, _MOST_SPLITS = 256, 2048, 24
_STILL = 1e-3  # Of a capsule's radius. Files often miss a right angle by 1e-4.


class _Clearance(NamedTuple):
    shape: Shape
    formula: Formula
    is_still: bool = False  # Whether no joint moves any of its link to or from the obstacle.


class Scene:
    """`signals` has the meaning of each signal, and `box` the range of every variable."""

    def __init__(
        self, tree: Tree, links: Sequence[Link], signals: Mapping[str, Term], box: Array
    ) -> None:
        self._tree, self._links, self._signals, self._box = tree, links, signals, box
        self._sides = [Interval(*ends) for ends in box]

    def constraints(self, obstacles: object) -> Iterator[tuple[str, Formula]]:
        """Each with the words by which a message names it."""
        for index, entry in enumerate(schema.listed(obstacles)):
            key = f"robot.avoid[{index}]"
            if self._tree.shapes is None:
                raise SafeGymError(f"{key}: this copy of the model has no shapes. Name its file")
            is_ball = "sphere" in schema.table(entry, key)
            for shape, formula, is_still in (self._ball if is_ball else self._plane)(entry, key):
                link, obstacle = self._tree.bodies[shape.body].name, "ball" if is_ball else "plane"
                name = f"{key} (the link {link} and the {obstacle})"
                if _is_never_negative(formula, self._box):
                    continue
                if not _is_never_negative(Formula.as_written(-formula.node), self._box):
                    yield name, formula
                elif not is_still:
                    raise SafeGymError(
                        f"{name}: a capsule of radius {shape.radius:.3g} round that link meets the "
                        f"{obstacle} in every pose. Move the {obstacle}, or check its numbers"
                    )
                elif formula.over(self._sides).low < -shape.radius * (1 + _STILL):
                    warnings.warn(
                        f"{name}: the link is always in the plane, and no joint can move it out. "
                        "It is left out, as the base is",
                        stacklevel=1,
                    )

    def _number(self, value: object, key: str) -> Term:
        if isinstance(value, str):
            return self._signals[choice(plain(value), self._signals, f"{key} (a signal's name)")]
        return Term.of(number(value, key))

    def _vector(self, value: object, key: str) -> Array:
        if len(entries := schema.listed(value)) != 3:
            raise SafeGymError(f"{key}: must be [x, y, z], got {value!r:.60}")
        return vector(self._number(entry, key) for entry in entries)

    def _range(self, term: Term) -> Interval:
        return term.formula.over(self._sides)

    def _shapes(self) -> Iterator[tuple[Shape, int, Array]]:
        """Each with its link, and its ends in that link's frame."""
        for shape in self._tree.shapes or ():
            link = self._tree.bodies[shape.body].link
            yield shape, link, self._links[link].local(np.array(shape.points))

    def _ball(self, entry: object, key: str) -> Iterator[_Clearance]:
        """(d^2 - R^2) / 2R, which is smooth, and is d - R where that is small."""
        keys = schema.keyed(entry, key, ["sphere", "radius"])
        radius = self._number(keys["radius"], f"{key}.radius")
        if self._range(radius).low < 0:
            raise SafeGymError(f"{key}.radius: must not be negative")
        centres = {FIXED: self._vector(keys["sphere"], f"{key}.sphere")}
        for j in outward(self._tree):
            link = self._links[j]
            centres[j] = link.from_parent(centres[link.parent] - link.offset)
        for shape, j, (start, end) in self._shapes():
            offset, length = centres[j] - start, float(np.linalg.norm(end - start))
            if length:
                along = (end - start)[None] / length
                offset = snapped(np.vstack([along, _normals(along)])) @ offset
                offset[0] -= clipped(Term.of(offset[0]), 0.0, length)
            reach = radius + shape.radius
            scale = 0.5 / (float(self._range(reach).middle) or 1.0)
            yield _Clearance(shape, ((offset @ offset - reach * reach) * scale).formula)

    def _plane(self, entry: object, key: str) -> Iterator[_Clearance]:
        """A capsule is clear of a plane if the balls at its ends are."""
        keys = schema.keyed(entry, key, ["plane"], ["offset", "sphere"])
        normal = self._vector(keys["plane"], f"{key}.plane")
        offset = self._number(keys.get("offset", 0), f"{key}.offset")
        squared = sum(normal * normal, Term.of(0))
        if not self._range(squared).high > 0:
            raise SafeGymError(f"{key}.plane: must be the plane's normal, which is not 0")
        size = call("sqrt", squared)
        if squared.node.is_constant:
            unit = squared.scale**-0.5
            normal, offset, size = normal * unit, offset * unit, Term.of(1)
        planes = {FIXED: (normal, -offset)}  # A point x is at the height normal . x + level.
        for j in outward(self._tree):
            link = self._links[j]
            normal, level = planes[link.parent]
            planes[j] = link.from_parent(normal), level + normal @ link.offset
        for shape, j, ends in self._shapes():
            normal, level = planes[j]
            is_still = self._range(level).width <= _STILL * shape.radius
            is_still &= all(self._range(each).width <= _STILL for each in normal)
            for end in np.unique(ends, axis=0):
                height = normal @ end + level - size * shape.radius
                yield _Clearance(shape, height.formula, bool(is_still))


def _normals(along: Array) -> Array:
    """Two rows that complete this one to a frame, with as many zeros as can be."""
    first = np.cross(along[0], np.eye(3)[np.abs(along).argmin()])
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(along[0], first)])


def _is_never_negative(formula: Formula, box: Array) -> bool:
    """True only if intervals prove it, on ever smaller parts of the box."""
    points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_SAMPLES, len(box)))
    if (evaluate([formula], points) < 0).any():
        return False
    parts, axes = box[None].copy(), formula.variables
    for split in range(_MOST_SPLITS):
        bounds = formula.over([Interval(low, high) for low, high in parts.transpose(1, 2, 0)])
        parts = parts[~np.broadcast_to(bounds.low >= 0, len(parts))]
        if not (axes and 0 < len(parts) <= _MOST_BOXES):
            break
        axis, lower = axes[split % len(axes)], parts.copy()
        lower[:, axis, 1] = parts[:, axis, 0] = parts[:, axis].mean(axis=1)
        parts = np.concatenate([lower, parts])
    return not len(parts)
