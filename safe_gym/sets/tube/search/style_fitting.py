"""For a robot, how havens are made wherever plans end, and how hard those brake.

The law makes each joint a double integrator with two real poles, so one style fits everywhere.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ....expressions.formula import Formula, evaluate
from ....expressions.graph import Node, apply, fold
from ....plant.system import System
from ....support.arrays import Array
from ..proof.model import Model
from ..proof.records import HAVEN, MAX_STAGES, Haven
from ..proof.tape import CLIP
from .planner import Destination, Planner
from .records import APPROACH, Approach
from .resting import resting_places
from .styles import Pattern, Style

MOST_ROLLOUT_STEPS = 400

_DRAWN, _MOST_DRAWN, _TRIALS, _NUDGE = 256, 20_000, 32, 1e-6
_ROLLOUT_STEP, _STIFF, _STIFF_STAGE = 0.8, 3.0, 16.0  # In the shortest time constant.
_HELD = 0.8  # The share of an input's half range that holding still may take.
_STAGES_TO_STOP, _QUICK = 12, 4
_ORDER, _FEWEST_GENERATORS = 28, 200
_BRAKE = 0.5  # The share of a departure from a plan's speed that each stage takes back.
_FLOOR, _ROOM, _SPARE = 0.0001, 0.1, 0.001
_PRICE_OF_A_STAGE, _MOST_PRICE, _PRICE_OF_AMPLITUDE = 0.008, 0.8, 0.004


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
    approach.brake[:n, n : 2 * n] = -_BRAKE / span * np.eye(n)
    approach.metric[:n, :n] = np.diag(inputs)
    approach.room[:n], approach.caps[:n] = _ROOM * inputs, speeds / (style.stopping * span)
    unsure = system.reading_error + system.model_error * style.holds
    approach.floor[:n] = _FLOOR * speeds / span + np.abs(gain) @ unsure
    approach.amplitude, approach.slow, approach.fast = style.amplitude, style.slow, style.fast
    approach.is_stiff = style.fast == 0
    approach.spare, approach.given, approach.holds = _SPARE, 1, style.holds
    approach.rollout_steps = style.rollout_steps * (style.holds if style.rollout_steps > 1 else 1)
    pattern = Pattern(style, rest, system.action_box.mean(axis=1))
    return Planner(model, (Destination(pattern, model, haven, approach),), MAX_STAGES)


def _unclipped(formula: Formula) -> Formula:
    """As if no servo had a limit of force."""

    def rule(node: Node, parts: list[Node]) -> Node:
        varying = [part for part in parts if not part.is_constant]
        if node.operation in ("min", "max") and len(varying) == 1:
            return varying[0]
        return apply(node.operation, *parts) if parts else node

    return Formula(fold(formula.node, rule))


class _Fitter:
    """Tries styles on seeded states."""

    def __init__(self, system: System, model: Model) -> None:
        self._system, self._model, self._n = system, model, model.joints
        self._speeds = model.halves[self._n : 2 * self._n]
        self._scores: dict[Style, float] = {}
        self._residuals = [_unclipped(each) for each in system.inverse_dynamics]
        self.rests, self.accelerations, self.stiffness = self._rests()
        shares = np.random.default_rng(0).uniform(-0.95, 0.95, (_TRIALS, self._n))
        self._trials = np.resize(self.rests, (_TRIALS, self.rests.shape[1]))
        shares *= np.linspace(0, 1, _TRIALS)[:, None] ** 0.25
        self._trials[:, self._n : 2 * self._n] = self._speeds * shares

    def _safe_poses(self) -> Array:
        """The formulas' arguments at some. A small workspace takes more draws, or a search."""
        system, model, n = self._system, self._model, self._n
        box, read = model.reading_box, [*system.roles.states, *system.roles.signals]
        middle = [*(each.middle for each in model.ranges(model.box)), *[0.0] * n]
        for count in (_DRAWN, _MOST_DRAWN):
            shares = np.random.default_rng(0).uniform(-0.45, 0.45, (count, len(box)))
            rows = np.tile(middle, (count, 1))
            rows[:, read] = box.mean(axis=1) + np.ptp(box, axis=1) * shares
            rows[:, n : 2 * n] = 0.0
            rows = rows[(evaluate(system.constraints, rows) > 0).all(axis=1)][:_DRAWN]
            if len(rows) >= _TRIALS // 2:
                return rows
        found = [rest.reading for rest in resting_places(system, model, seeds=4)]
        rows = np.vstack([rows, np.tile(middle, (len(found), 1))])
        rows[len(rows) - len(found) :, read] = np.reshape(found, (-1, len(read)))
        return rows

    def _rests(self) -> tuple[Array, Array, float]:
        """Readings at which it can be held; how hard each joint can brake; and its stiffness."""
        system, n, roles, rows = self._system, self._n, self._system.roles, self._safe_poses()
        readings = rows[:, [*roles.states, *roles.signals]]
        if not len(rows):
            return readings, np.zeros(n), 0.0
        # The slopes by each input, acceleration and speed. The first two are exact.
        nudges = np.zeros((1 + 3 * n, rows.shape[1]))
        sizes = np.r_[np.ptp(system.action_box, axis=1) / 2, [1.0] * n, [_NUDGE] * n]
        nudges[1:, [*roles.inputs, *roles.accelerations, *roles.states[n:]]] = np.diag(sizes)
        points = (rows[:, None] + nudges).reshape(-1, rows.shape[1])
        values = evaluate(self._residuals, points).reshape(-1, len(nudges), n).swapaxes(1, 2)
        by_input, masses, by_speed = np.split(values[..., 1:] - values[..., :1], 3, axis=2)
        needed = np.abs(np.linalg.pinv(by_input) @ np.concatenate([values[..., :1], masses], 2))
        is_held = (needed[..., 0] < _HELD).all(axis=1) & (np.linalg.matrix_rank(by_input) == n)
        if not is_held.any():
            return readings[:0], np.zeros(n), 0.0
        reach = ((1 - needed[..., :1]) / (needed[..., 1:] + 1e-300))[is_held].min(axis=1)
        rates = np.linalg.eigvals(np.linalg.solve(masses, by_speed / _NUDGE)[is_held])
        return readings[is_held], np.quantile(reach, 0.25, axis=0), np.abs(rates).max()

    def first_style(self) -> Style:
        """A stiff servo sets a speed within one stage, and its steps are kept below its force."""
        longest, dt = (self._speeds / self.accelerations).max(), self._model.dt
        holds = max(int(longest / _STAGES_TO_STOP / dt), 1)
        is_clipped = (self._model.tape["kind"][: self._model.first_rate] == CLIP).any()
        steps = max(int(self.stiffness * dt / _ROLLOUT_STEP) + 1, 2 if is_clipped else 1)
        steps = min(steps, MOST_ROLLOUT_STEPS)
        if self.stiffness * dt * holds < _STIFF:
            return Style(holds, 1, steps)
        holds = max(holds, int(_STIFF_STAGE / self.stiffness / dt))
        return Style(holds, 4, steps, 0.8, 0.0, 0.8, 0.0, amplitude=14.0, stopping=20.0)

    def planner(self, style: Style) -> Planner:
        return planner_in(style, self._system, self._model, self.rests[0, : 2 * self._n])

    def score(self, style: Style, to_beat: float) -> float:
        """The share of the trials that is served, less a price on work and on bulk."""
        if style not in self._scores:
            planner, score = self.planner(style), 1 - _PRICE_OF_AMPLITUDE * style.amplitude
            served, trials = 0, self._trials[:: 1 + style.substeps // 4]
            for count, trial in enumerate(trials, 1):
                stages = planner.reaches(trial, MAX_STAGES)
                price = min(_PRICE_OF_A_STAGE * style.substeps * stages, _MOST_PRICE)
                score -= (price if stages else 1) / len(trials)
                served += stages > 0
                if score < to_beat or (count == len(trials) // 3 and not served):
                    break
            self._scores[style] = score if served else -np.inf
        return self._scores[style]


def lightest_joint(system: System, model: Model) -> tuple[int, float]:
    """The one that its inputs soonest take to its top speed, and the steps that this takes."""
    fitter = _Fitter(system, model)
    steps = model.halves[model.joints : model.physical] / fitter.accelerations / model.dt
    return int(steps.argmin()), float(steps.min())


def local_planner(system: System, model: Model, *, is_quick: bool = False) -> Planner | None:
    """The best style that changing one choice at a time finds. `is_quick` only tries a few rests.

    None if it is no robot that each joint's own input can hold in much of the box.
    """
    if not is_fully_actuated(model):
        return None
    fitter = _Fitter(system, model)
    if not len(fitter.rests):
        return None
    best = fitter.first_style()
    if is_quick:
        planners = map(
            fitter.planner, (best, best._replace(substeps=4, amplitude=0.75 * best.amplitude))
        )
        found = (p for p in planners if any(p.reaches(x, 1) for x in fitter.rests[:_QUICK]))
        return next(found, Planner(model, ()))
    is_stiff, holds, amplitude = best.fast == 0, best.holds, best.amplitude
    choices: list[list[dict[str, Any]]] = [
        [{"substeps": 8}] if is_stiff else [{"substeps": 2}, {"substeps": 4}],
        [{"slow": 0.7, "fast": 0.2}] * (not is_stiff),
        [{"amplitude": times * amplitude} for times in (0.75, 1.5, 3)],
        [{"holds": each} for each in {max(holds // 2, 1), 2 * holds} - {holds}],
        [{"stopping": 2.3 * best.stopping}],
        [{"substeps": 1}, {"substeps": 2}] * (not is_stiff),
    ]
    highest = fitter.score(best, -np.inf)
    for changes in choices:
        for style in [best._replace(**change) for change in changes]:
            if (score := fitter.score(style, highest)) > highest:
                best, highest = style, score
        if highest == -np.inf:  # The finest has the best chance with the other changes.
            best = best._replace(substeps=max(best.substeps, 4))
    return fitter.planner(best) if highest > -np.inf else Planner(model, ())
