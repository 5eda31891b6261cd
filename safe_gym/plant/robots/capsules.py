"""A few capsules that enclose a link's solids.

Where they lie is found by a search. Only `_enclosing` and the cuts need be right.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from .solids import Solid, directions

MOST_CAPSULES = 4  # For a link.
PAD = 1e-6  # Of the largest coordinate. A mesh's vertices are rounded to float32.

_ROUNDS, _CANDIDATES = 24, 24


class _Piece(NamedTuple):
    slack: float  # How far its capsule stands out from the whole link's convex hull.
    ends: Array
    solids: list[Solid]


def cover(solids: Sequence[Solid], tolerance: float) -> list[Solid]:
    """Capsules whose union holds every solid. The loosest is split while it passes `tolerance`."""
    solids = [solid.reduced() for solid in solids]
    points, radii = _balls(solids)
    support = (points @ directions().T + radii[:, None]).max(axis=0)
    best = pieces = [_fitted(solids, support)]
    for _ in range(MOST_CAPSULES - 1):
        if pieces[0].slack <= tolerance:
            break
        pieces = [*pieces[1:], *_halves(pieces[0].solids, support)]
        pieces.sort(key=lambda piece: -piece.slack)
        if pieces[0].slack < best[0].slack - tolerance / 4 * (len(pieces) - len(best)):
            best = pieces
    return [_enclosing(piece.ends, piece.solids) for piece in best]


def _enclosing(ends: Array, solids: Sequence[Solid]) -> Solid:
    """A capsule is convex, so it holds a solid if it holds the ball at each of its points."""
    points, radii = _balls(solids)
    radius = float(_radii(ends[None], points, radii)[0])
    return Solid(ends, radius + PAD * (float(np.abs(points).max()) + radius))


def _balls(solids: Sequence[Solid]) -> tuple[Array, Array]:
    radii = [np.full(len(solid.points), solid.radius) for solid in solids]
    return np.concatenate([solid.points for solid in solids]), np.concatenate(radii)


def _radii(ends: Array, points: Array, radii: Array) -> Array:
    """For each pair of ends, the least radius that holds all the balls."""
    axes, offsets = ends[:, 1:] - ends[:, :1], points - ends[:, :1]
    lengths = np.maximum((axes**2).sum(axis=2, keepdims=True), 1e-300)
    shares = np.clip(offsets @ axes.swapaxes(1, 2) / lengths, 0, 1)
    gaps = offsets - shares * axes
    return np.asarray((np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps)) + radii).max(axis=1))


def _outline(solids: Sequence[Solid]) -> tuple[Array, Array, Array]:
    """The balls that reach furthest in some direction, and their principal axes as rows."""
    points, radii = _balls(solids)
    outer = np.unique((points @ directions().T + radii[:, None]).argmax(axis=0))
    offsets = points[outer] - points[outer].mean(axis=0)
    return points[outer], radii[outer], np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]


def _halves(solids: Sequence[Solid], support: Array) -> list[_Piece]:
    """By the best of three cuts through the middle, which are compared on the solids' outlines."""
    points, _, axes = _outline(solids)

    def cut(whole: Sequence[Solid], axis: Array) -> list[_Piece]:
        level = ((points @ axis).min() + (points @ axis).max()) / 2
        sides = [[each.below(sign * axis, sign * level) for each in whole] for sign in (1, -1)]
        kept = [[solid for solid in side if solid is not None] for side in sides]
        return [_fitted(side, support) for side in kept if side]

    outlines = [solid.outline() for solid in solids]
    return cut(solids, min(axes, key=lambda axis: max(half.slack for half in cut(outlines, axis))))


def _fitted(solids: Sequence[Solid], support: Array) -> _Piece:
    """From along the principal axis, by random steps that shrink."""
    points, radii, axes = _outline(solids)
    local = points @ axes.T
    middle = (local.min(axis=0) + local.max(axis=0)) / 2
    across = np.linalg.norm((local - middle)[:, 1:], axis=1)
    radius = (across + radii).max()
    caps = np.sqrt(np.maximum((radius - radii) ** 2 - across**2, 0))
    ends = np.array(
        [[(local[:, 0] + caps).min(), *middle[1:]], [(local[:, 0] - caps).max(), *middle[1:]]]
    )
    ends, random = ends @ axes, np.random.default_rng(0)
    for step in radius * np.geomspace(0.3, 0.01, _ROUNDS):
        tried = ends + step * random.normal(size=(_CANDIDATES, 2, 3))
        tried[0] = ends
        reaches = (tried @ directions().T).max(axis=1) + _radii(tried, points, radii)[:, None]
        slacks = (reaches - support).max(axis=1)
        best = np.argmin(slacks + reaches.mean(axis=1))
        ends = tried[best]
    return _Piece(float(slacks[best]), ends, list(solids))
