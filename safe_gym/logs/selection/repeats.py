"""Rows that were seen before, in the same log or an earlier one, however they were rounded.

A fingerprint is a point in a square, one mix of the states and one of what was seen there, with
the rounding of each. Its 64 bits are those two roundings, as powers of 2, then the two coordinates.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ...support.arrays import Array
from .variables import Block

_BITS, _SCALE_BITS = 27, 5
_BLOCK = 256
# Where a state has a reading every so many roundings, a match may be chance.
_CROWD, _CROWD_ROWS = 16, 4
_STRETCH = 32
_MOST_CHANCE_MATCHES = 0.1


class Repeats(NamedTuple):
    is_copy: Array
    is_match: Array  # Perhaps by chance. Unlike `is_copy`, it does not depend on later rows.


def fingerprints(where: Block, where_box: Array, seen: Block, seen_box: Array) -> Array:
    (x, x_scale), (y, y_scale) = _coordinate(where, where_box), _coordinate(seen, seen_box)
    packed = (((x_scale << _SCALE_BITS | y_scale) << _BITS | x) << _BITS) | y
    return np.asarray(packed.view(np.uint64))


def _coordinate(block: Block, box: Array) -> tuple[Array, Array]:
    # Irrational weights keep the points of a lattice apart.
    weights = np.exp(-np.arange(len(box)) / np.pi)
    weights *= 2.0 ** (_BITS - 1) / weights.sum() / np.ptp(box, axis=1)
    position = (np.nan_to_num(block.values - box.mean(axis=1)) * weights).sum(axis=1)
    position = np.rint(position + 2.0 ** (_BITS - 1)).clip(0, 2**_BITS - 1)
    # What the writer kept, which a stretch of rows shows better than one with its zeros dropped.
    errors = np.nan_to_num(block.digits) @ weights
    padded = np.pad(errors, (0, -len(errors) % _BLOCK), "symmetric") if len(errors) else errors
    usual = np.repeat(np.median(padded.reshape(-1, _BLOCK), axis=1), _BLOCK)[: len(errors)]
    scale = np.ceil(np.log2(1.25 * usual + 2)).clip(0, _BITS)
    return position.astype(np.int64), scale.astype(np.int64)


def _points(prints: Array) -> Array:
    return np.asarray(prints.view(np.int64)[:, None] >> np.array([_BITS, 0]) & (2**_BITS - 1))


def _radii(prints: Array) -> Array:
    """How far rounding may have moved each point along each axis."""
    shifts = np.array([2 * _BITS + _SCALE_BITS, 2 * _BITS])
    return np.asarray(1 << (prints.view(np.int64)[:, None] >> shifts & (2**_SCALE_BITS - 1)))


def within(prints: Array) -> tuple[Repeats, Array]:
    """Which rows copy an earlier one of the same log; and the first row that each matches."""
    points, rows = prints.view(np.int64) & (2 ** (2 * _BITS) - 1), np.arange(len(prints))
    if not _repeat_count(points):
        return _none(len(points)), rows
    reach = np.minimum(_CROWD * _radii(prints)[:, 1], 2**_BITS / 4)
    firsts, is_crowded = _recurring(points, reach)
    return _copies(firsts < rows, is_crowded), firsts


def recurring_values(values: Array, error: Array) -> Array:
    """For each reading, the first of its value, or itself if chance can explain how they recur.

    They recur far more often than that in the sorted log of a held sensor.
    """
    rows = np.arange(len(values))
    if _repeat_count(values) <= _MOST_CHANCE_MATCHES * len(values):
        return rows
    firsts, is_crowded = _recurring(values, 2 * _CROWD * error)
    return firsts if np.mean((firsts < rows) & ~is_crowded) > _MOST_CHANCE_MATCHES else rows


def _none(count: int) -> Repeats:
    return Repeats(np.zeros(count, bool), np.zeros(count, bool))


def _repeat_count(keys: Array) -> int:
    return int(np.count_nonzero(np.diff(np.sort(keys)) == 0))


def _recurring(keys: Array, reach: Array) -> tuple[Array, Array]:
    """Where each key first stands, and whether a different one is within reach of it."""
    order = np.argsort(keys)
    gaps = np.concatenate([[np.inf], np.diff(keys[order]), [np.inf]])
    edges = np.flatnonzero(gaps)
    firsts, nearest = np.empty(len(keys), np.intp), np.empty(len(keys))
    firsts[order] = np.repeat(np.minimum.reduceat(order, edges[:-1]), np.diff(edges))
    nearest[order] = np.repeat(np.minimum(gaps[edges[:-1]], gaps[edges[1:]]), np.diff(edges))
    return firsts, nearest <= reach


def among(prints: Array, known: Array) -> Repeats:
    """Which rows copy one of the sorted fingerprints `known`, to within the coarser rounding."""
    if not len(known):
        return _none(len(prints))
    points, wide = _points(prints), np.array([1, _CROWD * _CROWD_ROWS])
    matches, neighbours = np.zeros((2, len(prints)), int)
    kinds = prints >> np.uint64(2 * _BITS)
    _, starts = np.unique(known >> np.uint64(2 * _BITS), return_index=True)
    for group in np.split(known, starts[1:]):
        old_points = _points(group)
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            radius = np.maximum(_radii(group[:1]), _radii(prints[rows[:1]]))
            matches[rows] += _count_near(points[rows], old_points, radius)
            neighbours[rows] += _count_near(
                points[rows], old_points, radius * wide, _CROWD_ROWS + 1
            )
    return _copies(matches > 0, neighbours > _CROWD_ROWS)


def _count_near(points: Array, others: Array, radius: Array, most: int = 1) -> Array:
    tree = scipy.spatial.KDTree(others / radius, balanced_tree=False)
    distances, _ = tree.query(points / radius, range(1, most + 1), p=np.inf, distance_upper_bound=1)
    return np.asarray(np.isfinite(distances).sum(axis=1))


def merged(*prints: Array) -> Array:
    """Sorted, with each fingerprint once."""
    joined = np.sort(np.concatenate(prints))
    return np.delete(joined, np.flatnonzero(joined[1:] == joined[:-1]))


def in_stretches(is_match: Array) -> Array:
    """The matches that are too many in a row to be chance."""
    if not is_match.any():
        return is_match
    stretch = np.ones(min(_STRETCH, len(is_match)), bool)
    return np.asarray(scipy.ndimage.binary_opening(is_match, stretch))


def _copies(is_match: Array, is_crowded: Array) -> Repeats:
    """In a crowd, dropping each match would keep only the rare values, and so distort the noise.

    There, only whole stretches of matches go, each with the row that ends it.
    """
    if not is_match.any():
        return Repeats(is_match, is_match)
    is_copy = np.where(is_crowded, scipy.ndimage.binary_dilation(in_stretches(is_match)), is_match)
    return Repeats(is_copy, is_match)
