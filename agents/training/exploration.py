"""Safe exploration: pick a state worth measuring, drive there on certified actions, certify."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import gymnasium
import numpy as np

from safe_gym import Certificate, SafeGymError, Shield, System
from safe_gym.sets.diagnosis import Edge
from safe_gym.support.arrays import Array, choice

from ..wrappers.guard import Guard
from ..wrappers.observing import each_of
from ..wrappers.readings import gaps, guessed
from ..wrappers.steering import steer

RULES = ("frontier", "paper", "random")

_LEG = 64  # Steps spent on one part of the frontier.
_MOST_CANDIDATES = 4000
_STALLED_GROWTH = 0.01


class _Copies(Protocol):
    @property
    def num_envs(self) -> int: ...
    def reset(self) -> Any: ...
    def step(self, actions: Array) -> tuple[Any, ...]: ...


@dataclass(frozen=True)
class Exploration:
    """What exploring achieved. `growth` has (steps, share of the state box) at each certificate."""

    growth: list[tuple[int, float]]
    certificate: Certificate
    uncertified: int = 0  # The steps that were taken without every promise of the shield's mode.

    @property
    def stopped_growing(self) -> bool:
        """Whether the set grew by under 1% over the last half of a run long enough to tell."""
        steps, shares = np.array(self.growth).T
        earlier = shares[steps <= steps[-1] / 2][-1]
        return bool(steps[-1] >= 8 * _LEG and shares[-1] <= earlier * (1 + _STALLED_GROWTH))

    @property
    def edges(self) -> list[Edge]:
        return self.certificate.edges()

    def __str__(self) -> str:
        trend = "has stopped growing" if self.stopped_growing else "may still grow"
        marked = f" {self.uncertified:,} steps were not certified." * bool(self.uncertified)
        return f"{self.certificate.describe()}\nThe certified set {trend}.{marked}"


def _thinned(points: Array) -> Array:
    return points[:: len(points) // _MOST_CANDIDATES + 1]


def _without_backup(system: System) -> tuple[str, ...]:
    """Those of its keys under which a state alone gives no action, or no rates."""
    rateless = {"[signals]": system.signal_names, "`model_error`": system.model_error.any()}
    return system.keys_with_memory + tuple(key for key, is_used in rateless.items() if is_used)


def most_uncertain_state(shield: Shield) -> Array:
    """The paper's rule: where the widths of the V' and H' intervals under pi_n sum highest."""
    certificate = shield.certificate
    states = _thinned(certificate.points())
    states = states[certificate.contains(states)]
    actions = certificate.backup(states)
    low, high = certificate.h_dot(states, actions)
    widths = (high - low).sum(axis=1)
    if shield.system.lyapunov is not None:
        low, high = certificate.v_dot(states, actions)
        widths += high - low
    return np.asarray(states[np.nan_to_num(widths).argmax()])


class _Explorer:
    """Each copy of the plant has a target of its own."""

    def __init__(self, shield: Shield, rule: str, copies: int, random: np.random.Generator) -> None:
        self._shield, self._rule, self._random = shield, rule, random
        system = shield.system
        unsteered = np.full(len(system.signal_names), np.inf)
        self._sizes = system.observation_of(np.ptp(system.state_box, axis=1), unsteered)
        self._targets = np.tile(system.observation_box.mean(axis=1), (copies, 1))
        self._seen: Certificate | None = None
        self._candidates = self._targets

    def propose(self, states: Array, pending: Array, step: int) -> Array:
        limits = [self._limits(state) for state in states]
        if self._rule == "random":
            return np.array([self._random.uniform(*box.T) for box in limits])
        if self._shield.certificate is not self._seen:
            self._follow_new_certificate()
        if step % _LEG == 0:
            self._draw_targets()
        distances = (partial(self._distance, target) for target in self._targets)
        return np.array(list(map(partial(steer, self._shield), states, limits, distances, pending)))

    def _limits(self, state: Array) -> Array:
        if self._shield.method != "grid" or not self._shield.contains(state):
            return self._shield.system.action_box
        boxes = self._shield.certificate.actions(state)
        return np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])

    def _distance(self, target: Array, states: Array) -> Array:
        shares = gaps(self._shield.system, states, target) / self._sizes
        return np.asarray(np.linalg.norm(shares, axis=1))

    def _follow_new_certificate(self) -> None:
        """The frontier recedes, so move each target to its nearest part."""
        self._seen = self._shield.certificate
        frontier = self._seen.frontier() if self._rule == "frontier" else np.empty(0)
        if not len(frontier) and _without_backup(self._shield.system):
            frontier = self._seen.points()
        if not len(frontier):
            frontier = most_uncertain_state(self._shield)[None]
        self._candidates = frontier
        nearest = [self._distance(target, self._candidates).argmin() for target in self._targets]
        self._targets = self._candidates[nearest]

    def _draw_targets(self) -> None:
        """Drawn and not maximised, so that a state which steering cannot reach does not trap us."""
        low, high = self._shield.certificate.bounds(
            guessed(self._shield.system, self._candidates)[0]
        )
        doubt = (((high - low) / self._shield.system.unknown_box[:, 1]) ** 2).sum(axis=1) + 1e-30
        chances = doubt / doubt.sum()
        self._targets = self._random.choice(self._candidates, len(self._targets), p=chances)


class OneCopy:
    """One Gymnasium environment, stepped as `explore` steps a VecEnv."""

    num_envs = 1

    def __init__(self, env: gymnasium.Env[Any, Any], seed: int | None) -> None:
        self._env, self._seed = env, seed
        self.violations = 0

    def reset(self) -> Any:
        seed, self._seed = self._seed, None
        return [self._env.reset(seed=seed)[0]]

    def step(self, actions: Array) -> tuple[Any, ...]:
        observation, _, terminated, truncated, info = self._env.step(actions[0])
        self.violations += info.get("cost", 0) > 0
        return (self.reset() if terminated or truncated else [observation],)


def explore(
    env: _Copies,
    guard: Guard,
    steps: int,
    rule: str,
    seed: Any,
    policy: Callable[[Any], Any] | None = None,
) -> Exploration:
    """Run a shielded VecEnv for `steps` in all. `guard` is that of its shield."""
    choice(rule, RULES, "rule")
    if not (policy is None or callable(policy)):
        raise SafeGymError(f"policy: must map an observation to an action, got {policy!r:.60}")
    shield = scout = guard.shield
    if rule == "paper" and policy is None and (keys := _without_backup(shield.system)):
        raise SafeGymError(f'rule "paper" cannot serve a plant with {keys[0]}. Use "frontier"')
    if policy is None and shield.mode != "invariant":
        scout = shield.in_mode("invariant")  # The stabilising actions lead only to the origin.
    explorer = _Explorer(scout, rule, env.num_envs, np.random.default_rng(seed))

    def propose(observations: Any, step: int) -> Array:
        if policy is None:
            inputs = explorer.propose(guard.states(observations), guard.pending, step)
        else:
            actions = map(policy, each_of(observations))
            inputs = np.concatenate([guard.actions.inputs(each) for each in actions])
        return guard.actions.actions(inputs)

    growth, due, taken = [(0, shield.certify().share)], 0, 0
    guard.act_with(None if policy else scout)
    try:
        observations = env.reset()
        for step in range(-(-steps // env.num_envs)):
            observations = env.step(propose(observations, step))[0]
            taken += env.num_envs
            if taken >= min(due, steps):
                guard.flush()
                with guard.recorder.explaining():
                    scout.certify()
                    growth.append((taken, shield.certify().share))
                due = taken + max(16, taken // 10) * min(len(shield.system.state_names), 3) ** 2
    finally:
        guard.act_with(shield)
    return Exploration(growth, shield.certificate, taken if policy or scout is not shield else 0)
