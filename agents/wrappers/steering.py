"""Steers on the best guess of the model. It proves nothing: it only proposes actions."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import scipy

from safe_gym import Certificate, Shield
from safe_gym.expressions.formula import evaluate
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.plant.stiffness import STIFF, stiffness
from safe_gym.plant.trial_actions import trial_actions
from safe_gym.support.arrays import Array

from .readings import guessed

_CHOICES = {1: 33, 2: 7, 3: 4}  # Along each input, by the number of inputs; 3 beyond these.
_MOST_CHOICES, _LONGEST_LOOK = 4096, 16


def steer(
    shield: Shield,
    reading: Array,
    limits: Array,
    distance: Callable[[Array], Array],
    pending: Array | None = None,
) -> Array:
    """The inputs within `limits` that, held for a while, keep `distance` of the reading least.

    `pending` has the past actions that `System.pending` lists; by default, those of a reset.
    """
    system, certificate, queue = shield.system, shield.certificate, ActionQueue(shield.system)
    actions = trial_actions(system, limits, _CHOICES.get(len(limits), 3), _MOST_CHOICES)
    state, signal = guessed(system, reading)
    pending = queue.at_start(1) if pending is None else pending
    nearest = np.clip(system.wrapped(state), *system.state_box.T)
    middles = [each.middle for each in certificate.problem.ranges]
    rows = [*np.mean(certificate.bounds(nearest), axis=0), *middles], state, signal, pending
    guess, states, signals, waiting = (np.tile(row, (len(actions), 1)) for row in rows)
    total, is_stiff = np.zeros(len(actions)), stiffness(system) > STIFF
    # With more states, the input reaches some of them only through the others, a few steps on.
    for _ in range(min(5 * len(state) - 4, _LONGEST_LOOK) + system.delays.max()):
        acting, waiting = queue.issue(waiting, queue.slewed(waiting, actions))
        motion = evaluate(system.dynamics, states, guess, acting, signals)
        # Each state is stepped implicitly in itself, or a fast one would blow up.
        if is_stiff and not system.inverse_dynamics:
            own = [row.derivative(axis) for axis, row in enumerate(system.dynamics)]
            motion /= 1 - system.dt * np.fmin(evaluate(own, states, guess, acting, signals), 0)
        moved = motion if system.time == "discrete" else states + system.dt * motion
        states = system.wrapped(np.where(np.abs(moved) < 1e100, moved, states))
        total += distance(system.observation_of(states, signals))
    return np.asarray(actions[total.argmin()])


class Homing:
    """Outside the certified set, heads for its nearest part."""

    _is_lasting = False

    def __init__(self) -> None:
        self._seen: Certificate | None = None
        self._tree: Any = None

    def warm_up(self, shield: Shield, is_lasting: bool) -> None:
        """Listing a set's points can take seconds. If `is_lasting`, today's serve from now on."""
        import_module("scipy.spatial")
        stiffness(shield.system)
        shield.certificate.bounds(shield.system.state_box.mean(axis=1))
        if is_lasting:
            self._follow(shield)
        self._is_lasting = is_lasting

    def _follow(self, shield: Shield) -> None:
        certificate, sizes = shield.certificate, np.ptp(shield.system.observation_box, axis=1)
        if certificate is not self._seen:
            certificate.require_nonempty()
            self._seen, self._tree = certificate, scipy.spatial.KDTree(certificate.points() / sizes)

    def __call__(self, shield: Shield, reading: Array, pending: Array) -> Array:
        sizes = np.ptp(shield.system.observation_box, axis=1)
        if not self._is_lasting:
            self._follow(shield)

        def distance(readings: Array) -> Array:
            return np.asarray(self._tree.query(readings / sizes, eps=0.1)[0])

        return steer(shield, reading, shield.system.action_box, distance, pending)
