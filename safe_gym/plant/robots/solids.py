"""Convex solids, each of which holds one of a model's collision shapes."""

from __future__ import annotations

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import scipy

from ...support.arrays import Array

_SIDES = 24  # Of the prism round a cylinder.
_FEW = 8  # Points, which need no hull.
_THICKENING = 1e-5  # Of its size, for a solid that is too flat to have a hull.


class Solid(NamedTuple):
    """All within `radius` of the convex hull of `points`."""

    points: Array
    radius: float = 0.0

    def moved(self, rotation: Array, shift: Array) -> Solid:
        return Solid(self.points @ np.transpose(rotation) + shift, self.radius)

    def reduced(self) -> Solid:
        """Without the points inside its hull."""
        points, edges = _hull(self.points)
        return Solid(points[np.unique(edges)], self.radius)

    def outline(self) -> Solid:
        """Only the points that are furthest in one of `directions`. It may enclose less."""
        furthest = (directions() @ self.points.T).argmax(axis=1)
        return Solid(self.points[np.unique(furthest)], self.radius)

    def below(self, normal: Array, level: float) -> Solid | None:
        """The part of its hull where normal . x <= level, with the same radius round that."""
        is_below = self.points @ normal <= level
        if is_below.all() or not is_below.any():
            return self if is_below.any() else None
        points, edges = _hull(self.points)
        heights = points @ normal - level
        first, last = edges[heights[edges].prod(axis=1) < 0].T
        shares = (heights[first] / (heights[first] - heights[last]))[:, None]
        crossings = points[first] + shares * (points[last] - points[first])
        corners = np.concatenate([points[heights <= 0], crossings])
        return Solid(corners, self.radius)


def _hull(points: Array) -> tuple[Array, Array]:
    """Points, and pairs of them among which is every edge of their hull."""
    if len(points) <= _FEW:
        return points, np.array([(0, 0), *combinations(range(len(points)), 2)])
    try:
        faces = scipy.spatial.ConvexHull(points).simplices
    except scipy.spatial.QhullError:
        steps = _THICKENING * (np.ptp(points, axis=0).max() or 1.0) * directions()[:6]
        points = (points[:, None] + steps).reshape(-1, 3)
        faces = scipy.spatial.ConvexHull(points).simplices
    sides = np.sort(faces[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2))
    return points, np.column_stack(np.divmod(np.unique(sides @ [len(points), 1]), len(points)))


@cache
def directions() -> Array:
    """The six along the axes, and then a spiral that is spread evenly over the sphere."""
    turns = np.arange(160) + 0.5
    heights, angles = 1 - 2 * turns / len(turns), np.pi * (1 + 5**0.5) * turns
    across = np.sqrt(1 - heights**2)
    spiral = np.column_stack([across * np.cos(angles), across * np.sin(angles), heights])
    return np.concatenate([np.eye(3), -np.eye(3), spiral])


def primitive(kind: str, size: Array) -> Solid | None:
    """In its own frame. Sizes are MuJoCo's: radii and half lengths. None for another kind."""
    match kind:
        case "sphere":
            return Solid(np.zeros((1, 3)), float(size[0]))
        case "capsule":
            return Solid(np.array([[0, 0, -size[1]], [0, 0, size[1]]]), float(size[0]))
        case "box":
            return Solid(np.array([*product((-1, 1), repeat=3)]) * size)
        case "cylinder":
            angles, reach = np.arange(_SIDES) * 2 * np.pi / _SIDES, size[0] / np.cos(np.pi / _SIDES)
            rim = [(reach * np.cos(angle), reach * np.sin(angle)) for angle in angles]
            return Solid(np.array([(*at, z) for at in rim for z in (-size[1], size[1])]))
        case "ellipsoid":
            nearest_face = -scipy.spatial.ConvexHull(directions()).equations[:, 3].max()
            return Solid(directions() / nearest_face * size)
    return None
