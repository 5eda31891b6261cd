"""One plant that a system's assumptions allow, drawn at random and integrated by SciPy."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from safe_gym import SafeGymError, System
from safe_gym.expressions.formula import Formula, evaluate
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
    """Each parameter lies at an end of its range half of the time.

    Its *states* go on with the signals, and then the parameters that vary by episode. Its
    *disturbances* go on with the signals' speeds.
    """

    def __init__(self, system: System, random: np.random.Generator) -> None:
        self.system, self._random = system, random
        varying, count = system.parameter_box[system.is_per_episode], len(system.state_names)
        self.box = np.concatenate([system.state_box, system.signal_box, varying])
        self.signals = slice(count, count + len(system.signal_names))
        speeds = np.outer(system.signal_rates, [-1, 1])
        self.disturbance_box = np.concatenate([system.disturbance_box, speeds])
        self.functions = [
            KinkedUnknown(each, system, random)
            if isinstance(each, SlopeUnknown)
            else RandomUnknown(each, system.state_box, random)
            for each in system.unknowns
        ]
        self.parameters = self._often_at_an_end(system.parameter_box, 1)[0]
        # Each kink costs the integrator many steps for every further digit.
        is_smooth = all(isinstance(each, RandomUnknown) for each in self.functions)
        self.error = 1e-11 if is_smooth else 1e-10
        band = len(self.box) - 1  # Copies are integrated as one, and do not interact.
        self._method: dict[str, Any] = {"method": "DOP853"}
        if stiffness(system) > STIFF:
            self._method = {"method": "LSODA", "lband": band, "uband": band}

    def _often_at_an_end(self, box: Array, count: int) -> Array:
        low, high = box.T
        shares = self._random.uniform(-0.5, 1.5, (count, len(low)))
        return np.asarray(np.clip(low + shares * (high - low), low, high))

    def behind(self, observations: Array) -> Array:
        """States that exact sensors would show so, at a reset."""
        system, count = self.system, len(observations)
        states, signals = system.split_observations(observations)
        is_hidden = ~system.is_measured
        states[:, is_hidden] = self._often_at_an_end(system.start_box[is_hidden], count)
        varying = self._often_at_an_end(self.box[self.signals.stop :], count)
        return np.hstack([states, signals, varying])

    def observed(self, states: Array) -> Array:
        return self.system.observation_of(self.own(states), states[..., self.signals])

    def own(self, states: Array) -> Array:
        """Only the plant's states."""
        return states[..., : self.signals.start]

    def wrapped(self, states: Array) -> Array:
        others = states[..., self.signals.start :]
        return np.concatenate([self.system.wrapped(self.own(states)), others], axis=-1)

    def unknowns(self, states: Array) -> Array:
        values = [each(self.own(states)) for each in self.functions]
        return np.reshape(values, (len(values), len(states))).T

    def _values(
        self, formulas: Sequence[Formula], states: Array, disturbances: Array, actions: Array
    ) -> Array:
        parameters = np.tile(self.parameters, (len(states), 1))
        parameters[:, self.system.is_per_episode] = states[:, self.signals.stop :]
        uncertain = self.unknowns(states), parameters, disturbances
        return evaluate(formulas, self.own(states), *uncertain, actions, states[:, self.signals])

    def field(self, states: Array, disturbances: Array, actions: Array) -> Array:
        system, count = self.system, len(self.system.disturbance_names)
        own = np.nan_to_num(self._values(system.dynamics, states, disturbances[:, :count], actions))
        others = np.zeros((len(states), len(self.box) - own.shape[1]))
        others[:, : len(system.signal_names)] = disturbances[:, count:]
        if system.time == "discrete":
            others = states[:, own.shape[1] :] + system.dt * others
        return np.hstack([own, others])

    def constraints(self, states: Array, actions: Array) -> Array:
        """With the disturbances at random corners, since they may jump at any instant."""
        low, high = self.system.disturbance_box.T
        corners = np.where(self._random.random((len(states), len(low))) < 0.5, low, high)
        return self._values(self.system.constraints, states, corners, actions)

    def calm_constraints(self, states: Array, actions: Array) -> Array:
        calm = np.tile(self.system.disturbance_box.mean(axis=1), (len(states), 1))
        return self._values(self.system.constraints, states, calm, actions)

    def is_at_goal(self, states: Array) -> Array:
        system = self.system
        if system.goal is None:
            return np.zeros(len(states), bool)
        unused = (
            np.zeros((len(states), len(box))) for box in (system.disturbance_box, system.input_box)
        )
        return np.asarray(self._values([system.goal], states, *unused)[:, 0] >= 0)

    def _within_range(self, states: Array, disturbances: Array, seconds: float) -> Array:
        """The same, with each signal slowed so that it ends inside its range."""
        room = (self.system.signal_box - states[:, self.signals, None]) / max(seconds, 1e-300)
        own, speeds = np.hsplit(disturbances, [len(self.system.disturbance_names)])
        return np.hstack([own, speeds.clip(room[..., 0], room[..., 1])])

    def hold(self, states: Array, disturbances: Array, actions: Array, jumps: Any = 0.0) -> Array:
        """The states at instants of the hold, as (instants, N, n). The last has the `jumps`.

        `disturbances` is (pieces, N, columns): they switch from piece to piece at random times.
        """
        system = self.system
        if system.time == "discrete":
            piece = self._within_range(states, disturbances[0], system.dt)
            path = self.field(states, piece, actions)[None] + jumps
        else:
            path = self._flow(states, disturbances, actions)
            path = np.concatenate([path, path[-1:] + jumps]) if np.any(jumps) else path
        path[..., self.signals] = path[..., self.signals].clip(*system.signal_box.T)
        return self.wrapped(path)

    def _flow(self, states: Array, disturbances: Array, actions: Array) -> Array:
        system, sizes = self.system, np.ptp(self.box, axis=1)
        beyond = np.zeros(len(sizes))
        self.own(beyond)[:] = np.where(system.turns > 0, np.inf, _BEYOND_BOX * self.own(sizes))
        low, high = self.box[:, 0] - beyond, self.box[:, 1] + beyond

        def field(_: float, flat: Array, piece: Array) -> Array:
            inside = np.clip(flat.reshape(states.shape), low, high)
            return self.field(inside, piece, actions).ravel()

        switches = np.sort(self._random.uniform(0, system.dt, len(disturbances) - 1))
        sizes = np.tile(np.where(sizes, sizes, 1), len(states))
        errors = {"rtol": self.error, "atol": self.error / 10 * sizes}
        path = [states.ravel()]
        for span, wanted in zip(pairwise([0, *switches, system.dt]), disturbances, strict=True):
            piece = self._within_range(path[-1].reshape(states.shape), wanted, span[1] - span[0])
            instants = np.linspace(span[0], span[1], _INSTANTS)[1:]
            options = {"t_eval": instants, "args": (piece,), **errors, **self._method}
            flow = solve_ivp(field, span, path[-1], **options)
            if not flow.success:
                raise SafeGymError(f"SciPy cannot integrate a drawn plant: {flow.message}")
            path.extend(flow.y.T)
        return np.reshape(path, (-1, *states.shape))
