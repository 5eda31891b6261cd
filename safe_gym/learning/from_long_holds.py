"""Takes the transitions that need an integrator, within a budget. Any choice of them is sound."""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import numpy as np

from ..support.arrays import Array
from .transitions import pieces, set_membership
from .transitions.causes import Cause
from .transitions.long_holds import Integrated, Integrator, integrated, spread_order
from .transitions.parameters import Parameters
from .transitions.steps import Knowledge, Steps
from .transitions.strips import Strips

# Work is counted in substeps: what a shield starts with, what each step earns, and what is at hand
# again once the bounds narrow.
FULL_CREDIT, _CREDIT_OF_A_STEP, _CREDIT_AFTER_A_GAIN = 300_000, 1, 20_000
_SUBSTEPS = (32, 128, 512)  # The fewest in a hold. The first serves all steps, the rest a sample.
_SAMPLE, _GROUP, _STEPS_FOR_A_PIECE = 16, 64, 3
_MOST_TURNS, _GAIN = 24, 0.8  # A width that falls to this share is worth going on for.
# The span of a piece that is not cut further: if most steps teach, and if not.
_NEARLY_LINEAR, _FINEST = 0.1, 0.001


class FromLongHolds:
    """It serves one batch. `budget`, which lasts, has the credit and the steps offered so far."""

    def __init__(
        self, known: Knowledge, parameters: Parameters, integrate: Integrator, budget: Array
    ) -> None:
        self.known, self._parameters = known, parameters
        self._integrate, self._budget = integrate, budget

    def take(self, steps: Steps) -> Iterator[tuple[Array, Array, Strips]]:
        """Narrow what is `known`. Yields the rows that it integrates, their causes and strips."""
        budget, count = self._budget, len(steps.states)
        has_doubled = int(budget[1]).bit_length() < int(budget[1] + count).bit_length()
        self._earn(count)
        order = spread_order(count)
        if has_doubled:
            self._search(steps.take(order[:_SAMPLE]))
        size = _SAMPLE
        while len(order) and budget[0] >= _SUBSTEPS[0] * min(len(order), _SAMPLE):
            rows, order = np.split(order, [size])
            found, has_gained = self._narrow(steps.take(rows), _SUBSTEPS[0])
            size = np.clip(budget[0] * len(rows) // found.substeps, _SAMPLE, _GROUP)
            if has_gained:
                self._reward()
                self._search(steps.take(rows[:_SAMPLE]))
            yield rows, found.causes, found.strips

    def _earn(self, steps: int) -> None:
        self._budget += _CREDIT_OF_A_STEP * steps, steps
        self._budget[0] = min(self._budget[0], FULL_CREDIT)

    def _reward(self) -> None:
        self._budget[0] = max(self._budget[0], _CREDIT_AFTER_A_GAIN)

    def _narrow(self, steps: Steps, substeps: int) -> tuple[Integrated, bool]:
        """Also whether that gained much."""
        found = integrated(self.known, steps, self._integrate, substeps)
        self._budget[0] -= found.substeps
        self.known = set_membership.narrowed(self.known, self._parameters, [found.strips])
        before, after = found.strips.z, self.known.at(found.strips.points)
        return found, bool((after.width.mean(axis=0) < _GAIN * before.width.mean(axis=0)).any())

    def _search(self, sample: Steps) -> None:
        """Narrower ranges make tighter tubes, so go round. A whole sample has half the credit."""
        floor, level = self._budget[0] * (1 - (len(sample.states) / _SAMPLE) ** 2 / 2), 0
        for _ in range(_MOST_TURNS):
            spare = (self._budget[0] - floor) / len(sample.states)
            if level == len(_SUBSTEPS) or spare < _SUBSTEPS[level]:
                return
            found, has_gained = self._narrow(sample, _SUBSTEPS[level])
            is_hidden = np.isin(found.causes, (Cause.READINGS, Cause.UNEXCITED)).all()
            if not (has_gained or is_hidden or level > 1):
                teaches = np.mean(found.causes == Cause.USED) > 0.5
                finest = _NEARLY_LINEAR if teaches else _FINEST
                has_gained = self._bisect(sample, _SUBSTEPS[level], finest, floor)
            level += not has_gained

    def _bisect(self, sample: Steps, substeps: int, finest: float, floor: float) -> bool:
        """Drop the pieces of wide ranges that cannot explain a step. Says if that gained."""
        system, box, tried = self.known.system, self._parameters.box, 0
        left, hull = [(-pieces.lasting_spans(system, box).max(initial=0.0), tried, box)], box
        floor = (floor + self._budget[0]) / 2  # A search that fails must leave some for the next.
        while -left[0][0] > finest and self._budget[0] > floor:
            widest = heapq.heappop(left)[-1]
            for piece in pieces.halves(widest, pieces.lasting_spans(system, widest).argmax()):
                tried += 1
                rows = np.arange(tried, tried + _STEPS_FOR_A_PIECE) % len(sample.states)
                supposed = self.known._replace(parameters=piece)
                found = integrated(
                    supposed, sample.take(rows), self._integrate, substeps, piece[None]
                )
                self._budget[0] -= found.substeps
                if not found.is_impossible.any():
                    heapq.heappush(left, (-pieces.lasting_spans(system, piece).max(), tried, piece))
            if not left:
                raise set_membership.parameters_refuted(self.known)
            boxes = np.array([piece for *_, piece in left])
            hull = np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])
            if (np.ptp(hull, axis=1) < np.ptp(box, axis=1) / 4).any():
                break
        self._parameters.narrow(hull)
        self.known = self.known._replace(parameters=self._parameters.box)
        return bool((np.ptp(hull, axis=1) < _GAIN * np.ptp(box, axis=1)).any())
