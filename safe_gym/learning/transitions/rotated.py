"""The parameters in rotated axes as well as in a box, for those that are hard to tell apart.

docs/learning.md has the proof, under "A robot's masses". Any frame and any cuts are sound.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy

from ...support.arrays import Array
from ...support.files import shaped
from .parameters import ROUNDING, Parameters, least

_NOTICEABLE = 0.04  # Of the set's width across a cut.
_MOST_ROUNDS, _CUTS_FOR_AN_AIM = 6, 3
_THINNEST = 1e4  # The most that a cut counts for in the frame, beside a face of the box.
_WORTH_ROTATING = 0.02  # What a row must gain on its axis, as a share.
_INEXACT_INVERSE = 1e-6


class RotatedParameters(Parameters):
    """Each row of the *frame*, times the parameters, is kept in a range of its own."""

    def __init__(self, prior: Array, delta: float, stored: Mapping[str, Array]) -> None:
        super().__init__(prior, delta, stored)
        count, self._is_free = len(prior), np.ptp(prior, axis=1) > 0
        self._frame, self._ranges = np.eye(count), prior.copy()
        # Where each axis and each row is least, and then where each is greatest.
        self._corners = prior.mean(axis=1) - np.sign(self._aims) * np.ptp(prior, axis=1) / 2
        self._changes = np.zeros(())  # The frame is chosen anew whenever they double.
        for name, like in self._rotated_arrays().items() if "parameter_frame" in stored else ():
            like[...] = shaped(stored[name], like.shape, np.float64)
        if not (np.isfinite(self._frame).all() and (np.diff(self._ranges) >= 0).all()):
            raise ValueError("the parameters' frame is out of range")

    def _rotated_arrays(self) -> dict[str, Array]:
        return {
            "parameter_frame": self._frame,
            "parameter_frame_ranges": self._ranges,
            "parameter_corners": self._corners,
            "parameter_changes": self._changes,
        }

    def to_arrays(self) -> dict[str, Array]:
        return super().to_arrays() | self._rotated_arrays()

    @property
    def _aims(self) -> Array:
        rows = np.concatenate([np.eye(len(self._frame)), self._frame])
        return np.concatenate([rows, -rows])

    @property
    def _shrinkages(self) -> Array:
        """For each parameter, the logarithm of its own range over its row's, if that is narrower.

        The frame is triangular with ones on its diagonal, so any row may stand in for its axis.
        """
        rows = np.ptp(self._ranges, axis=1) + 1e-300
        return np.asarray(np.log(np.maximum(np.ptp(self.box, axis=1) / rows, 1.0)))

    @property
    def information(self) -> float:
        return super().information + 2 * float(self._shrinkages.sum())

    @property
    def spokes(self) -> Array | None:
        if not (is_rotated := self._shrinkages[:, None] > _WORTH_ROTATING).any():
            return None
        free, count = self._is_free, len(self.box)
        block, centre = np.ix_(free, free), self.box.mean(axis=1)
        frame = np.where(is_rotated, self._frame, np.eye(count))[block]
        ranges = np.where(is_rotated, self._ranges, self.box)[free]
        centre[free] = np.linalg.solve(frame, ranges.mean(axis=1))
        reach = np.abs(ranges - (frame @ centre[free])[:, None]).max(axis=1)
        reach += ROUNDING * (reach + np.abs(frame) @ np.abs(centre[free]))
        inverse = np.linalg.inv(frame) * reach * (1 + _INEXACT_INVERSE)
        product = np.abs(frame @ inverse)
        rest = product.sum(axis=1) + ROUNDING * (np.abs(frame) @ np.abs(inverse)).sum(axis=1)
        if not (2 * product.diagonal() - rest >= reach).all():
            return None
        spokes = np.column_stack([np.zeros((count, count)), centre])
        spokes[:, :count][block] = inverse
        return spokes

    def cut(self, cuts: Array) -> bool:
        corners = self._corners
        if not self._solve(cuts):
            return False
        if not np.allclose(corners, self._corners, 1e-12, 0):
            self._changes += 1
            if np.log2(self._changes) % 1 == 0:
                self._choose_frame()
                return self._solve(cuts)
        return True

    @property
    def _kept(self) -> Array:
        return np.asarray(self._cuts[self._cuts[:, :-1].any(axis=1)])

    def _choose_frame(self) -> None:
        """From the cuts that matter. A parameter that they hardly show nearly keeps its axis."""
        count, half = len(self.box), np.ptp(self.box, axis=1) / 2
        slopes = self._kept[:, :-1]
        rows = slopes * half / (np.ptp(self._corners @ slopes.T, axis=0)[:, None] / 2 + 1e-300)
        rows = rows.clip(-_THINNEST, _THINNEST)
        sharpness = np.eye(count) + count * rows.T @ rows / max(len(rows), 1)
        factor, order, _, _ = scipy.linalg.lapack.dpstrf(sharpness)
        frame, units = np.empty((count, count)), np.where(half > 0, half, 1.0)
        frame[np.ix_(order - 1, order - 1)] = np.triu(factor) / factor.diagonal()[:, None]
        self._frame = frame * units[:, None] / units
        self._ranges = self._extent(self._frame, np.full((2, count), -1.0))
        self._corners.reshape(2, 2, count, count)[:, 1] = np.nan

    def _extent(self, rows: Array, lows: Array) -> Array:
        """The rows' ranges, from lower bounds on their `_scaled` forms and on the negatives."""
        centre, half = self.box.mean(axis=1), np.ptp(self.box, axis=1) / 2
        sizes, rounding = np.abs(rows) @ half, ROUNDING * np.abs(rows) @ (np.abs(centre) + half)
        low, high = sizes * lows - rounding
        return np.column_stack([rows @ centre + low, rows @ centre - high])

    def _solve(self, cuts: Array) -> bool:
        kept = self._kept
        cuts = np.concatenate([kept, cuts[np.isfinite(cuts).all(axis=1)]])
        slopes, limits = self._in_unit_box(cuts)
        if (limits < -1 - 1e-9).any():
            return False
        rows, count = np.flatnonzero(limits < 1), len(self.box)
        centre, half = self.box.mean(axis=1), np.ptp(self.box, axis=1) / 2
        corners = ((self._corners - centre) / (half + 1e-200)).clip(-1, 1)
        lows, corners, worth = _tightened(
            slopes[rows], limits[rows], _scaled(self._aims * half), corners, rows < len(kept)
        )
        found = self._extent(self._aims[: 2 * count], lows.reshape(2, -1))
        ranges = np.concatenate([self.box, self._ranges])
        ranges = np.column_stack([np.fmax(ranges, found)[:, 0], np.fmin(ranges, found)[:, 1]])
        if (np.diff(ranges) < 0).any():
            return False
        self.box, self._ranges = np.split(ranges, 2)
        self._corners = centre + half * corners
        order = rows[np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)]]
        self._cuts = np.concatenate([cuts[order], 0 * self._cuts])[: len(self._cuts)]
        return True


def _scaled(aims: Array) -> Array:
    """Each then spans [-1, 1] on the unit box."""
    return np.asarray(aims / (np.abs(aims).sum(axis=1, keepdims=True) + 1e-200))


def _tightened(
    slopes: Array, limits: Array, aims: Array, corners: Array, is_chosen: Array
) -> tuple[Array, Array, Array]:
    """A lower bound for each aim, where each is now least, and how much each cut is worth keeping.

    An aim is solved again while some cut is well inside its corner, or if that is NaN.
    """
    lows = np.full(len(aims), -1.0)
    is_stale = np.asarray(np.isnan(corners).any(axis=1))
    corners = np.where(is_stale[:, None], -np.sign(aims), corners)
    for _ in range(_MOST_ROUNDS if len(limits) else 0):
        heights = corners @ slopes.T
        depths = (heights - limits) / (np.ptp(heights, axis=0) + 1e-12)
        depths[:, is_chosen] = 0.0
        if not (is_stale := is_stale | (depths.max(axis=1) > _NOTICEABLE)).any():
            break
        for depth in depths[is_stale]:
            deepest = np.argpartition(-depth, min(_CUTS_FOR_AN_AIM, len(depth) - 1))
            is_chosen[deepest[:_CUTS_FOR_AN_AIM]] = True
        found, corners[is_stale], _ = least(slopes[is_chosen], limits[is_chosen], aims[is_stale])
        lows[is_stale] = np.maximum(lows[is_stale], found)
        is_stale[:] = False
    heights = corners @ slopes.T
    room = (limits - heights.max(axis=0)).clip(0) / (np.ptp(heights, axis=0) + 1e-12)
    return lows, corners, np.asarray(is_chosen * (1 - room).clip(0))
