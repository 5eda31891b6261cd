"""The terms of an average over steps. Each is planned from its step's start and action alone.

A planned term cannot be dropped for its outcome, or the rest would not have mean 0. If the outcome
is of no use the term is *lost*, and is paid for at its worst. docs/learning.md has the proof.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from . import strips
from .equations import equations
from .regressors import outcome_of
from .steps import Knowledge, Steps
from .strips import Strips
from .structure import structure


class Terms(NamedTuple):
    """The same strips twice. Weights, and whether a step counts, may depend on `planned` only."""

    planned: Strips  # Its values mean nothing.
    seen: Strips
    is_lost: Array  # (N, strips)
    middle: Array  # (N, disturbances): the middle of each one's range, in the unit of `noise`.

    def take(self, index: Array) -> Terms:
        strips_taken = self.planned.take(index), self.seen.take(index)
        return Terms(*strips_taken, self.is_lost[index], self.middle[index])

    def mixed(self, mix: Array) -> Terms:
        """An outcome that is rounded far more than was planned for costs less if it is lost."""
        planned, seen = strips.mixed(self.planned, mix), strips.mixed(self.seen, mix)
        is_vague = seen.radius > 2 * planned.radius + planned.noise_size
        return Terms(planned, seen, self.is_lost.any(axis=1, keepdims=True) | is_vague, self.middle)

    @property
    def noise_middle(self) -> Array:
        """Whatever happened, each strip's noise is within its `noise_size` of this."""
        return np.asarray(np.einsum("nid,nd->ni", self.planned.noise, self.middle))

    def at_worst(self) -> Strips:
        """Strips to sum. A lost one keeps its noise, and says only what range that is in."""
        planned, seen, is_lost = self.planned, self.seen, self.is_lost
        return planned._replace(
            slopes=np.where(is_lost[..., None], 0.0, seen.slopes),
            value=np.where(is_lost, self.noise_middle, seen.value),
            radius=np.where(is_lost, planned.noise_size, seen.radius),
        )


def terms(known: Knowledge, steps: Steps, doubt: Array) -> Terms:
    """`doubt` is a factor on each step's noise."""
    system = known.system
    start, held, _ = steps._replace(error=steps.start_error).boxes(system)
    foreseen = equations(known, structure(system).formulas, start, held, None)
    foreseen = foreseen._replace(noise=foreseen.noise * doubt[:, None, None])
    planned, seen = (
        strips.linearised(system, foreseen, outcome_of(system, start, end))
        for end in (start.widened(system.model_error), steps.boxes(system)[2])
    )
    box = system.disturbance_box
    middle = box.sum(axis=1) / np.maximum(np.ptp(box, axis=1), 1e-300) / doubt[:, None]
    is_lost = planned.says_something != seen.says_something
    return Terms(planned, seen, is_lost, np.where(system.is_zero_mean, middle, 0.0))
