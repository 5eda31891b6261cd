"""Proposals, disturbances, signals and errors that work against a shield, as far as they may."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from safe_gym.support.arrays import Array

from .drawn_plant import DrawnPlant

_PIECES, _NUDGE = 3, 1e-6

# What a copy does with each thing that it sets. Holding one corner is the worst case for learning.
_PUSHES, _HOLDS, _JUMPS = range(3)
_TACTICS = (_PUSHES, _PUSHES, _HOLDS, _JUMPS)


class Adversary:
    """It plays numbered copies of a plant. `rows` says which, and `aims` where to push each."""

    def __init__(self, plant: DrawnPlant, copies: int, random: np.random.Generator) -> None:
        self._plant, self._system, self._random = plant, plant.system, random
        self._tactics = random.choice(_TACTICS, (3, copies, 1))
        self._held = random.random((3, copies, len(plant.system.variable_box))) < 0.5

    def _is_high(self, kind: int, rows: Array, pushing: Array) -> Array:
        """Which end of its range each column takes."""
        held = self._held[kind, rows, : pushing.shape[1]]
        jumping = self._random.random(pushing.shape) < 0.5
        return np.asarray(np.choose(self._tactics[kind, rows], [pushing, held, jumping]))

    def proposals(self, rows: Array, states: Array, aims: Array) -> Array:
        box = self._system.input_box
        calm = np.tile(self._plant.disturbance_box.mean(axis=1), (len(rows), 1))
        pushing = _helps(lambda actions: self._plant.field(states, calm, actions), box, aims)
        corners = np.where(self._is_high(0, rows, pushing), box[:, 1], box[:, 0])
        # A corner is nearly always corrected, and what passes untouched must be checked too.
        inside = self._random.uniform(box[:, 0], box[:, 1], corners.shape)
        for column, values in enumerate(self._system.input_values):
            if values:
                inside[:, column] = self._random.choice(values, len(rows))
        return np.where(self._tactics[0, rows] == _JUMPS, inside, corners)

    def disturbances(self, rows: Array, states: Array, aims: Array, actions: Array) -> Array:
        """Their corners in each piece of one hold, as (pieces, N, columns)."""
        box, count = self._plant.disturbance_box, len(self._system.disturbance_names)
        low, high = box.T
        pushing = _helps(lambda values: self._plant.field(states, values, actions), box, aims)
        pushing[:, count:] = self._should_rise(states, aims, actions)
        is_zero_mean = np.pad(self._system.is_zero_mean, (0, len(box) - count))
        pieces = []
        for _ in range(_PIECES if len(box) else 1):
            balanced = self._random.random(pushing.shape) * (high - low) < -low
            is_high = np.where(is_zero_mean, balanced, self._is_high(1, rows, pushing))
            pieces.append(np.where(is_high, high, low))
        return np.array(pieces)

    def _should_rise(self, states: Array, aims: Array, actions: Array) -> Array:
        """A signal closes the nearest constraint that it is in, or else pushes along the aim."""
        plant, rises = self._plant, np.empty((len(states), len(self._system.signal_names)), bool)
        if not rises.size:
            return rises
        calm = np.tile(plant.disturbance_box.mean(axis=1), (len(states), 1))
        margins, motion = (
            plant.calm_constraints(states, actions),
            plant.field(states, calm, actions),
        )
        for column, (low, high) in enumerate(self._system.signal_box):
            nudged, axis = states.copy(), plant.signals.start + column
            way = np.where(states[:, axis] < (low + high) / 2, 1, -1)
            nudged[:, axis] += way * _NUDGE * (high - low)
            push = (plant.own(plant.field(nudged, calm, actions) - motion) * plant.own(aims)).sum(1)
            # The share of each margin that the nudge takes away.
            harm = (margins - plant.calm_constraints(nudged, actions)) / (np.abs(margins) + 1e-12)
            harm = np.column_stack([np.nan_to_num(harm), np.zeros(len(states))])
            worst = harm[np.arange(len(states)), np.abs(harm).argmax(axis=1)]
            rises[:, column] = way * np.where(worst, worst, push) > 0
        return rises

    def sensor_errors(self, rows: Array, aims: Array) -> Array:
        """To push, a sensor hides how far the state has gone."""
        return self._at_an_end(2, rows, aims < 0, self._system.sensor_errors)

    def jumps(self, rows: Array, aims: Array) -> Array:
        """What `model_error` adds to a step."""
        errors = self._system.model_error
        return self._at_an_end(1, rows, aims > 0, errors) if errors.any() else np.zeros(aims.shape)

    def _at_an_end(self, kind: int, rows: Array, pushing: Array, sizes: Array) -> Array:
        signs = np.where(self._is_high(kind, rows, pushing), 1, -1)
        return np.asarray(signs * np.pad(sizes, (0, pushing.shape[1] - len(sizes))))


def _helps(field: Callable[[Array], Array], box: Array, aims: Array) -> Array:
    """Whether raising each column of the field's argument moves each copy along its aim."""
    middle = np.tile(box.mean(axis=1), (len(aims), 1))
    base, helps = field(middle), np.empty(middle.shape, bool)
    for column, high in enumerate(box[:, 1]):
        raised = middle.copy()
        raised[:, column] = high
        helps[:, column] = ((field(raised) - base) * aims).sum(axis=1) > 0
    return helps
