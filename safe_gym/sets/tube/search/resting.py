"""Places where the plant can rest, as far as its nominal model can tell."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ....expressions.formula import evaluate
from ....plant.system import System
from ....support.arrays import Array
from ..proof.model import NO_HORIZON, Model
from ..proof.symmetries import free_axes

_ROOM = 0.3  # The share of half a range that a resting place would like from each limit.
_STILL, _ON_A_BOUND = 1e3, 1e-3
_SEEDS, _CORNERS = 24, 8


class Rest(NamedTuple):
    state: Array  # With the law's own: each slot holds the action, and the others are 0.
    action: Array
    reading: Array  # The plant's states, and signals under which it may rest there.

    @property
    def point(self) -> Array:
        return np.concatenate([self.state, self.action])


def passive_axes(system: System) -> Array:
    """Those that no input reaches, however indirectly."""
    reached = set(system.roles.inputs)
    for _ in system.roles.states:
        reached |= {
            a for a, rate in enumerate(system.rates) if reached & {*rate.collected.variables}
        }
        pairs = zip(system.roles.unknowns, system.unknowns, strict=True)
        reached |= {index for index, unknown in pairs if reached & {*unknown.axes}}
    return np.array([axis not in reached for axis in system.roles.states])


class Nominal:
    """The plant with all that is uncertain at the middle of its bounds.

    A *point* is the plant's states and then its inputs, each from -1 to 1 over its range.
    Constraints take the worst of some corners of the signals' box. Given `signals`, they take those
    in place of any that only change at a reset.
    """

    def __init__(self, system: System, model: Model, signals: Array | None = None) -> None:
        box = model.signal_box
        self._signals = box.mean(axis=1) if signals is None else signals
        is_high = np.random.default_rng(0).random((_CORNERS * bool(len(box)), len(box))) < 0.5
        is_high[:2] = np.array([[False], [True]])[: len(is_high)]
        is_given = (system.signal_rates == 0) & (signals is not None)
        self._corners = np.where(is_given, self._signals, np.where(is_high, box[:, 1], box[:, 0]))
        self._system, self._model, self._n = system, model, model.physical
        box = np.concatenate([system.state_box, system.action_box])
        self.middle, self.halves = box.mean(axis=1), np.ptp(box, axis=1) / 2
        self._has_walls = np.pad(system.turns == 0, (0, model.inputs), constant_values=True)

    def unknowns(self, states: Array) -> Array:
        """The bounds on the unknowns at each state: (N, unknowns, 2)."""
        bounds = np.empty((len(states), len(self._model.tables), 2))
        for index, table in enumerate(self._model.tables):
            cells = np.clip(
                (states[:, table.axis] - table.origin) * table.density, 0, table.cells - 1
            )
            bounds[:, index] = self._model.table(index)[tuple(cells.astype(int).T)]
        return bounds

    def _at(self, points: Array, unknowns: Array) -> Array:
        """The change over one hold at this rate, and then the constraints."""
        system, n = self._system, self._n
        x, u = np.hsplit(self.middle + self.halves * points, [n])
        jumping = self._model.box[self._model.carried + len(unknowns) :][
            : len(system.disturbance_box)
        ]
        others = np.concatenate([self._model.parameters, jumping]).mean(axis=1)
        uncertain = np.tile(np.concatenate([unknowns, others]), (len(x), 1))
        middles = np.tile(self._model.signal_box.mean(axis=1), (len(x), 1))
        values = evaluate(system.rates + system.constraints, x, uncertain, u, middles)
        if count := len(self._corners):
            blocks = (np.tile(each, (count, 1)) for each in (x, uncertain, u))
            corners = evaluate(system.constraints, *blocks, self._corners.repeat(len(x), axis=0))
            values[:, n:] = corners.reshape(count, *values[:, n:].shape).min(axis=0)
        values[:, :n] *= (self._model.dt or 1.0) / self.halves[:n]
        return np.asarray(np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0))

    def linearised(self, point: Array) -> tuple[Array, Array]:
        state = (self.middle + self.halves * point)[None, : self._n]
        steps = 1e-6 * np.eye(len(point))
        values = self._at(
            point + np.vstack([0 * point, steps, -steps]), self.unknowns(state)[0].mean(axis=1)
        )
        ahead, behind = np.split(values[1:], 2)
        return values[0], (ahead - behind).T / 2e-6

    @cached_property
    def _slopes(self) -> Array:
        """Of the changes, at points across the box."""
        points = np.random.default_rng(0).uniform(-1, 1, (32, len(self.middle)))
        return np.array([self.linearised(point)[1][: self._n] for point in points])

    @cached_property
    def stiffness(self) -> float:
        """How many time constants a hold usually spans. 0 in discrete time."""
        radii = np.abs(np.linalg.eigvals(np.abs(self._slopes[:, :, : self._n]))).max(axis=1)
        return float(np.quantile(radii, 0.75)) if self._model.dt else 0.0

    def reversible(self, state: Array) -> Array:
        """The axes whose rate answers the other way round in some parts of the box than here."""
        point = np.zeros(len(self.middle))
        point[: self._n] = (state[: self._n] - self.middle[: self._n]) / self.halves[: self._n]
        here = self.linearised(point)[1][: self._n]
        return np.asarray(((self._slopes * here).sum(axis=2) <= 0).mean(axis=0) > 0.2)

    def rest_near(self, seed: Array) -> Rest | None:
        """An equilibrium near a scaled state, with room from the limits if there is any.

        Failing that, with a horizon, a place from which only free or passive states slowly drift.
        Failing that too, one where angles go round.
        """
        n, horizon = self._n, self._model.horizon
        wanted = np.concatenate([seed, np.zeros(len(self.middle) - n)])
        scales = self._scales(wanted)
        found = self._solve(wanted, scales)
        may_drift = free_axes(self._system, n) | passive_axes(self._system)
        drifts = np.flatnonzero(may_drift & np.isfinite(scales[:n]))
        if found is None and horizon < NO_HORIZON and len(drifts):
            scales[drifts] = 2 * _STILL / horizon
            found = self._solve(wanted, scales)
        angles = np.flatnonzero(self._system.turns)
        if found is None and np.isfinite(scales[angles]).any():
            scales[angles] = np.inf
            found = self._solve(wanted, scales)
        return found

    def spinning(self, rest: Rest) -> Array:
        """The angles that go round at this rest, or that no input reaches."""
        point = (np.concatenate([rest.state[: self._n], rest.action]) - self.middle) / self.halves
        values, scales = self.linearised(point)[0][: self._n], self._scales(point)[: self._n]
        return np.asarray(
            (self._system.turns > 0) & (np.isinf(scales) | (np.abs(values) > 10 * scales / _STILL))
        )

    def why_restless(self) -> str:
        """What is amiss at the place nearest to a rest."""
        system, n, middle = self._system, self._n, np.zeros(len(self.middle))
        scales = self._scales(middle)
        point = np.clip(self._stillest(middle, scales), -1, 1)
        values = self.linearised(point)[0] / scales
        if np.abs(values[:n]).max() > 1 / _STILL:
            name = system.state_names[np.abs(values[:n]).argmax()]
            return f"no input within its bounds was found that holds {name} still"
        if (values[n:] <= 0).any():
            key = system.constraint_keys[values[n:].argmin()]
            return f"{key} fails wherever it was found to be still"
        name = system.state_names[np.abs(point[:n] * (system.turns == 0)).argmax()]
        return f"it was found to be still only with {name} on the edge of its box"

    def _scales(self, point: Array) -> Array:
        """Of each change and constraint. An angle that no input reaches may go round for ever."""
        scales = np.abs(self.linearised(point)[1]).sum(axis=1) + 1e-12
        scales[np.flatnonzero(passive_axes(self._system) & (self._system.turns > 0))] = np.inf
        return np.asarray(scales)

    def _stillest(self, wanted: Array, scales: Array) -> Array:
        n, size, has_walls = self._n, len(wanted), self._has_walls

        def residuals(point: Array) -> tuple[Array, Array]:
            values, slopes = self.linearised(point)
            values, slopes = values / scales, slopes / scales[:, None]
            crowded, beyond = values[n:] < _ROOM, (np.abs(point) > 1 - _ROOM) & has_walls
            outside = (np.abs(point) > 1) & has_walls
            parts = [
                (_STILL * values[:n], _STILL * slopes[:n]),
                ((values[n:] - _ROOM) * crowded, slopes[n:] * crowded[:, None]),
                ((point - np.sign(point) * (1 - _ROOM)) * beyond, np.diag(beyond * 1.0)),
                (_STILL * (point - np.sign(point)) * outside, np.diag(_STILL * outside)),
                (0.1 * (point - wanted), 0.1 * np.eye(size)),
            ]
            return np.concatenate([part[0] for part in parts]), np.vstack(
                [part[1] for part in parts]
            )

        fit = scipy.optimize.least_squares(
            lambda p: residuals(p)[0], wanted, lambda p: residuals(p)[1], method="lm", max_nfev=60
        )
        return np.asarray(fit.x)

    def _solve(self, wanted: Array, scales: Array) -> Rest | None:
        n, states, point = self._n, self._model.variables[: self._n], self._stillest(wanted, scales)
        is_on_bound = (np.abs(point) > 1 - _ON_A_BOUND) & self._has_walls
        point = np.where(is_on_bound, np.sign(point), point)
        values = self.linearised(point)[0]
        is_closed = np.where(point[:n] < 0, states["is_closed_below"], states["is_closed_above"])
        is_still = (np.abs(values[:n]) <= scales[:n] / _STILL).all()
        if not (is_still and (values[n:] > 0).all() and is_closed[is_on_bound[:n]].all()):
            return None
        box = np.concatenate([self._system.state_box, self._system.action_box])
        place = np.where(
            is_on_bound, np.where(point < 0, *box.T), self.middle + self.halves * point
        )
        model, state, action = self._model, self._system.wrapped(place[:n]), place[n:]
        slots = action.repeat(model.variables["slots"][model.states :][: model.inputs])
        whole = np.pad(np.concatenate([state, slots]), (0, model.states - model.steered))
        return Rest(whole, action, np.concatenate([state, self._signals]))


def resting_places(system: System, model: Model, seeds: int = _SEEDS) -> Iterator[Rest]:
    """The middle of the box comes first, and then where the unknowns are best known."""
    nominal, n = Nominal(system, model), model.physical
    drawn = np.random.default_rng(0).uniform(-1, 1, (512, n))
    widths = np.ptp(nominal.unknowns(nominal.middle[:n] + nominal.halves[:n] * drawn), axis=2)
    best_known = np.argsort(
        (widths / np.ptp(system.unknown_box, axis=1)).sum(axis=1), kind="stable"
    )
    box, random = model.signal_box, np.random.default_rng(0)
    for index, seed in enumerate((np.zeros(n), *drawn[best_known[:2]], *drawn[-seeds:])):
        rest = nominal.rest_near(seed)
        if rest is None and (system.signal_rates == 0).any():  # One may serve some episodes.
            signals = random.uniform(box[:, 0], box[:, 1]) if index else box.mean(axis=1)
            rest = Nominal(system, model, signals).rest_near(seed)
        if rest is not None:
            yield rest


def resting_action(system: System) -> Array | None:
    """Inputs that hold the plant still, as far as the prior can tell."""
    return next((rest.action for rest in resting_places(system, Model.of(system))), None)
