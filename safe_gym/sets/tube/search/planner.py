"""The havens of one certificate, and the search for a plan to them from a state alone."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ....support.arrays import Array
from ....support.threads import in_parts
from ..piloting import AFRESH, FROM_THE_LAST, steer
from ..proof.invariance import Proposal
from ..proof.memory import table_shape
from ..proof.model import Model
from ..proof.records import HAVEN, MAX_STAGES, START, Haven
from ..proof.terminal import is_safe_anchor
from ..proof.workspace import TRACED_STEPS, Workspace
from .records import APPROACH, Approach, Desk
from .styles import Pattern

_COPIES_PER_THREAD = 2
_PARTS_PER_CORE = 8  # A search that fails is far more work than the others.
_FINER = 6  # The most substeps for each of the model's, in the last search for a start's plan.
_DRAWS, _HOMES_TRIED = 256, 4
_DEGREES = (0.12, 0.07, 0.03, 0.0)  # Shares of the way to rest. The last is the reading itself.

_local = threading.local()


def scratch(model: Model) -> tuple[Workspace, Desk]:
    """This thread's arrays for plants of this shape. No answer depends on what they last held."""
    sizes = (model.states, model.physical, model.steered, model.has_observer, model.history)
    key = (
        *sizes,
        model.inputs,
        model.carried,
        model.joints,
        model.constraints,
        len(model.variables),
        len(model.tape),
    )
    kept = vars(_local).setdefault("arrays", {})
    if key not in kept:
        if len(kept) >= 8:
            del kept[next(iter(kept))]
        kept[key] = Workspace.of(model), Desk.of(model)
    arrays: tuple[Workspace, Desk] = kept[key]
    return arrays


class Destination(NamedTuple):
    """A haven, the proposal that it was proved from, and how plans come to it."""

    proposal: Proposal | Pattern
    model: Model  # With the bounds that it was proved under.
    haven: Haven
    approach: Approach

    def anchors(self) -> Iterator[Array]:
        """Some at which the haven is safe, as readings. Its centre is first if that is one."""
        model, haven, start = self.model, self.haven, np.zeros(1, START)[0]
        n, start.has_signals = model.states, True
        box = np.concatenate(
            [np.stack([haven.lowest, haven.highest], axis=1)[:n], model.signal_box]
        )
        count = _DRAWS * np.ptp(box, axis=1).any()
        drawn = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (count, len(box)))
        first = np.concatenate([haven.centre[:n], model.signal_box.mean(axis=1)])
        for place in (np.clip(first, *box.T), *drawn):
            start.signals[: model.signals] = place[n:]
            if is_safe_anchor(model, scratch(model)[0], start, haven, place[:n]):
                yield np.concatenate([place[: model.physical], place[n:]])

    def home(self) -> Array | None:
        """An anchor from whose reading a plan is proved. A haven with none is of no use."""
        planner, anchors = Planner(self.model, (self,)), islice(self.anchors(), _HOMES_TRIED)
        return next((at for at in anchors if planner.reaches(at, MAX_STAGES)), None)


@dataclass(frozen=True, eq=False)
class Planner:
    """`stages` is the number that most plans need."""

    model: Model
    destinations: tuple[Destination, ...]
    stages: int = MAX_STAGES

    @cached_property
    def havens(self) -> Array:
        return _records((each.haven for each in self.destinations), HAVEN)

    @cached_property
    def approaches(self) -> Array:
        return _records((each.approach for each in self.destinations), APPROACH)

    @cached_property
    def _walls(self) -> Array:
        """Outside these no reading is of a state in the box."""
        states = self.model.variables[: self.model.physical]
        reach = np.where(states["turn"] > 0, np.inf, states["sensor"] + states["blur"])
        return np.stack([states["low"] - reach, states["high"] + reach])

    def plan(self, reading: Array, memory: Array | None = None) -> bool:
        """Whether an episode that starts with this reading is proved. If so, `memory` gets it."""
        model, longest = self.model, max(4 * self.stages, MAX_STAGES // 2)
        lengths = sorted(
            {min(each, MAX_STAGES) for each in (self.stages, 2 * self.stages, longest)}
        )
        starts = model.variables["start"][model.states : model.states + model.inputs]
        if any(self.reaches(reading, stages, memory, starts) for stages in lengths):
            return True
        if self.approaches["is_stiff"].any():  # Each search is too dear for a second.
            return False
        # The substeps' own errors may be what widened the tube.
        finer = self._finer
        is_finer = model.dt > 0 and model.substeps < finer.model.substeps
        if is_finer and finer.reaches(reading, finer.stages, memory, starts):
            return True
        return (finer if is_finer else self)._reaches_by_degrees(reading, memory, starts)

    def _reaches_by_degrees(self, reading: Array, memory: Array | None, starts: Array) -> bool:
        """Where the first guess runs away, the plan from a state nearer to rest is a better one."""
        p, table = self.model.physical, np.zeros(table_shape(self.model))
        if not self._may_start(reading):
            return False
        rest, haven = reading.copy(), self.havens[-1]
        rest[:p] = np.clip(reading[:p], haven.lowest[:p], haven.highest[:p])
        for index, share in enumerate(_DEGREES):
            nearer, way = reading - share * (reading - rest), FROM_THE_LAST if index else AFRESH
            if not self._steer(nearer[None], np.array([starts]), table[None], self.stages, way)[0]:
                return False
        if memory is not None:
            memory[:] = table
        return True

    def _may_start(self, reading: Array) -> bool:
        state, (low, high) = reading[: self.model.physical], self._walls
        return bool(self.destinations and ((low < state) & (state < high)).all())

    @cached_property
    def _finer(self) -> Planner:
        """As fine as the trace of a long plan can hold."""
        stages = min(2 * self.stages, MAX_STAGES)
        factor = _FINER if self.model.substeps > 1 else 2  # A mild plant gains no more than that.
        substeps = min(factor * self.model.substeps, TRACED_STEPS // stages)
        return Planner(self.model._replace(substeps=substeps), self.destinations, stages)

    def proves(self, readings: Array) -> Array:
        """For each, whether `plan` succeeds."""

        def search(rows: slice) -> Array:
            return np.array([self.plan(reading) for reading in readings[rows]], bool)

        return np.concatenate(in_parts(search, len(readings), _COPIES_PER_THREAD, _PARTS_PER_CORE))

    def reaches(
        self, reading: Array, stages: int, memory: Array | None = None, starts: Array | None = None
    ) -> int:
        """The stages of the plan that is found, or 0.

        `starts` are in flight, or else the newest haven's action.
        """
        if not self._may_start(reading):
            return 0
        tables = np.zeros((1, *table_shape(self.model))) if memory is None else memory[None]
        starts = self.destinations[-1].proposal.action if starts is None else starts
        return int(self._steer(np.array([reading]), np.array([starts]), tables, stages, AFRESH)[0])

    def steer(self, readings: Array, actions: Array, tables: Array, budget: int) -> Array:
        """One step of each copy. Returns the checks that found its proof, as `piloting` does."""
        if len(readings) == 1:
            return self._steer(readings, actions, tables, self.stages, budget)

        def run(rows: slice) -> Array:
            return self._steer(readings[rows], actions[rows], tables[rows], self.stages, budget)

        return np.concatenate(in_parts(run, len(readings), _COPIES_PER_THREAD))

    def _steer(self, readings: Array, actions: Array, tables: Array, *limits: int) -> Array:
        checks, havens = np.empty(len(readings), np.int64), (self.havens, self.approaches)
        steer(self.model, *scratch(self.model), *havens, readings, actions, tables, checks, *limits)
        return checks


def _records(given: Iterable[object], dtype: np.dtype[np.void]) -> Array:
    listed = list(given)
    array = np.zeros(len(listed), dtype)
    for index, record in enumerate(listed):
        array[index] = record
    return array
