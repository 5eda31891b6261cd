"""How much each step says, and whether integrating would say more. No bound rests on this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from .causes import Cause
from .equations import Equations
from .strips import Strips

_ROUGH = 0.05  # Of the usual effect of all that is learned.
_MANY, _SOME = 0.25, 16  # A share of the steps, and a count.
_NO_EFFECT = 1e-9  # Of an error.


class Review(NamedTuple):
    causes: Array
    is_long: Array  # Whether one equation fails for the length of the hold, or says little.
    is_shown: Array  # For each parameter, whether some step can narrow its stated range.

    @property
    def needs_integrating(self) -> bool:
        """A few steps are not worth the integrator's compiling, unless only they can teach."""
        count = np.count_nonzero(self.is_long)
        return bool(
            count >= max(_MANY * len(self.causes), 1)
            or (count >= _SOME and not self.is_shown.all())
        )


def _effects(system: System, strips: Strips) -> Array:
    """How far each unknown and parameter can move each strip, within its stated range."""
    halves = np.ptp(system.variable_box[system.roles.learned], axis=1) / 2
    return np.asarray(np.abs(strips.slopes) * halves)


def graded(system: System, strips: Strips, of_readings: Array, is_rough: Array) -> Array:
    """A cause for each used step. `of_readings` is their part of the first strips' radii."""
    ratios = _effects(system, strips).sum(axis=2) / np.where(strips.radius, strips.radius, np.inf)
    best = np.arange(len(ratios)), ratios[:, : of_readings.shape[1]].argmax(axis=1)
    tests = {
        Cause.USED: ratios.max(axis=1) > 1,
        Cause.UNEXCITED: ratios.max(axis=1) < _NO_EFFECT,
        Cause.READINGS: 3 * of_readings[best] > strips.radius[best],
        Cause.ROUGH: is_rough,
    }
    return np.select(list(tests.values()), list(tests), Cause.DISTURBED)


def review(system: System, equations: Equations, outcome: Interval, strips: Strips) -> Review:
    """`strips` begin with those of the equations, one each."""
    own = np.s_[:, : len(equations.formulas)]
    effects, radius = _effects(system, strips)[own], strips.radius[own]
    says = (radius > 0).any(axis=1)
    usual = effects.sum(axis=(0, 2)) / max(np.count_nonzero(says), 1)
    is_rough = says & (equations.truncation > np.maximum(_ROUGH * usual, radius / 2)).any(axis=1)
    failures = np.where(equations.causes == Cause.USED, Cause.STEEP, equations.causes)
    causes = np.where(says, graded(system, strips, outcome.width / 2, is_rough), failures)
    is_long = is_rough | np.isin(causes, (Cause.LONG, Cause.STEEP))
    is_shown = np.asarray((effects > radius[..., None]).any(axis=(0, 1)))[len(system.unknowns) :]
    is_shown |= system.is_per_episode
    return Review(causes, is_long & (system.time == "continuous"), is_shown)
