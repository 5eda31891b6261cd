"""For a robot, how havens are made wherever plans end, and how hard those brake.

The law makes each joint a double integrator with two real poles, so one style fits everywhere.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ....expressions.formula import evaluate
from ....plant.system import System
from ....support.arrays import Array
from ..proof.model import Model
from ..proof.records import HAVEN, MAX_STAGES, Haven
from .approaches import rollout_steps
from .planner import Destination, Planner
from .records import APPROACH, Approach
from .resting import Nominal
from .styles import Pattern, Style

_DRAWN, _TRIALS = 256, 32
_HELD = 0.8  # The share of an input's half range that holding still may take.
_STAGES_TO_STOP = 12
_ORDER, _FEWEST_GENERATORS = 28, 200
_BRAKE = 0.5  # The share of a departure from a plan's speed that each stage takes back.
_FLOOR, _ROOM, _SPARE = 0.0001, 0.1, 0.001
_PRICE_OF_A_STAGE, _PRICE_OF_AMPLITUDE = 0.008, 0.004


def is_fully_actuated(model: Model) -> bool:
    """Whether it is a robot with a prompt input for each joint, and every state measured."""
    return model.joints == model.inputs and model.states == model.physical


def _gain(slow: float, fast: float, span: float, joints: int) -> Array:
    stiffness, damping = (1 - slow) * (1 - fast), (3 - slow - fast - slow * fast) / 2
    return np.kron([-stiffness / span**2, -damping / span], np.eye(joints))


def planner_in(style: Style, system: System, model: Model, rest: Array) -> Planner:
    """Its haven is no more than a pattern. `rest` is a state at which one should be proved."""
    n, span = model.joints, style.holds * model.dt
    generators = max(_ORDER * model.physical, _FEWEST_GENERATORS) + model.carried
    model = model._replace(substeps=style.substeps, generators=generators)
    speeds, inputs = np.split(model.halves[n : 3 * n], 2)
    haven: Haven = np.zeros(1, HAVEN)[0]
    haven.gain[:n, : 2 * n] = gain = _gain(style.slow, style.fast, span, n)
    haven.centre[: 2 * n], haven.holds, haven.is_local = rest, style.holds, True
    haven.lowest[:n], haven.highest[:n] = model.box[:n].T
    haven.below[2 * n : 3 * n] = haven.above[2 * n : 3 * n] = system.action_box.mean(axis=1)
    haven.signals[:, : model.signals] = model.signal_box.T
    approach: Approach = np.zeros(1, APPROACH)[0]
    approach.gain[:n, : 2 * n] = _gain(style.plan_slow, style.plan_fast, span, n)
    approach.brake[:n, n : 2 * n], approach.metric[:n, :n] = (
        np.eye(n) * -_BRAKE / span,
        np.diag(inputs),
    )
    approach.room[:n], approach.caps[:n] = _ROOM * inputs, speeds / (style.stopping * span)
    unsure = system.reading_error + system.model_error * style.holds
    approach.floor[:n] = _FLOOR * speeds / span + np.abs(gain) @ unsure
    approach.amplitude, approach.slow, approach.fast = style.amplitude, style.slow, style.fast
    approach.spare, approach.given, approach.holds = _SPARE, 1, style.holds
    approach.rollout_steps = rollout_steps(_nominal(system), style.holds)
    return Planner(
        model,
        (
            Destination(
                Pattern(style, rest, system.action_box.mean(axis=1)), model, haven, approach
            ),
        ),
        MAX_STAGES,
    )


@lru_cache(maxsize=8)
def _nominal(system: System) -> Nominal:
    return Nominal(system, Model.of(system))


class _Fitter:
    """Tries styles on seeded states."""

    def __init__(self, system: System, model: Model) -> None:
        self._system, self._model, self._n = system, model, model.joints
        self._speeds = model.halves[self._n : 2 * self._n]
        self._scores: dict[Style, float] = {}
        self.rests, self.accelerations = self._rests()
        shares = np.random.default_rng(0).uniform(-0.95, 0.95, (_TRIALS, self._n))
        self._trials = np.resize(self.rests, (_TRIALS, self.rests.shape[1]))
        shares *= np.linspace(0, 1, _TRIALS)[:, None] ** 0.25
        self._trials[:, self._n : 2 * self._n] = self._speeds * shares

    def _rests(self) -> tuple[Array, Array]:
        """Readings at which the robot can be held, and how hard each joint can usually brake."""
        system, model, n = self._system, self._model, self._n
        box = model.reading_box
        readings = box.mean(axis=1) + np.ptp(box, axis=1) * np.random.default_rng(0).uniform(
            -0.45, 0.45, (_DRAWN, len(box))
        )
        readings[:, n : 2 * n] = 0.0
        rows = np.tile([each.middle for each in model.ranges(model.box)], (_DRAWN, n + 1, 1))
        rows[..., system.roles.states] = readings[:, None, : 2 * n]
        rows[..., system.roles.signals] = readings[:, None, 2 * n :]
        is_safe = (evaluate(system.constraints, rows[:, 0]) > 0).all(axis=1)
        rows = np.pad(rows[is_safe], ((0, 0), (0, n), (0, n)), mode="edge")
        rows[:, n + 1 :], rows[..., -n:] = rows[:, :1], 0.0
        rows[:, n + 1 :, -n:] = np.eye(n)
        rows[:, 1 : n + 1, system.roles.inputs] += np.diag(np.ptp(system.action_box, axis=1) / 2)
        values = evaluate(system.inverse_dynamics, rows.reshape(-1, rows.shape[2]))
        values = values.reshape(-1, 2 * n + 1, n).swapaxes(1, 2)
        by_input, masses = np.split(values[..., 1:] - values[..., :1], 2, axis=2)
        needed = np.abs(np.linalg.pinv(by_input) @ np.concatenate([values[..., :1], masses], 2))
        is_held = (needed[..., 0] < _HELD).all(axis=1)
        reach = ((1 - needed[..., :1]) / (needed[..., 1:] + 1e-300))[is_held].min(axis=1)
        return readings[is_safe][is_held], np.quantile(reach, 0.25, axis=0) if len(reach) else reach

    def first_holds(self) -> int:
        longest = (self._speeds / self.accelerations).max()
        return max(int(longest / _STAGES_TO_STOP / self._model.dt), 1)

    def planner(self, style: Style) -> Planner:
        return planner_in(style, self._system, self._model, self.rests[0, : 2 * self._n])

    def score(self, style: Style, to_beat: float) -> float:
        """The share of the trials that is served, less a price on work and on bulk."""
        if style not in self._scores:
            planner, score = self.planner(style), 1 - _PRICE_OF_AMPLITUDE * style.amplitude
            served = 0
            for count, trial in enumerate(self._trials, 1):
                stages = planner.reaches(trial, MAX_STAGES)
                score -= (_PRICE_OF_A_STAGE * style.substeps * stages if stages else 1) / _TRIALS
                served += stages > 0
                if score < to_beat or (count == _TRIALS // 3 and not served):
                    break
            self._scores[style] = score if served else -np.inf
        return self._scores[style]


def local_planner(system: System, model: Model, *, is_quick: bool = False) -> Planner | None:
    """The best style that changing one choice at a time finds, or with `is_quick` the first.

    None if it is no robot that each joint's own input can hold in much of the box.
    """
    if not is_fully_actuated(model):
        return None
    fitter = _Fitter(system, model)
    if not len(fitter.rests):
        return None
    holds = fitter.first_holds()
    choices: list[list[dict[str, Any]]] = [
        [{"substeps": 2}, {"substeps": 4}],
        [{"slow": 0.7, "fast": 0.2}],
        [{"amplitude": 2.2}, {"amplitude": 4.5}],
        [{"holds": each} for each in {max(holds // 2, 1), 2 * holds} - {holds}],
        [{"stopping": 16.0}],
        [{"substeps": 1}, {"substeps": 2}],
    ]
    best = Style(holds)
    highest = fitter.score(best, -np.inf)
    for changes in choices:
        for style in [best._replace(**change) for change in changes]:
            if is_quick and highest > -np.inf:
                break
            if (score := fitter.score(style, highest)) > highest:
                best, highest = style, score
        if highest == -np.inf:  # The finest has the best chance with the other changes.
            best = best._replace(substeps=4)
    return fitter.planner(best) if highest > -np.inf else Planner(model, ())
