"""Why a transition teaches nothing, in the words that a user is told."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array

FEWEST_TO_JUDGE = 16  # Fewer steps may all be of no use by chance.
_ALMOST_NONE = 0.05


class Cause(IntEnum):
    """The first five count as used. All but the first of those are too vague to narrow alone."""

    USED = 0
    READINGS = 1
    DISTURBED = 2
    UNEXCITED = 3
    ROUGH = 4
    WALL = 5
    ANGLE = 6
    STEEP = 7
    LONG = 8
    UNBOUNDED = 9
    APART = 10
    INPUT = 11
    LATE = 12
    ALONE = 13
    SPARED = 14


# Which steps these are, and what would help.
_WORDS = {
    Cause.READINGS: (
        "whose readings err by more than the parameters and unknowns can move them",
        "Write more digits, check [sensors] and `precision`, or give long unbroken runs of steps "
        "under strong inputs",
    ),
    Cause.DISTURBED: (
        "in which disturbances, or an unknown's slope, can do more than all that is to be learned",
        "Use stronger inputs, narrow those bounds, or state `zero_mean` where it is true",
    ),
    Cause.UNEXCITED: (
        "whose end does not depend on the parameters or unknowns",
        "Move the plant so that they act. One whose effect dies out within a hold needs a "
        "shorter dt",
    ),
    Cause.ROUGH: (
        "whose path is bounded too loosely, as the plant is too stiff or fast for this dt and "
        "these ranges",
        "Narrow the ranges (`safe-gym fit` suggests some), or shorten dt",
    ),
    Cause.WALL: (
        "whose path may touch a wall of the state box, where a limit may have acted, or what a "
        "robot must avoid",
        "Widen the range of a state that stays at or near its end, under [states]",
    ),
    Cause.ANGLE: (
        "in which an angle may go half way round, so that its turns cannot be counted",
        "Narrow the ranges that set its speed, or shorten dt",
    ),
    Cause.STEEP: (
        "on whose path a formula, or its slope, is undefined or infinite",
        "Smooth a root or a pole in [dynamics]",
    ),
    Cause.LONG: (
        "whose hold is too long for one equation, as the plant is stiff there",
        "Shorten dt",
    ),
    Cause.UNBOUNDED: (
        "whose path cannot be bounded, as the plant is too stiff or unstable for this dt and "
        "these ranges",
        "Narrow the ranges (`safe-gym fit` suggests some), or shorten dt",
    ),
    Cause.APART: (
        "in which some unknown does not move the state",
        "Move the plant so that every unknown acts",
    ),
    Cause.INPUT: (
        "whose input, with its error, is far outside its range, or at all outside a robot's",
        "Check the actions' units, and `precision`",
    ),
    Cause.LATE: (
        "whose input was issued before their run began, as it has a `delay`",
        "Give unbroken runs of steps, in order, and say which begin episodes",
    ),
    Cause.ALONE: (
        "that follow no other, though a hidden state shows only along a run",
        "Give unbroken runs of steps, in order",
    ),
    Cause.SPARED: ("that were not integrated, as the bounds had stopped narrowing", ""),
}


def is_used(causes: Array) -> Array:
    return np.asarray(causes < Cause.WALL)


class Usage(NamedTuple):
    counts: Array  # How many steps had each `Cause`.
    has_learned: bool = False  # Whether any bound is now narrower than it was stated.

    @staticmethod
    def of(causes: Array | tuple[()] = ()) -> Usage:
        return Usage(np.bincount(np.asarray(causes, np.intp), minlength=len(Cause)))

    def then(self, later: Usage) -> Usage:
        counts = self.counts if len(self.counts) == len(Cause) else 0  # An older pickle's.
        return later._replace(counts=counts + later.counts)

    @property
    def used(self) -> int:
        return int(self.counts[: Cause.WALL].sum())

    @property
    def skipped(self) -> dict[str, int]:
        return {_WORDS[each][0]: int(self.counts[each]) for each in Cause if each >= Cause.WALL}

    def complaint(self, fewest: int = FEWEST_TO_JUDGE) -> str:
        """Why almost none of at least `fewest` steps were of use, or "" if that is not so.

        Vague steps can teach together, so they are of use if anything `has_learned`.
        """
        counts = self.counts[: Cause.SPARED].copy()
        total, good = counts.sum(), slice(Cause.WALL if self.has_learned else Cause.READINGS)
        if total < fewest or counts[good].sum() >= _ALMOST_NONE * total:
            return ""
        counts[good] = 0
        chief = [Cause(each) for each in np.argsort(-counts) if counts[each] >= counts.max() / 3]
        reasons = "; ".join(f"{counts[each]:,} are steps {_WORDS[each][0]}" for each in chief)
        return (
            f"Learning can use almost none of {total:,} transitions: {reasons}. "
            f"{_WORDS[chief[0]][1]}"
        )
