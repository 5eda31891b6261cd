"""Proposes feedbacks and boxes around one resting place, until one is proved a haven."""

from __future__ import annotations

import numpy as np
import scipy

from ...support.arrays import Array
from .checker import returns
from .haven_proof import establish, outline, pieces
from .model import TINY, Model
from .planner import Planner, scratch
from .resting import Rest, regulator
from .workspace import HAVEN, MAX_HOLDS, Record

# All sizes are shares of half a range.
_KICKS = (0.04, 0.01, 0.0)  # The box that a feedback is tried on: the first that it can hold.
_SIDES = (0.15, 0.11, 0.08, 0.06, 0.045, 0.03, 0.015, 0.007, 0.002, 1e-4)
_SMALL = 0.045  # A haven is not made smaller than this only to be snug.
_SNUG = 0.1  # An envelope should keep within this, or no haven lies near a limit.
# A haven's least sides, over those of a tube at rest and of one that has just come to rest.
_ROOMS = ((2.0, 1.4), (1.5, 1.0), (1.5, 0.7), (1.5, 0.0), (1.25, 0.0), (1.05, 0.0))
_NEARLY_AT_REST, _MANOEUVRES = 0.25, 16

_PRICE_OF_GROWTH, _PRICE_OF_INPUT = 3.0, 0.3
_BROKEN = 1e3
_AMPLE, _MOST_CUTS = 0.07, 4  # Parameters are cut into pieces unless the sides are ample.
_GENTLER, _NEW_DIRECTION = 1.5, 0.2
_BRAKE = 2.0  # The LQR weight of each state in the gain that plans start from.


class Builder:
    """`span` is the box that its havens may slide in, along the `free` axes."""

    def __init__(self, model: Model, rest: Rest, free: Array, span: Array) -> None:
        self._model, self._rest, self._free, self._span = model, rest, free, span
        self._n, self._m = model.states, model.inputs
        self._halves = model.halves[: self._n + self._m]
        self._work = scratch(model)[0]
        self._kick = 0.0
        self._cut(np.ones(len(model.parameters), int))

    def find(self, weights: Array | None, *, may_tune: bool) -> tuple[list[Record], Array] | None:
        """Havens from the largest to the snuggest, and the logarithms of their LQR weights.

        It tries the weights given first.
        """
        if weights is not None and (havens := self._havens(weights)):
            return havens, weights
        if not may_tune:
            return None
        weights = self._tuned(weights)
        havens = self._havens(weights)
        if not havens or np.min(havens[0].sides[: self._n] / self._halves[: self._n]) < _AMPLE:
            for _ in range(_MOST_CUTS):
                self._cut_further(weights)
            havens = self._havens(weights) if self._counts.prod() > 1 else havens
        if not havens and (havens := self._havens(weights - _GENTLER)):
            return havens, weights - _GENTLER
        if not havens and self._counts.prod() > 1:
            weights = self._tuned(weights)
            havens = self._havens(weights)
        return (havens, weights) if havens else None

    def _cut(self, counts: Array) -> None:
        """Feedbacks are tried on one piece of the parameters' box."""
        self._counts = counts
        self._sample = next(pieces(self._model.smeared(self._free, self._span), counts))

    def _cut_further(self, weights: Array) -> None:
        """Halve the pieces along the parameter where that helps most, if it helps."""
        best, least = self._counts, 0.99 * self._score(weights)
        for counts in self._counts * (1 + np.eye(len(best), dtype=int)):
            self._cut(counts)
            if (score := self._score(weights)) < least:
                best, least = counts, score
        self._cut(best)

    def _with_gain(self, weights: Array) -> Record | None:
        n, m, rest = self._n, self._m, self._rest
        found = regulator(rest.a, rest.b, np.exp(np.clip(weights, -14, 14)))
        if found is None:
            return None
        haven = np.zeros(1, HAVEN)[0]
        haven.centre[:n], haven.action[:m] = rest.state, rest.action
        haven.gain[:m, :n] = found[0] * self._halves[n:, None] / self._halves[:n]
        return haven

    def _trace(self, model: Model, haven: Record, side: float) -> Array:
        """How far the states and inputs may be from rest, at each hold that can be followed."""
        haven.slack[: self._n] = side * self._halves[: self._n]
        haven.spokes = 0.0
        knots = self._work.knots[: -returns(model, self._work, haven, MAX_HOLDS, False)]
        centres, radii = (knots[name][:, : len(self._halves)] for name in ("centre", "radius"))
        shift = centres - np.concatenate([self._rest.state, self._rest.action])
        return np.asarray((np.abs(shift) + radii) / self._halves)

    def _score(self, weights: Array) -> float:
        """Low for a feedback that keeps a tube thin with little input, and soon settles it."""
        haven = self._with_gain(weights)
        reach = np.empty(0) if haven is None else self._trace(self._sample, haven, self._kick)
        if len(reach) < MAX_HOLDS:
            return _BROKEN * (2 - len(reach) / MAX_HOLDS)
        states, inputs = reach[:, : self._n], reach[:, self._n :].max(axis=1)
        widths = states.max(axis=1) + states.mean(axis=1)
        growth = np.maximum(states[-1] - states[MAX_HOLDS // 2], 0).max()
        effort = inputs.mean() + inputs.max()
        return float(
            widths.mean() + widths[-1] + _PRICE_OF_GROWTH * growth + _PRICE_OF_INPUT * effort
        )

    def _tuned(self, weights: Array | None) -> Array:
        starts = [np.full(self._n, level) for level in np.arange(-8.0, 9, 2)]
        for self._kick in _KICKS:
            first = min(starts + ([] if weights is None else [weights]), key=self._score)
            if self._score(first) < _BROKEN:
                break
        options = {
            "initial_simplex": first + 3 * np.eye(self._n + 1, self._n, -1),
            "maxfev": min(40 * self._n, 240),
            "adaptive": self._n > 2,
            "xatol": 0.2,
            "fatol": 1e-3,
        }
        return np.asarray(
            scipy.optimize.minimize(self._score, first, method="Nelder-Mead", options=options).x
        )

    def _havens(self, weights: Array) -> list[Record]:
        """The largest that is proved, and the largest with a snug envelope if that is another."""
        n, haven = self._n, self._with_gain(weights)
        if haven is None:
            return []
        whole = self._model.smeared(self._free, self._span)
        traces = [self._trace(piece, haven, 0.0) for piece in pieces(whole, self._counts)]
        if min(map(len, traces)) < MAX_HOLDS:
            return []
        # What must land in it is the tube of a plan, which carries all the parameters' box.
        landing = self._trace(whole, haven, 0.0)[: MAX_HOLDS // 2]
        steady, effort = np.split(np.concatenate([*traces, landing]).max(axis=0), [n])
        found: list[Record] = []
        wake = self._wake(haven)
        for room, share in _ROOMS:
            wanted = np.maximum(room * steady, share * wake)
            for sides in dict.fromkeys(tuple(np.maximum(wanted, least)) for least in _SIDES):
                outline(haven, np.diag(1 / (self._halves[:n] * sides)))
                if establish(self._model, self._work, haven, self._free, self._span, self._counts):
                    found[1:] = [self._with_brake(haven.copy())]
                    envelope = haven.envelope[:n] / self._halves[:n]
                    is_snug = (envelope <= np.maximum(_SNUG, 2 * wanted))[self._free].all()
                    if is_snug or min(sides) <= _SMALL:
                        break
            if found:
                return found
        return self._slanted(haven, steady, effort)

    def _slanted(self, haven: Record, steady: Array, effort: Array) -> list[Record]:
        """Where a box's corners would saturate the inputs, some faces bound the inputs instead."""
        n, m, halves = self._n, self._m, self._halves
        frame = np.diag(1 / (np.maximum(steady, _SIDES[-1]) * halves[:n]))
        faces = haven.gain[:m, :n] / (effort * halves[n:] + TINY)[:, None]
        for face in faces:
            shares = np.abs(np.linalg.solve(frame.T, face))
            if shares.max() > _NEW_DIRECTION:
                frame[shares.argmax()] = face
        for room in (1.5, 1.25, 1.1):
            outline(haven, frame / room)
            if establish(self._model, self._work, haven, self._free, self._span, self._counts):
                return [self._with_brake(haven)]
        return []

    def _wake(self, haven: Record) -> Array:
        """The usual radius of a tube as its plan comes to rest, found with a make-believe haven."""
        n, (low, high) = self._n, self._model.box[: self._n].T
        target = self._with_brake(haven.copy())
        target.lowest[:n] = np.where(self._free, 0.9 * low + 0.1 * high, self._rest.state)
        target.highest[:n] = np.where(self._free, 0.1 * low + 0.9 * high, self._rest.state)
        target.sides[:n], target.frame, target.envelope = (
            _NEARLY_AT_REST * self._halves[:n],
            0.0,
            0.0,
        )
        planner, radii = Planner(self._model, np.array([target], HAVEN), MAX_HOLDS // 3), []
        for state in np.random.default_rng(0).uniform(low, high, (_MANOEUVRES, n)):
            if holds := planner.optimise(
                planner.havens[0], (state * 3 + self._rest.state) / 4, planner.horizon
            ):
                radii.append(self._work.knots[holds - 1].radius[:n] / self._halves[:n])
        return np.asarray(np.quantile(radii or np.zeros((1, n)), 0.75, axis=0))

    def _with_brake(self, haven: Record) -> Record:
        """The brake leaves the free axes alone, so a plan rests wherever it comes to a stop."""
        n, m, rest, bound = self._n, self._m, self._rest, np.flatnonzero(~self._free)
        found = regulator(rest.a[np.ix_(bound, bound)], rest.b[bound], np.full(len(bound), _BRAKE))
        haven.brake, curvature = haven.gain, np.eye(m)
        if found is not None:
            haven.brake, curvature = 0.0, found[1]
            haven.brake[:m, bound] = found[0] * self._halves[n:, None] / self._halves[bound]
        metric = np.linalg.cholesky(np.linalg.inv(curvature))
        haven.metric[:m, :m] = self._halves[n:, None] * metric / np.linalg.norm(metric, 2)
        return haven
