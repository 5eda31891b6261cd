"""Takes direct measurements of the unknowns, in batches, once their noise is seen to be fresh."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..plant.system import System
from ..plant.unknown import AnyUnknown
from ..support.arrays import Array
from ..support.threads import one_blas_thread
from . import replay
from .estimators import Estimator
from .gp.nodes import interpolate

_MOST_PENDING_CALLS, _MOST_PENDING_SAMPLES = 4096, 65_536


class Measured(NamedTuple):
    states: Array
    values: Array
    bias: Array
    origin: replay.Origin | None


def hidden_arguments(system: System, unknown: AnyUnknown) -> list[str]:
    """With any of these, nobody knows where a measurement of it was taken."""
    return [system.state_names[axis] for axis in unknown.axes if not system.is_measured[axis]]


def _joined(parts: Any) -> Array:
    return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts))


class FromMeasurements:
    def __init__(self, system: System, estimators: list[Estimator], screen: replay.Screen) -> None:
        self._system, self._estimators, self._screen = system, estimators, screen
        self._pending: list[Measured] = []
        self._waiting = self._absorbed = self._guessed_at = 0
        self._guesses = [np.zeros(each.band.nodes.low.shape[:-1]) for each in estimators]

    def add(self, batch: Measured) -> None:
        values = batch.values
        if batch.origin is None and len(values) > 1:
            # A column of one value is a formula's, not a held sensor's: mark it as not exact.
            batch.bias[:, (values[0] == values).all(axis=0)] += 1e-300
        self._pending.append(batch)
        self._waiting += len(values)
        if len(self._pending) >= _MOST_PENDING_CALLS or self._waiting >= _MOST_PENDING_SAMPLES:
            self.absorb()

    def absorb(self) -> None:
        if not self._pending:
            return
        pending, self._pending = self._pending, []
        self._absorbed, self._waiting = self._absorbed + self._waiting, 0
        with one_blas_thread():
            for _, group in itertools.groupby(pending, lambda c: c.origin and id(c.origin[0])):
                states, values, bias, origins = zip(*group, strict=True)
                origin = origins[0] and (origins[0][0], _joined([each[1] for each in origins]))
                self._take(Measured(_joined(states), _joined(values), _joined(bias), origin))
            if self._absorbed >= 2 * self._guessed_at:
                self._guesses = [estimator.guess() for estimator in self._estimators]
                self._guessed_at = self._absorbed

    def _take(self, batch: Measured) -> None:
        system, origin = self._system, batch.origin
        states = np.clip(system.wrapped(batch.states), *system.state_box.T)
        misplaced = system.prior_slopes @ system.reading_error
        for index, unknown in enumerate(system.unknowns):
            if hidden_arguments(system, unknown):
                continue
            points, values = states[:, unknown.axes], batch.values[:, index]
            estimator, bias = self._estimators[index], batch.bias[:, index]
            kept, noise = bias < np.inf, (unknown.noise or 0.0) * replay.doubt(origin, index)
            if unknown.noise:
                guess = interpolate(estimator.band.axes, self._guesses[index], points)
                residuals = np.where(kept, (values - guess) / unknown.noise, np.nan)
                samples = np.column_stack([points, values])
                kept &= self._screen.fresh(index, samples, residuals, bias == 0, origin)
            if not kept.all():
                points, values, bias = points[kept], values[kept], bias[kept]
                noise = noise[kept] if np.ndim(noise) else noise
            estimator.add(points, values, bias + misplaced[index], noise)
            for second in self._estimators[len(system.unknowns) :]:
                second.add(points, values**2 / 2, bias, noise)
