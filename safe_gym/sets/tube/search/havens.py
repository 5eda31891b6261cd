"""Proposes feedbacks and sets around one resting place, until one is proved a haven."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from ....plant.system import System
from ....support.arrays import Array
from ..proof.invariance import (
    MOST_RETURN,
    Proposal,
    establish,
    law_of,
    outline,
    pieces,
    surroundings,
)
from ..proof.model import NO_HORIZON, Model
from ..proof.records import MAX_STAGES
from ..proof.verify import SAFE, verify
from .approaches import approach_to, wake
from .linear import regulator
from .planner import Destination, scratch
from .resting import Rest
from .shapes import Shape
from .slanting import slanted_frame

# All sizes are shares of half a range.
_KICKS = (0.04, 0.01, 0.0)  # The box that a feedback is tried on: the first that it can hold.
_SIDES = (0.15, 0.11, 0.08, 0.06, 0.045, 0.03, 0.015, 0.007, 0.002, 1e-4)
_POINT = 1e-6
_SMALL = 0.045  # A haven is not made smaller than this only to be snug.
_SNUG = 0.1  # An envelope should keep within this, or no haven lies near a limit.
# A haven's least sides, over those of a tube at rest and of one that has just come to rest.
_ROOMS = ((2.0, 1.4), (1.5, 1.0), (1.5, 0.7), (1.5, 0.0), (1.25, 0.0), (1.05, 0.0))
_SLANTED_ROOMS = ((2.0, 1.0), (1.6, 1.0), (1.3, 0.7), (1.15, 0.3), (1.05, 0.0))

_PRICE_OF_GROWTH, _MOST_PRICE_OF_DRIFT, _PRICE_OF_INPUT, _PRICE_OF_SATURATING = 3.0, 30.0, 0.3, 3.0
_BROKEN = 1e3
_AMPLE, _MOST_CUTS = 0.07, 4  # Parameters are cut into pieces unless the sides are ample.
_GENTLER, _ON_A_BOUND = 1.5, 0.1
_SHORTEST_TRACE = 8


class Builder:
    """`span` is the box that its havens may slide in. Weights are the logarithms of an LQR's."""

    def __init__(
        self, system: System, model: Model, rest: Rest, shape: Shape, holds: int, span: Array
    ) -> None:
        self._system, self._model, self._shape = system, model, shape
        self._n, self._halves = model.states, model.halves[: model.states + model.inputs]
        self._work, self._kick = scratch(model)[0], 0.0
        self._is_weighted = ~shape.slow[: model.sensed]
        self._base = Proposal(
            *rest,
            gain=np.zeros((model.inputs, model.states)),
            holds=holds,
            frame=np.eye(model.states),
            slides=shape.slides,
            span=span,
            traps=shape.traps,
            pieces=np.ones(len(model.parameters), int),
        )
        inner = surroundings(model, self._base, shape.fixed * self._halves[: self._n])
        self._inner = self._sample = inner._replace(horizon=NO_HORIZON)
        low, high = model.box[self._n : len(self._halves)].T
        room = np.minimum(rest.action - low, high - rest.action) / self._halves[self._n :]
        self._headroom = np.where(room > _ON_A_BOUND, room, 2.0)
        states = model.variables[: self._n]
        gaps = np.minimum(rest.state - states["low"], states["high"] - rest.state) / states["scale"]
        self._limits = np.concatenate(
            [np.where(shape.narrow, np.maximum(gaps, 0.05), np.inf), self._headroom]
        )
        decay = np.abs(np.linalg.eigvals(shape.linear.a)).max()
        settling = 14 / -np.log(decay + 1e-9) if decay < 0.99 else MAX_STAGES
        self._length = int(np.clip(settling, _SHORTEST_TRACE, MAX_STAGES))

    def find(
        self, weights: Array | None, *, may_tune: bool
    ) -> tuple[list[Destination], Array] | None:
        """Havens from the largest to the snuggest, and their weights. Those given come first."""
        if weights is not None and (found := self._havens(weights)):
            return found, weights
        if not may_tune:
            return None
        weights = self._tuned(weights)
        found = self._havens(weights)
        if not found or self._least_side(found[0]) < _AMPLE:
            for _ in range(_MOST_CUTS):
                self._cut_further(weights)
            found = (self._base.pieces.prod() > 1 and self._havens(weights)) or found
        if not found and (found := self._havens(weights - _GENTLER)):
            return found, weights - _GENTLER
        if not found and self._base.pieces.prod() > 1:
            weights = self._tuned(weights)
            found = self._havens(weights)
        return (found, weights) if found else None

    def _least_side(self, found: Destination) -> float:
        sides = found.haven.sides[: self._n] / self._halves[: self._n]
        return float(sides[self._shape.narrow].min(initial=1))

    def _cut(self, counts: Array) -> None:
        """Feedbacks are tried on one piece of the parameters' box."""
        self._base = replace(self._base, pieces=counts)
        self._sample = next(pieces(self._inner, counts))

    def _cut_further(self, weights: Array) -> None:
        """Halve the pieces along the parameter where that helps most, if it helps."""
        best, least = self._base.pieces, 0.99 * self._score(weights)
        for counts in best * (1 + np.eye(len(best), dtype=int)):
            self._cut(counts)
            if (score := self._score(weights)) < least:
                best, least = counts, score
        self._cut(best)

    def _gain(self, weights: Array) -> Array | None:
        """In scaled units, with the carries' columns too."""
        model, shape = self._model, self._shape
        found = regulator(shape.linear, np.exp(np.clip(weights, -14, 14)) * self._is_weighted)
        if found is None:
            return None
        gain = np.pad(found[0], ((0, 0), (0, model.states - model.sensed)))
        gain[:, (model.variables["turn"][: self._n] > 0) & (shape.fixed >= 0.5)] = 0.0
        for j, limits in enumerate(model.variables[self._n : len(self._halves)]):
            if limits.values:
                gain[j, limits.carry] = self._halves[limits.carry] / limits.scale
        return np.where(np.abs(gain) > 1e-9, gain, 0.0)

    def _proposal(self, gain: Array, frame: Array) -> Proposal:
        states, inputs = np.split(self._halves, [self._n])
        return replace(self._base, gain=gain * inputs[:, None] / states, frame=frame / states)

    def _boxed(self, gain: Array, sides: Array | float) -> Proposal:
        shape = self._shape
        sides = np.where(shape.narrow, np.maximum(sides, _POINT), shape.fixed)
        return self._proposal(gain, shape.frame(gain[:, : self._model.sensed]) / sides[:, None])

    def _trace(self, model: Model, gain: Array, side: float, length: int = 0) -> Array:
        """How far the states and the demands may be from rest, at each stage that is safe."""
        outlined = outline(self._boxed(gain, side))
        if outlined is None:
            return np.zeros((0, len(self._halves)))
        start, haven = outlined
        verdict, stages = verify(
            model, self._work, start, law_of(haven, length or self._length), haven
        )
        knots = self._work.knots[: stages if verdict == SAFE else max(stages - 1, 0)]
        centres, radii = (knots[name][:, : len(self._halves)] for name in ("centre", "radius"))
        reach = np.abs(centres - np.concatenate([self._base.centre, self._base.action])) + radii
        for j, limits in enumerate(model.variables[self._n : len(self._halves)], self._n):
            if limits.values:  # Its demand may pass its range by what is carried.
                reach[:, j] -= reach[:, limits.carry]
        return np.asarray(reach / self._halves)

    def _generators(self) -> Array:
        """Of the last trace's last tube, scaled, with its centre's offset as one more."""
        n, tube = self._n, self._work.tubes[0]
        offset = (tube.centre[:n] - self._base.centre)[:, None]
        generators = np.hstack([self._work.generators[:n, : tube.columns], offset])
        return np.asarray(generators / self._halves[:n, None])

    def _score(self, weights: Array) -> float:
        """Low for a feedback that keeps a tube thin with little input, and soon settles it."""
        gain, length = self._gain(weights), self._length
        reach = np.empty(0) if gain is None else self._trace(self._sample, gain, self._kick)
        if len(reach) and self._kick:  # It must not be kicked into saturating.
            reach = reach[
                : np.argmax(np.append((reach[:, self._n :] > self._headroom).any(axis=1), True))
            ]
        if len(reach) < length:
            return _BROKEN * (2 - len(reach) / length)
        states = reach[:, : self._n][:, self._shape.narrow]
        inputs = reach[:, self._n :].max(axis=1)
        widths = states.max(axis=1, initial=0) + states.mean(axis=1 if states.size else None)
        growth = np.maximum(states[-1] - states[length // 2], 0).max(initial=0)
        drifts = self._model.horizon / (self._base.holds * length / 2)
        price = np.clip(drifts, _PRICE_OF_GROWTH, _MOST_PRICE_OF_DRIFT)
        price = price if self._model.horizon < NO_HORIZON else _PRICE_OF_GROWTH
        effort = _PRICE_OF_INPUT * (inputs.mean() + inputs.max())
        effort += _PRICE_OF_SATURATING * max(inputs.max() - 1, 0)
        return float(np.nan_to_num(widths.mean() + widths[-1]) + price * growth + effort)

    def _tuned(self, weights: Array | None) -> Array:
        size, axes = self._model.sensed, np.flatnonzero(self._is_weighted)
        starts = [np.full(size, level) for level in np.arange(-8.0, 9, 2)]
        for self._kick in _KICKS:
            first = min(starts + ([] if weights is None else [weights]), key=self._score)
            if self._score(first) < _BROKEN:
                break
        if not (len(axes) and self._shape.linear.b.any()):
            return first

        def filled(chosen: Array) -> Array:
            result = first.copy()
            result[axes] = chosen
            return result

        options = {
            "initial_simplex": first[axes] + 3 * np.eye(len(axes) + 1, len(axes), -1),
            "maxfev": min(40 * len(axes), 240),
            "adaptive": len(axes) > 2,
            "xatol": 0.2,
            "fatol": 1e-3,
        }
        best = scipy.optimize.minimize(
            lambda chosen: self._score(filled(chosen)),
            first[axes],
            method="Nelder-Mead",
            options=options,
        )
        return filled(best.x)

    def _havens(self, weights: Array) -> list[Destination]:
        """The largest that is proved, and the largest with a snug envelope if that is another."""
        n, shape, gain = self._n, self._shape, self._gain(weights)
        if gain is None:
            return []
        frame, steady, ends = shape.frame(gain[:, : self._model.sensed]), np.zeros(n), []
        for piece in pieces(self._inner, self._base.pieces):
            if len(trace := self._trace(piece, gain, 0.0)) < self._length:
                return []
            ends.append(self._generators())
            steady = np.maximum(steady, trace[:, :n].max(axis=0))
        # What must land in it is the tube of a plan, which carries all the parameters' box.
        landing = self._trace(self._inner, gain, 0.0)[: self._length // 2]
        steady = np.maximum(steady, landing[:, :n].max(axis=0, initial=0))
        supports = np.max([np.abs(frame @ each).sum(axis=1) for each in ends], axis=0)
        steady = np.where(np.count_nonzero(frame, axis=1) > 1, supports, steady)
        effort = landing[:, n:].max(axis=0, initial=0) * self._halves[n:]
        approach = approach_to(self._system, self._model, self._boxed(gain, 0.0), shape, effort)
        arrival = wake(self._model, self._boxed(gain, 0.0), shape, approach)
        for proposals in self._ladders(gain, np.maximum(steady, _POINT), arrival, trace):
            found: list[Destination] = []
            for proposal, wanted, least in proposals:
                haven = establish(self._system, self._model, self._work, proposal)
                new = haven is not None and Destination(proposal, self._model, haven, approach)
                if new and np.isfinite(new.home).all():
                    found[1:] = [new]
                    envelope = np.maximum(new.haven.above, -new.haven.below)[:n] / self._halves[:n]
                    is_snug = (envelope <= np.maximum(_SNUG, 2 * wanted))[shape.slides].all()
                    if is_snug or least <= _SMALL:
                        break
            if found:
                return found
        return []

    def _ladders(
        self, gain: Array, steady: Array, arrival: Array, reach: Array
    ) -> Iterator[list[tuple[Proposal, Array, float]]]:
        """Sets from large to small, each with what it must hold and its least side.

        Boxes come first. Where their corners ask too much, a slanted set hugs the tube at rest.
        """
        narrow = self._shape.narrow
        for room, share in _ROOMS:
            wanted = np.maximum(room * steady, share * arrival)
            ladder = dict.fromkeys(tuple(np.maximum(wanted, least) * narrow) for least in _SIDES)
            yield [
                (self._boxed(gain, sides), wanted, sides[narrow].min(initial=1))
                for sides in map(np.array, ladder)
            ]
        frame = self._shape.frame(gain[:, : self._model.sensed])
        ends = []
        for piece in pieces(self._inner, self._base.pieces):
            self._trace(piece, gain, 0.0, MOST_RETURN * self._length // MAX_STAGES)
            ends.append(self._generators())
        for room, share in _SLANTED_ROOMS:
            extra = np.diag(np.maximum(share * arrival, _SIDES[-1]) * narrow)
            held = [np.hstack([room * each, extra]) for each in ends]
            slanted = slanted_frame(self._shape, gain, frame, held, reach, self._limits)
            yield [(self._proposal(gain, slanted), steady, 0.0)]
