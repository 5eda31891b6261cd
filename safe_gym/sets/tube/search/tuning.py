"""Tunes a haven's feedback on the proof's own tubes. Sizes are shares of half a range."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ....support.arrays import Array
from ..proof.invariance import Proposal, law_of, outline, pieces, surroundings
from ..proof.model import NO_HORIZON, Model
from ..proof.records import MAX_STAGES
from ..proof.verify import SAFE, verify
from .linear import regulator, with_slots
from .observers import in_units, observer_for
from .planner import scratch
from .resting import Rest
from .shapes import Shape

POINT, MAX_SUBSTEPS = 1e-6, 8

_KICKS = (0.04, 0.01, 0.0)  # The box that a feedback is tried on: the first that it can hold.
_PRICE_OF_GROWTH, _MOST_PRICE_OF_DRIFT, _PRICE_OF_INPUT, _PRICE_OF_SATURATING = 3.0, 30.0, 0.3, 3.0
_BROKEN = 1e3
_ON_A_BOUND = 0.1
_SHORTEST_TRACE = 8
_MOST_SUBSTEPS, _MOST_TRACES = 60_000, 240  # In one tuning.


class Law(NamedTuple):
    """In scaled units. The gain has a column for each state, the law's own too."""

    gain: Array
    observer: Array


class Tuner:
    """`span` is the box that its havens may slide in.

    Weights are the logarithms of an LQR's, and then of the noise that an observer expects.
    """

    def __init__(self, model: Model, rest: Rest, shape: Shape, holds: int, span: Array) -> None:
        n, self.model, self.shape = model.states, model, shape
        self.halves, self._work, self._kick = (
            model.halves[: n + model.inputs],
            scratch(model)[0],
            0.0,
        )
        self.base = Proposal(
            rest.state,
            rest.action,
            gain=np.zeros((model.inputs, n)),
            holds=holds,
            frame=np.eye(n),
            slides=shape.slides,
            span=span,
            traps=shape.traps,
            pieces=np.ones(len(model.parameters), int),
        )
        inner = surroundings(model, self.base, shape.fixed * self.halves[:n])
        self.inner = self._sample = inner._replace(horizon=NO_HORIZON)
        low, high = model.box[: len(self.halves)].T
        gaps = np.minimum(rest.point - low, high - rest.point) / self.halves
        # How far each state and each demand may go. An input on a bound is clipped anyway.
        self.limits = np.concatenate(
            [
                np.where(shape.narrow, np.maximum(gaps[:n], _ON_A_BOUND / 2), np.inf),
                np.where(gaps[n:] > _ON_A_BOUND, gaps[n:], 2.0),
            ]
        )
        self.limits[model.physical : n][shape.narrow[model.physical :]] = 2.0
        decay = np.abs(np.linalg.eigvals(shape.linear.a)).max()
        settling = 14 / -np.log(decay + 1e-9) if decay < 0.99 else MAX_STAGES
        self.length = int(
            np.clip(settling + model.steered - model.physical, _SHORTEST_TRACE, MAX_STAGES)
        )

    def law(self, weights: Array) -> Law | None:
        model, shape, n, p = self.model, self.shape, self.model.states, self.model.physical
        prices = np.exp(np.clip(weights[:p], -14, 14)) * ~shape.slow[:p]
        found = regulator(shape.linear, with_slots(model, prices))
        observer: Array | None = self.base.observer
        if model.has_observer:
            observer = observer_for(model, shape.linear, shape.is_tracked, weights[p])
        if found is None or observer is None:
            return None
        gain = np.pad(found[0], ((0, 0), (0, n - model.steered)))
        gain[:, (model.variables["turn"][:n] > 0) & (shape.fixed >= 0.5)] = 0.0
        for j, limits in enumerate(model.variables[n : len(self.halves)]):
            if limits.values:
                gain[j, limits.carry] = self.halves[limits.carry] / limits.scale
        return Law(np.where(np.abs(gain) > 1e-9, gain, 0.0), observer)

    def closed_loop(self, law: Law) -> tuple[Array, Array]:
        """The next states, and the demands less their carries, as linear in the states."""
        model, (a, b, *_), p = self.model, self.shape.linear, self.model.physical
        closed, demands = np.zeros((model.states, model.states)), law.gain.copy()
        if model.has_observer:
            kept = np.diag(law.observer[-1, :p]) - law.observer[:p, :p]
            demands[:, -p:], closed[-p:, -p:] = demands[:, :p] @ kept, law.observer[p:-1, :p] @ kept
        closed[: len(a)] = np.pad(a, ((0, 0), (0, model.states - len(a)))) + b @ demands
        demands[:, model.steered : model.states - p * model.has_observer] = 0.0
        return closed, demands

    def frame(self, law: Law) -> Array:
        return self.shape.frame(law.gain[:, : self.model.steered])

    def proposal(self, law: Law, frame: Array) -> Proposal:
        states, inputs = np.split(self.halves, [self.model.states])
        gain, observer = law.gain * inputs[:, None] / states, in_units(self.model, law.observer)
        return replace(self.base, gain=gain, frame=frame / states, observer=observer)

    def boxed(self, law: Law, sides: Array | float) -> Proposal:
        sides = np.where(self.shape.narrow, np.maximum(sides, POINT), self.shape.fixed)
        return self.proposal(law, self.frame(law) / sides[:, None])

    def trace(self, model: Model, law: Law, side: float, length: int = 0) -> Array:
        """How far the states and the demands may be from rest, at each stage that is safe."""
        outlined, size = outline(self.boxed(law, side * self.shape.roomy)), len(self.halves)
        if outlined is None:
            return np.zeros((0, size))
        (start, haven), length = outlined, length or self.length
        verdict, stages = verify(model, self._work, start, law_of(haven, length), haven)
        knots = self._work.knots[: stages if verdict == SAFE else max(stages - 1, 0)]
        rest = np.concatenate([self.base.centre, self.base.action])
        reach = np.abs(knots["centre"][:, :size] - rest) + knots["radius"][:, :size]
        for j, limits in enumerate(model.variables[model.states : size], model.states):
            if limits.values:  # Its demand may pass its range by what is carried.
                reach[:, j] -= reach[:, limits.carry]
        return np.asarray(reach / self.halves)

    def leeway(self, law: Law) -> Array:
        """How much room each axis needs, for each unit that a plan's landing is given."""
        leeway, p = self.shape.roomy * 1.0, self.model.physical
        if self.model.has_observer:  # Its error grows with the motion, through the model's.
            calm, kicked = (
                self.trace(self.inner, law, side)[:, len(leeway) - p : len(leeway)].max(
                    0, initial=0
                )
                for side in (0.0, _KICKS[1])
            )
            leeway[-p:] = np.clip((kicked - calm) / _KICKS[1], 0, 1)
        return leeway

    def refine(self) -> bool:
        """Double the substeps, unless there are none or too many."""
        substeps = 2 * self.model.substeps
        if not self.model.dt or substeps > MAX_SUBSTEPS:
            return False
        self.model, self.inner = (
            each._replace(substeps=substeps) for each in (self.model, self.inner)
        )
        self._cut(self.base.pieces)
        return True

    def last_generators(self) -> Array:
        """Of the last trace's last tube, with its centre's offset as one more."""
        n, tube = self.model.states, self._work.tubes[0]
        offset = (tube.centre[:n] - self.base.centre)[:, None]
        generators = np.hstack([self._work.generators[:n, : tube.columns], offset])
        return np.asarray(generators / self.halves[:n, None])

    def cut_further(self, weights: Array) -> None:
        """Halve the pieces along the parameter where that helps most, if it helps."""
        best, least = self.base.pieces, 0.99 * self._score(weights)
        for counts in best * (1 + np.eye(len(best), dtype=int)):
            self._cut(counts)
            if (score := self._score(weights)) < least:
                best, least = counts, score
        self._cut(best)

    def _cut(self, counts: Array) -> None:
        """Feedbacks are tried on one piece of the parameters' box."""
        self.base = replace(self.base, pieces=counts)
        self._sample = next(pieces(self.inner, counts))

    def _score(self, weights: Array) -> float:
        """Low for a feedback that keeps a tube thin with little input, and soon settles it."""
        n, law, length = self.model.states, self.law(weights), self.length
        reach = np.empty((0, 0)) if law is None else self.trace(self._sample, law, self._kick)
        if len(reach) and self._kick:  # It must not be kicked into saturating.
            reach = reach[: np.append((reach > self.limits)[:, n:].any(axis=1), True).argmax()]
        if len(reach) < length:
            return _BROKEN * (2 - len(reach) / length)
        states, inputs = reach[:, :n] * self.shape.narrow, reach[:, n:].max(axis=1)
        own, count = (
            states[:, : self.model.physical],
            self.shape.narrow[: self.model.physical].sum(),
        )
        widths = own.max(axis=1) + own.sum(axis=1) / max(count, 1)
        growth, price = np.maximum(states[-1] - states[length // 2], 0).max(), _PRICE_OF_GROWTH
        if self.model.horizon < NO_HORIZON:
            drifts = self.model.horizon / (self.base.holds * length / 2)
            price = min(max(drifts, price), _MOST_PRICE_OF_DRIFT)
        effort = _PRICE_OF_INPUT * (inputs.mean() + inputs.max())
        effort += _PRICE_OF_SATURATING * max(inputs.max() - 1, 0)
        return float(widths.mean() + widths[-1] + price * growth + effort)

    def tuned(self, weights: Array | None, effort: float) -> Array:
        """By Nelder and Mead's method, with this share of the usual work."""
        p, noises = self.model.physical, [[-3.0], [0.0]] if self.model.has_observer else [[]]
        axes = np.flatnonzero(np.r_[~self.shape.slow[:p], [True] * self.model.has_observer])
        levels = np.arange(-8.0, 9, 2 if effort == 1 else 4)
        starts = [np.r_[np.full(p, level), noise] for level in levels for noise in noises]
        starts += [] if weights is None else [weights]
        for self._kick in _KICKS:
            scores = list(map(self._score, starts))
            if min(scores) < _BROKEN:
                break
        first: Array = starts[int(np.argmin(scores))]
        traces = min(
            _MOST_SUBSTEPS / max(self._work.tubes[0].steps, 1), 40 * len(axes), _MOST_TRACES
        )
        if not (self.shape.linear.b.any() and effort * traces > len(axes) + 2):
            return first

        def filled(chosen: Array) -> Array:
            result = first.copy()
            result[axes] = chosen
            return result

        options = {
            "initial_simplex": first[axes] + 3 * np.eye(len(axes) + 1, len(axes), -1),
            "maxfev": int(effort * traces),
            "adaptive": len(axes) > 2,
            "xatol": 0.2,
            "fatol": 1e-3,
        }
        best = scipy.optimize.minimize(
            lambda some: self._score(filled(some)),
            first[axes],
            method="Nelder-Mead",
            options=options,
        )
        return filled(best.x)

    def loosest_axis(self) -> int:
        """The state whose tube grows most under a feedback that is roughly tuned."""
        n, law = self.model.physical, self.law(self.tuned(None, 0.0))
        reach = np.empty((0, n)) if law is None else self.trace(self.inner, law, _KICKS[1])
        if len(reach) < 2:
            return int(np.argmax(self.shape.slow[:n]))
        is_judged = (self.shape.narrow | ~self.shape.traps)[:n] & (self.shape.fixed[:n] < 1)
        return int(np.argmax((reach[-1] - reach[len(reach) // 2] / 2)[:n] * is_judged))
