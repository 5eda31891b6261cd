"""Places where the plant can rest, and linear feedbacks around them. No proof rests on these."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import expm, solve_discrete_are

from ...expressions.formula import evaluate
from ...plant.system import System
from ...support.arrays import Array
from .model import Model
from .workspace import MAX_SUBSTEPS

_ROOM = 0.3  # The share of half a range that a resting place would like from each limit.
_STIFFNESS = 0.4  # A substep times the spectral radius of |A|.


class Rest(NamedTuple):
    """`a` and `b` give the next state, with states and inputs in units of half their range."""

    state: Array
    action: Array
    a: Array
    b: Array


class Nominal:
    """The plant with all that is uncertain at the middle of its bounds."""

    def __init__(self, system: System, model: Model) -> None:
        self._system, self._model = system, model
        self._n, size = model.states, model.states + model.inputs
        self.middle, self.halves = model.box[:size].mean(axis=1), model.halves[:size]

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
        """The change over one hold at this rate, and then the constraints, at scaled points."""
        system, n = self._system, self._n
        x, u = np.hsplit(self.middle + self.halves * points, [n])
        others = np.concatenate([self._model.parameters, system.disturbance_box]).mean(axis=1)
        uncertain = np.tile(np.concatenate([unknowns, others]), (len(x), 1))
        values = evaluate(system.dynamics + system.constraints, x, uncertain, u)
        change = values[:, :n] * system.dt if self._model.duration else values[:, :n] - x
        values[:, :n] = change / self.halves[:n]
        return np.asarray(np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0))

    def linearised(self, point: Array) -> tuple[Array, Array]:
        state = (self.middle + self.halves * point)[None, : self._n]
        steps = 1e-6 * np.eye(len(point))
        values = self._at(
            point + np.vstack([0 * point, steps, -steps]), self.unknowns(state)[0].mean(axis=1)
        )
        ahead, behind = np.split(values[1:], 2)
        return values[0], (ahead - behind).T / 2e-6

    def substeps(self) -> int:
        if not self._model.duration:
            return 1
        points = np.random.default_rng(0).uniform(-1, 1, (32, len(self.middle)))
        slopes = [np.abs(self.linearised(point)[1][: self._n, : self._n]) for point in points]
        radius = np.quantile(np.abs(np.linalg.eigvals(slopes)).max(axis=1), 0.75)
        return int(np.clip(np.ceil(radius / _STIFFNESS), 1, MAX_SUBSTEPS))

    def rest_near(self, seed: Array) -> Rest | None:
        """An equilibrium near a scaled state, with room from the limits if there is any."""
        n, size = self._n, len(self.middle)
        wanted = np.concatenate([seed, np.zeros(size - n)])
        scales = np.abs(self.linearised(wanted)[1]).sum(axis=1) + 1e-12

        def residuals(point: Array) -> tuple[Array, Array]:
            values, slopes = self.linearised(point)
            values, slopes = values / scales, slopes / scales[:, None]
            crowded, beyond = values[n:] < _ROOM, np.abs(point) > 1 - _ROOM
            parts = [
                (1e3 * values[:n], 1e3 * slopes[:n]),
                ((values[n:] - _ROOM) * crowded, slopes[n:] * crowded[:, None]),
                ((point - np.sign(point) * (1 - _ROOM)) * beyond, np.diag(beyond * 1.0)),
                (0.1 * (point - wanted), 0.1 * np.eye(size)),
            ]
            return np.concatenate([each[0] for each in parts]), np.vstack(
                [each[1] for each in parts]
            )

        point = scipy.optimize.least_squares(
            lambda p: residuals(p)[0], wanted, lambda p: residuals(p)[1], method="lm", max_nfev=60
        ).x
        values, slopes = self.linearised(point)
        is_still = (np.abs(values[:n]) <= 1e-3 * scales[:n]).all()
        if not (is_still and (values[n:] > 0).all() and (np.abs(point) < 1).all()):
            return None
        generator = np.vstack([slopes[:n], np.zeros((size - n, size))])
        step = expm(generator) if self._model.duration else np.eye(size) + generator
        state, action = np.split(self.middle + self.halves * point, [n])
        return Rest(state, action, step[:n, :n], step[:n, n:])


def regulator(a: Array, b: Array, weights: Array) -> tuple[Array, Array] | None:
    """The LQR gain for these weights on the states, and the cost of departing from it."""
    effort = np.eye(b.shape[1])
    if not len(a):
        return np.zeros((b.shape[1], 0)), effort
    try:
        cost = solve_discrete_are(a, b, np.diag(weights), effort)
    except (np.linalg.LinAlgError, ValueError):
        return None
    curvature = effort + b.T @ cost @ b
    return -np.linalg.solve(curvature, b.T @ cost @ a), curvature
