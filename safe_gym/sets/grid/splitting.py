"""Each state's rate as change(x) + gain(x) (u - reference), in the box and on its walls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from ...expressions.formula import Formula
from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from .reference import reference_input, resting_input


class Split(NamedTuple):
    reference: Array
    change: Formula
    gains: Sequence[Formula]


class Splits:
    """`walls` has each state's rate on its own low and high wall. `images` are of a map."""

    def __init__(self, system: System) -> None:
        self._system, self.rest = system, resting_input(system)
        self.inside = [
            self._split(rate, gains, lambda bounds: bounds.magnitude == 0)
            for rate, gains in zip(system.rates, system.gain, strict=True)
        ]
        self.walls = [[self._on_wall(a, side) for side in range(2)] for a in system.roles.states]
        self.images = [
            self._at(row, split.reference)
            for row, split in zip(system.dynamics, self.inside, strict=True)
        ]

    def _on_wall(self, axis: int, side: int) -> Split:
        system = self._system
        rate, *gains = (
            formula.collected.exactly_at(axis, system.state_box[axis, side])
            for formula in (system.rates[axis], *system.gain[axis])
        )
        return self._split(rate, gains, lambda bounds: (bounds.high if side else bounds.low) == 0)

    def _split(
        self, rate: Formula, gains: Sequence[Formula], is_exact: Callable[[Interval], Array]
    ) -> Split:
        reference = reference_input(self._system, rate, self.rest, is_exact)
        return Split(reference, self._at(rate, reference), gains)

    def _at(self, formula: Formula, action: Array) -> Formula:
        values = dict(zip(self._system.roles.inputs, action.tolist(), strict=True))
        return formula.collected.replacing(values).collected


@lru_cache(maxsize=16)
def splits_of(system: System) -> Splits:
    """Every certificate of a plant uses the same, so its formulas are prepared once."""
    return Splits(system)
