"""Finds a plan from a state alone, and steers many copies."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...support.arrays import Array
from ...support.threads import in_parts
from . import steering
from .checker import prove
from .memory import remember, table_shape
from .model import Model
from .optimiser import apply_change, guide_to_rest, linearise
from .programme import Programme, solve
from .workspace import MAX_HOLDS, Record, Workspace

_HAVENS_TRIED = 2
_CHECKS, _ROUNDS = 14, 250
_FREEDOM = 0.5
_CAP = 300.0
_HOPELESS = 4  # Programmes in a row that pass the cap.
_COPIES_PER_THREAD, _PARTS_PER_CORE = 2, 8  # A search that fails is far more work than the others.
_DRAWS = 256

_local = threading.local()


def scratch(model: Model) -> tuple[Workspace, Programme]:
    """This thread's arrays for plants of this shape. No answer depends on what they last held."""
    key = (*model[:5], len(model.variables), len(model.tape), model.variables["sensor"].tobytes())
    kept = vars(_local).setdefault("arrays", {})
    if key not in kept:
        if len(kept) >= 8:
            del kept[next(iter(kept))]
        kept[key] = Workspace.of(model), Programme.of(model)
    arrays: tuple[Workspace, Programme] = kept[key]
    return arrays


@dataclass(frozen=True)
class Planner:
    """`horizon` is the number of holds that most plans need."""

    model: Model
    havens: Array
    horizon: int

    def plan(self, state: Array, memory: Array) -> bool:
        """Whether a plan from this observation is proved. If so, `memory` gets it."""
        horizons = sorted({min(times * self.horizon, MAX_HOLDS) for times in (1, 2, 4)})
        return any(self.reaches(state, horizon, memory) for horizon in horizons)

    def proves(self, states: Array) -> Array:
        """For each observation, whether `plan` succeeds."""

        def search(rows: slice) -> Array:
            table = np.zeros(table_shape(self.model.states, self.model.inputs))
            # A copy is always one kind of array, and so needs one compilation.
            return np.array([self.plan(state.copy(), table) for state in states[rows]], bool)

        return np.concatenate(in_parts(search, len(states), _COPIES_PER_THREAD, _PARTS_PER_CORE))

    @property
    def draws(self) -> Array:
        """The same states of the box each time, from which shares are estimated."""
        low, high = self.model.box[: self.model.states].T
        return np.random.default_rng(0).uniform(low, high, (_DRAWS, len(low)))

    @cached_property
    def proved_draws(self) -> Array:
        return self.proves(self.draws)

    def reaches(self, state: Array, horizon: int, memory: Array | None = None) -> bool:
        low, high = self.model.box[: self.model.states].T
        if not ((low < state) & (state < high)).all():
            return False
        gaps = [steering.distance(self.model, haven, state) for haven in self.havens]
        nearest = sorted(range(len(gaps)), key=lambda index: (gaps[index], -index))
        for index in nearest[:_HAVENS_TRIED]:
            if holds := self.optimise(self.havens[index], state, horizon):
                if memory is not None:
                    remember(self.model, scratch(self.model)[0], self.havens[index], holds, memory)
                return True
        return False

    def optimise(self, haven: Record, state: Array, horizon: int) -> int:
        """The holds of the plan that it proves and leaves in the workspace, or 0."""
        model, (work, qp) = self.model, scratch(self.model)
        n, m = model.states, model.inputs
        guide_to_rest(model, qp.guide, haven, 0)
        qp.guide[0, n : n + m] += haven.brake[:m, :n] @ (state - haven.centre[:n])
        no_offset, hopeless = np.zeros(m), 0
        for check in range(_CHECKS):
            is_proved, holds = prove(model, work, haven, state, qp.guide, horizon)
            if is_proved or not holds:
                return holds
            count = linearise(model, work, qp, haven, holds, horizon)
            cost = solve(model, qp, count, no_offset, _FREEDOM, _CAP, _ROUNDS)
            hopeless = 0 if cost <= _CAP else hopeless + 1
            if hopeless == _HOPELESS:
                break
            apply_change(model, work, qp, holds, 0.5 if hopeless or check > 5 else 1.0)
        return 0

    def steer(self, states: Array, actions: Array, memories: Array, budget: int) -> Array:
        """One step of each copy. Returns the checks that found its proof, as `steer` does."""
        checks = np.empty(len(states), np.int64)

        def run(rows: slice) -> None:
            copies = states[rows], actions[rows], memories[rows], checks[rows]
            steering.steer(
                self.model, *scratch(self.model), self.havens, *copies, self.horizon, budget
            )

        in_parts(run, len(states), _COPIES_PER_THREAD)
        return checks
