"""One plant that a system's assumptions allow, drawn at random and integrated by SciPy."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from safe_gym import SafeGymError, System
from safe_gym.expressions.formula import evaluate
from safe_gym.plant.stiffness import STIFF, stiffness
from safe_gym.plant.unknown import SlopeUnknown, Unknown
from safe_gym.support.arrays import Array

_INSTANTS = 9
_BEYOND_BOX = 0.1  # The model is followed this far outside its box, where it may blow up.


class RandomUnknown:
    """A sum of kernels at random centres, scaled to an RKHS norm of exactly `norm_bound`."""

    def __init__(self, unknown: Unknown, box: Array, random: np.random.Generator) -> None:
        self._unknown = unknown
        low, high = box[list(unknown.axes)].T
        self._centres = random.uniform(low, high, (random.integers(1, 13), len(low)))
        weights = random.standard_normal(len(self._centres))
        norm = np.sqrt(weights @ unknown.kernel(self._centres, self._centres) @ weights)
        self._weights = weights * unknown.max_value / norm

    def __call__(self, states: Array) -> Array:
        return self._unknown.kernel(states[:, self._unknown.axes], self._centres) @ self._weights

    def slope(self, states: Array) -> Array:
        unknown, slopes = self._unknown, np.zeros(states.shape)
        for own, axis in enumerate(unknown.axes):
            kernels = unknown.kernel.derivative(states[:, unknown.axes], self._centres, own)
            slopes[:, axis] = kernels @ self._weights
        return slopes


class KinkedUnknown:
    """The lowest or the highest of some cones: as steep as allowed, until it meets its bound."""

    def __init__(self, unknown: SlopeUnknown, system: System, random: np.random.Generator) -> None:
        self._unknown, self._system = unknown, system
        low, high = system.state_box.T
        self._tips = random.uniform(low, high, (random.choice([1, 3, 10, 30]), len(low)))
        self._height = random.uniform(-1.2, 1) * unknown.bound
        self._sign = random.choice([-1.0, 1.0])

    def __call__(self, states: Array) -> Array:
        unknown = self._unknown
        gaps = np.abs(self._system.difference(states[:, None], self._tips))[..., unknown.axes]
        cones = self._height + gaps @ unknown.max_slope
        return np.asarray(self._sign * np.clip(cones.min(axis=1), -unknown.bound, unknown.bound))


class DrawnPlant:
    """Each parameter lies at an end of its range half of the time."""

    def __init__(self, system: System, random: np.random.Generator) -> None:
        self.system, self._random = system, random
        self.functions = [
            KinkedUnknown(each, system, random)
            if isinstance(each, SlopeUnknown)
            else RandomUnknown(each, system.state_box, random)
            for each in system.unknowns
        ]
        low, high = system.parameter_box.T
        shares = random.uniform(-0.5, 1.5, len(low))
        self.parameters = np.clip(low + shares * (high - low), low, high)
        # Each kink costs the integrator many steps for every further digit.
        is_smooth = all(isinstance(each, RandomUnknown) for each in self.functions)
        self.error = 1e-11 if is_smooth else 1e-10
        band = len(system.state_names) - 1  # Copies are integrated as one, and do not interact.
        self._method: dict[str, Any] = {"method": "DOP853"}
        if stiffness(system) > STIFF:
            self._method = {"method": "LSODA", "lband": band, "uband": band}

    def unknowns(self, states: Array) -> Array:
        values = [each(states) for each in self.functions]
        return np.reshape(values, (len(values), len(states))).T

    def _uncertain(self, states: Array, disturbances: Array) -> Array:
        parameters = np.tile(self.parameters, (len(states), 1))
        return np.hstack([self.unknowns(states), parameters, disturbances])

    def field(self, states: Array, disturbances: Array, actions: Array) -> Array:
        uncertain = self._uncertain(states, disturbances)
        return np.nan_to_num(evaluate(self.system.dynamics, states, uncertain, actions))

    def constraints(self, states: Array, actions: Array) -> Array:
        """With the disturbances at random corners, since they may jump at any instant."""
        low, high = self.system.disturbance_box.T
        corners = np.where(self._random.random((len(states), len(low))) < 0.5, low, high)
        return evaluate(self.system.constraints, states, self._uncertain(states, corners), actions)

    def is_at_goal(self, states: Array) -> Array:
        goal = self.system.goal
        return np.zeros(len(states), bool) if goal is None else evaluate([goal], states)[:, 0] >= 0

    def hold(self, states: Array, disturbances: Array, actions: Array) -> Array:
        """The states at instants of the hold, as (instants, N, n).

        `disturbances` is (pieces, N, columns): they switch from piece to piece at random times.
        """
        system = self.system
        if system.time == "discrete":
            return system.wrapped(self.field(states, disturbances[0], actions))[None]
        sizes = np.ptp(system.state_box, axis=1)
        beyond = np.where(system.turns > 0, np.inf, _BEYOND_BOX * sizes)
        low, high = system.state_box[:, 0] - beyond, system.state_box[:, 1] + beyond

        def field(_: float, flat: Array, piece: Array) -> Array:
            return self.field(
                np.clip(flat.reshape(states.shape), low, high), piece, actions
            ).ravel()

        switches = np.sort(self._random.uniform(0, system.dt, len(disturbances) - 1))
        errors = {"rtol": self.error, "atol": self.error / 10 * np.tile(sizes, len(states))}
        path = [states.ravel()]
        for span, piece in zip(pairwise([0, *switches, system.dt]), disturbances, strict=True):
            instants = np.linspace(span[0], span[1], _INSTANTS)[1:]
            options = {"t_eval": instants, "args": (piece,), **errors, **self._method}
            flow = solve_ivp(field, span, path[-1], **options)
            if not flow.success:
                raise SafeGymError(f"SciPy cannot integrate a drawn plant: {flow.message}")
            path.extend(flow.y.T)
        return system.wrapped(np.reshape(path, (-1, *states.shape)))
