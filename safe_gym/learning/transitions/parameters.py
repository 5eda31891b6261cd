"""The ranges of the parameters: the box round all that the linear bounds so far allow."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy

from ...expressions.interval import Interval
from ...support.arrays import Array
from ...support.files import shaped
from ..confidence import noise_radius
from .strips import Strips

_MOST_CUTS, _KEPT_CUTS = 400, 200
_DIRECTIONS = 16  # Along each parameter, for keeping the deepest cut in each direction.
_NOTICEABLE = 0.01  # Of a range.
_PRICE_OF_SLACK = 1e6
ROUNDING = 1e-13


def cuts_of(strips: Strips) -> Array:
    """Strips about the parameters, as half-spaces [a, b] with a . parameters <= b."""
    slopes = strips.slopes[strips.says_something]
    value, radius = strips.value[strips.says_something], strips.radius[strips.says_something]
    return np.block([[slopes, (value + radius)[:, None]], [-slopes, (radius - value)[:, None]]])


def least(slopes: Array, limits: Array, aims: Array) -> tuple[Array, Array, Array]:
    """For each aim: a lower bound on aim . t for t in [-1, 1] with slopes t <= limits; that t; and
    the cuts used. They are solved as one programme, since a call costs more than a small one.

    The solver only proposes multipliers. Weak duality makes a bound of any that are not negative.
    """
    count, size = aims.shape
    elastic = np.column_stack([slopes, -np.ones(len(slopes))])
    found = scipy.optimize.linprog(
        np.column_stack([aims, np.full(count, _PRICE_OF_SLACK)]).ravel(),
        scipy.sparse.kron(scipy.sparse.identity(count), elastic, "csc"),
        np.tile(limits, count),
        bounds=np.tile([(-1, 1)] * size + [(0, np.inf)], (count, 1)),
    )
    if found.x is None:
        return np.full(count, -1.0), -aims, np.zeros((count, len(slopes)), bool)
    prices = np.maximum(-found.ineqlin.marginals, 0.0).reshape(count, -1)
    bounds = -prices @ limits - np.abs(aims + prices @ slopes).sum(axis=1)
    bounds -= ROUNDING * (1 + prices @ (1 + np.abs(limits)))
    return bounds, found.x.reshape(count, -1)[:, :-1], prices > 0


class Parameters:
    def __init__(self, prior: Array, delta: float, stored: Mapping[str, Array]) -> None:
        count = len(prior)
        self._prior, self._delta = prior, delta / max(count, 1)
        self.box = prior.copy()
        self._cuts = np.zeros((_KEPT_CUTS, count + 1))  # Those that have mattered, latest first.
        # Where the cuts allow each parameter to be least, then greatest.
        self._extremes = np.full((2 * count, count), np.inf)
        # For each parameter, a sum of noisy strips: its slopes, value, radius and variance.
        self._sums = np.zeros((count, count + 3))
        if count and stored:
            for name, like in Parameters.to_arrays(self).items():
                like[...] = shaped(stored[name], like.shape, np.float64)

    def to_arrays(self) -> dict[str, Array]:
        parts = {"box": self.box, "cuts": self._cuts, "extremes": self._extremes}
        return {f"parameter_{name}": part for name, part in (parts | {"sums": self._sums}).items()}

    @property
    def information(self) -> float:
        prior, now = (np.ptp(box, axis=1) + 1e-300 for box in (self._prior, self.box))
        return float(2 * np.log(prior / now).sum())

    @property
    def spokes(self) -> Array | None:
        """[S | c] such that the truth is also in c + S [-1, 1], if that says more than the box."""
        return None

    def narrow(self, box: Array) -> bool:
        """Intersect with a box. If nothing would be left, change nothing and return False."""
        common = Interval(*self.box.T).meet(Interval(*box.T))
        if (common.low > common.high).any():
            return False
        self.box = np.column_stack([common.low, common.high])
        return True

    def accumulate(self, strips: Strips) -> None:
        """Take a strip for each parameter from each step, all chosen before that step's noise."""
        size = np.abs(strips.value) + np.abs(strips.slopes) @ np.abs(self.box).max(axis=1)
        parts = strips.slopes, strips.value, strips.radius + 1e-9 * size, strips.noise_size**2
        self._sums += np.dstack(parts).sum(axis=0)

    def _averaged_cuts(self) -> Array:
        slopes, (value, radius, variance) = self._sums[:, :-3], self._sums[:, -3:].T
        scale = (np.ptp(self._prior, axis=1) / 2 + 1e-100) ** -2
        radius = radius + noise_radius(variance, scale, self._delta)
        return np.block([[slopes, (value + radius)[:, None]], [-slopes, (radius - value)[:, None]]])

    def _in_unit_box(self, cuts: Array) -> tuple[Array, Array]:
        """The cuts with the box as [-1, 1], each scaled to reach 1 at its far corner."""
        centre, half = self.box.mean(axis=1), np.ptp(self.box, axis=1) / 2
        rounding = ROUNDING * (np.abs(cuts[:, :-1]) @ np.abs(centre) + np.abs(cuts[:, -1]))
        slopes, limits = cuts[:, :-1] * half, cuts[:, -1] - cuts[:, :-1] @ centre + rounding
        size = np.abs(slopes).sum(axis=1) + 1e-200
        return slopes / size[:, None], np.clip(limits / size, -2, 2)

    def cut(self, cuts: Array) -> bool:
        """Take half-spaces that hold the truth. Return False if none of the box is left."""
        cuts = np.concatenate([cuts, self._averaged_cuts()])
        cuts = cuts[np.isfinite(cuts).all(axis=1) & cuts[:, :-1].any(axis=1)]
        centre, half = self.box.mean(axis=1), np.ptp(self.box, axis=1) / 2
        slopes, limits = self._in_unit_box(cuts)
        if (limits < -1 - 1e-9).any():
            return False
        extremes = (self._extremes - centre) / (half + 1e-200)
        if (np.abs(extremes) < 1 + _NOTICEABLE).all():
            if (slopes @ extremes.T <= limits[:, None] + _NOTICEABLE).all():
                return True
        elif (limits > 1 - _NOTICEABLE).all():
            return True
        cuts = np.concatenate([cuts, self._cuts[self._cuts[:, :-1].any(axis=1)]])
        slopes, limits = self._in_unit_box(cuts)
        order = np.argsort(limits)[: np.count_nonzero(limits < 1)]
        _, deepest = np.unique(np.round(slopes[order] * _DIRECTIONS) + 0, axis=0, return_index=True)
        chosen = order[np.sort(deepest)[:_MOST_CUTS]]
        if not len(chosen):
            return True
        aims = np.concatenate([np.eye(len(half)), -np.eye(len(half))])
        solved = [least(slopes[chosen], limits[chosen], aim[None]) for aim in aims]
        lows, extremes, used = map(np.concatenate, zip(*solved, strict=True))
        self._extremes = centre + half * extremes
        self._cuts = np.concatenate([cuts[chosen[used.any(axis=0)]], self._cuts])[:_KEPT_CUTS]
        low, high = np.split(lows, 2)
        box = (Interval(low, -high).map(lambda t: half * t) + centre).widened(ROUNDING * half)
        return self.narrow(np.column_stack([box.low, box.high]))
