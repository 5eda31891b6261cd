"""The tube's implementation of `CertifiedSet`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...errors import SafeGymError
from ...plant.system import System
from ...support.arrays import Array, whole
from ...support.files import shaped
from ..construction import Construction
from ..interface import CertifiedSet, Problem
from . import storage
from .diagnosis import TubeDiagnosis
from .proof.estimate import HIGH, LOW
from .proof.memory import AGE, COUNTERS, LENGTH, POSITION, columns_of, foot_of, table_shape
from .proof.records import MAX_STAGES
from .readings import draws, readings_of
from .search.growth import first_planner, next_planner, widths
from .search.planner import Planner

DEFAULT_BUDGET = 4
_BUDGET_WITHOUT_MEMORY = 8

_PROVED: WeakKeyDictionary[Planner, Array] = WeakKeyDictionary()


def require_served(problem: Problem) -> None:
    system = problem.system
    refused = {
        'mode "stabilize"': problem.mode == "stabilize",
        "`barrier_rate`": system.barrier_rate is not None,
        "the paper's constructions": replace(problem.construction, beta="corrected")
        != Construction(),
    }
    if names := [name for name, is_asked in refused.items() if is_asked]:
        raise SafeGymError(
            f'method "tube" cannot serve {" or ".join(names)}. Leave that out, or use the grid'
        )


def _proved_draws(system: System, planner: Planner) -> Array:
    """A shield's first planner serves all its sets, so its answer is kept."""
    if planner not in _PROVED:
        _PROVED[planner] = planner.proves(readings_of(system, draws(system)))
    return _PROVED[planner]


def _plain(array: Array) -> Array:
    """As the kernel takes it. That is a copy only if it must be."""
    if array.dtype == np.float64 and array.flags.carray:
        return array
    return np.array(array, np.float64, order="C")


class TubeSet(CertifiedSet):
    """The observations from which a plan is found and proved.

    `planners` has the current one, and then the first that had a haven: a search can fail under
    tighter bounds where it once succeeded. `surveyed` has the widths of the bounds when havens
    were last sought.
    """

    budget: int
    core_level = None
    is_sampled = True
    cost = 2000

    def __init__(
        self, system: System, planners: tuple[Planner, ...], surveyed: Array, budget: int
    ) -> None:
        self._system, self._planners, self._surveyed = system, planners, surveyed
        self._shape, self._reads_all = table_shape(planners[0].model), system.is_measured.all()
        self.budget, self.memory_width = budget, self._shape[0] * self._shape[1]

    @classmethod
    def certify(cls, problem: Problem, previous: TubeSet | None = None) -> TubeSet:
        require_served(problem)
        if previous is None:
            planner = first_planner(problem)
            return cls(problem.system, (planner,), widths(planner.model), DEFAULT_BUDGET)
        planner, surveyed = next_planner(problem, previous._planners[0], previous._surveyed)
        planners = (planner,) if previous.is_empty else (planner, previous._planners[-1])
        return cls(problem.system, planners, surveyed, previous.budget)

    def with_budget(self, budget: int) -> TubeSet:
        """This set and those that follow it check at most so many plans in a pilot's step."""
        return TubeSet(self._system, self._planners, self._surveyed, whole(budget, "budget"))

    @classmethod
    def from_arrays(cls, system: System, arrays: Mapping[str, Array]) -> TubeSet:
        count, budget = shaped(arrays["tube_counts"], (2,), np.int64).tolist()
        if count not in (1, 2) or budget < 1:
            raise ValueError("its counts are out of range")
        planners = tuple(storage.unpack(system, arrays, f"tube{index}") for index in range(count))
        surveyed = shaped(arrays["tube_surveyed"], widths(planners[0].model).shape, np.float64)
        return cls(system, planners, surveyed, budget)

    def to_arrays(self) -> dict[str, Any]:
        counts = np.array([len(self._planners), self.budget], np.int64)
        arrays = {"tube_counts": counts, "tube_surveyed": self._surveyed}
        for index, planner in enumerate(self._planners):
            arrays |= storage.pack(planner, f"tube{index}")
        return arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return TubeSet.from_arrays, (self._system, self.to_arrays())

    @property
    def is_empty(self) -> bool:
        return not len(self._planners[0].havens)

    def _plan(self, state: Array, table: Array) -> bool:
        return any(planner.plan(state, table) for planner in self._planners)

    def contains(self, states: Array) -> Array:
        found, readings = np.zeros(len(states), bool), readings_of(self._system, states)
        for planner in self._planners:
            found[~found] = planner.proves(readings[~found])
        return found

    def begin(self, states: Array, memory: Array) -> Array:
        tables = np.zeros((len(states), *self._shape))
        rows = zip(readings_of(self._system, states), tables, strict=True)
        proved = np.array([self._plan(*row) for row in rows], bool)
        memory[:] = tables.reshape(memory.shape)
        return proved

    def project(self, states: Array, actions: Array) -> int:
        for row, (state, action) in enumerate(zip(states, actions, strict=True)):
            table = np.zeros(self._shape)
            if not (np.isfinite(action).all() and self._plan(state, table)):
                return row
            self._planners[0].steer(
                state[None].copy(), action[None], table[None], _BUDGET_WITHOUT_MEMORY
            )
        return -1

    def steer(self, states: Array, actions: Array, memory: Array, lost: Array) -> int:
        if memory.shape != (len(states), self.memory_width):
            raise SafeGymError(
                f"a pilot's memory must have shape {(len(states), self.memory_width)}, "
                f"got {memory.shape}"
            )
        rows = states if self._reads_all else readings_of(self._system, states)
        rows, result, kept = _plain(rows), _plain(actions), _plain(memory)
        checks = self._planners[0].steer(rows, result, kept.reshape(-1, *self._shape), self.budget)
        if result is not actions:
            actions[:] = result
        if kept is not memory:
            memory[:] = kept
        if min(checks.tolist(), default=0) >= 0:  # A list is far faster than a tiny array.
            return 0
        lost[:] = checks < 0
        return int(np.count_nonzero(lost))

    def warm_up(self) -> None:
        sizes = len(self._system.observation_names), len(self._system.input_names)
        states, actions, memory = (np.empty((0, size)) for size in (*sizes, self.memory_width))
        self.steer(states, actions, memory, np.empty(0, bool))

    def warm_up_certifying(self, problem: Problem) -> None:
        """The proof's kernels made these havens, or proved them as they were loaded."""
        for name in ("optimize", "special"):
            import_module(f"scipy.{name}")
        for destination in self._planners[0].destinations[:1]:
            next(destination.anchors(), None)

    def _table(self, memory: Array) -> Array:
        return np.reshape(memory, (*memory.shape[:-1], *self._shape))

    def pending(self, memory: Array) -> Array:
        inputs, ago = np.array(self._system.pending, int).reshape(-1, 2).T
        return self._table(memory)[:, foot_of(self._planners[0].model)[0] + inputs, ago - 1]

    def last_signals(self, memory: Array) -> tuple[Array, int]:
        table, model = self._table(memory), self._planners[0].model
        return table[foot_of(model)[1], : model.signals], int(table[COUNTERS, AGE] > 0)

    def hidden_bounds(self, memory: Array) -> Array:
        return self._table(memory)[foot_of(self._planners[0].model)[3] :, [LOW, HIGH]]

    def tube(self, memory: Array) -> Array:
        """One pilot's proof, as (stages + 1, n, [low, high]): a box for each stage to come.

        The last box is the haven's envelope, which holds the state from then on.
        """
        table, n = np.reshape(memory, self._shape), len(self._system.state_names)
        position, length = table[COUNTERS, [POSITION, LENGTH]]
        if not (0 <= position <= length and 1 <= length <= MAX_STAGES):
            raise SafeGymError("this memory holds no proof: reset the pilot first")
        rows = table[int(position) : int(length) + 1]
        centres, radii = (rows[:, at : at + n] for at in columns_of(self._planners[0].model)[1:3])
        return np.stack([centres - radii, centres + radii], axis=-1)

    def action_boxes(self, state: Array) -> Array:
        raise SafeGymError(
            'method "tube" cannot list the certified `actions`: it proves one at a time. '
            "Use `project` to test one"
        )

    def backup(self, states: Array) -> Array:
        """The first action of a plan from each. With no budget, a pilot follows the plan it has."""
        memory = np.zeros((len(states), self.memory_width))
        self.begin(states, memory)
        actions = np.full((len(states), len(self._system.input_names)), np.nan)
        self._planners[0].steer(states.copy(), actions, memory.reshape(-1, *self._shape), 0)
        return actions

    @cached_property
    def _sampled(self) -> Array:
        *newer, first = self._planners
        readings = readings_of(self._system, draws(self._system))
        found = _proved_draws(self._system, first).copy()
        for planner in newer:
            found[~found] = planner.proves(readings[~found])
        return found

    @property
    def share(self) -> float:
        """An estimate from samples, which can be 0 for a set that is not empty."""
        return float(self._sampled.mean())

    @property
    def state_tolerance(self) -> Array:
        """What a reading may be off by on top of its sensor's error."""
        return np.asarray(self._system.reading_error - self._system.sensor_errors)

    def diagnosis(self, problem: Problem) -> TubeDiagnosis:
        return TubeDiagnosis(problem, self._planners[0], self.contains, lambda: self._sampled)
