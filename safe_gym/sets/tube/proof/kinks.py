"""Functions of one node that are linear in pieces, in exact arithmetic.

A dead zone is two kinks whose errors cancel. Bounded one by one they would add up.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple


class Kinked(NamedTuple):
    """slope * x + shift + the sum of weight * |x - place|, where x is the tape's row `at`."""

    at: int
    slope: Fraction
    shift: Fraction
    weights: dict[Fraction, Fraction]  # By place.

    def __call__(self, x: Fraction) -> Fraction:
        kinks = sum(weight * abs(x - place) for place, weight in self.weights.items())
        return self.slope * x + self.shift + kinks

    def scaled(self, scale: Fraction, shift: Fraction) -> Kinked:
        weights = {place: weight * scale for place, weight in self.weights.items() if scale}
        return Kinked(self.at, self.slope * scale, self.shift * scale + shift, weights)

    def plus(self, other: Kinked) -> Kinked:
        return _through(self.at, lambda x: self(x) + other(x), {*self.weights, *other.weights})

    def larger(self, other: Kinked) -> Kinked:
        places = {*self.weights, *other.weights}
        ends = _with_ends(places)
        for low, high in pairwise(ends):
            first, last = self(low) - other(low), self(high) - other(high)
            if first != last:  # Where this piece's lines cross. A needless place does no harm.
                places.add(low + (high - low) * first / (first - last))
        return _through(self.at, lambda x: max(self(x), other(x)), places)

    def as_clip(self) -> tuple[Fraction, Fraction, Fraction, Fraction] | None:
        """(low, high, weight, shift), if it is slope * x + weight * clip(x, low, high) + shift."""
        if len(self.weights) != 2 or sum(self.weights.values()) != 0:
            return None
        low, high = sorted(self.weights)
        weight = 2 * self.weights[low]
        return low, high, weight, self.shift - weight * (low + high) / 2


def _with_ends(places: set[Fraction]) -> list[Fraction]:
    inner = sorted(places) or [Fraction(0)]
    return [inner[0] - 1, *inner, inner[-1] + 1]


def _through(at: int, function: Callable[[Fraction], Fraction], places: set[Fraction]) -> Kinked:
    """The function, which must be continuous and have no kink but at these places."""
    ends = _with_ends(places)
    slopes = [(function(high) - function(low)) / (high - low) for low, high in pairwise(ends)]
    turns = zip(ends[1:-1], pairwise(slopes), strict=True)
    weights = {place: (after - before) / 2 for place, (before, after) in turns if after != before}
    unshifted = Kinked(at, (slopes[0] + slopes[-1]) / 2, Fraction(0), weights)
    return unshifted._replace(shift=function(ends[0]) - unshifted(ends[0]))
