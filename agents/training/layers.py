"""The layers between an agent's algorithm and its (shielded) plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_gym import Certificate, SafeGymError
from safe_gym.support.arrays import Array

from ..patches.monitors import OuterMonitors
from .penalty import Penalty

EPISODE_COLUMNS = ("step", "return", "length", "violations", "corrections", "total_violations")

_NOTHING_YET = (0.0, 0, 0, 0)  # An episode's return, length, violations and corrections.
# A sampled share takes seconds, so it is noted only when the steps have grown by this factor.
_RARELY, _FIRST_NOTE = 3, 500


@dataclass
class History:
    """Everything that happened in training, exploration included. Rewards are unpenalised."""

    steps: int = 0
    violations: int = 0
    corrections: int = 0
    uncertified: int = 0
    episodes: list[list[float]] = field(default_factory=list)  # Rows of EPISODE_COLUMNS.
    growth: list[list[float]] = field(default_factory=list)  # Read it by `measured_growth`.
    # Certificates that are slow to measure, with their steps. No step of training waits for that.
    unmeasured: list[tuple[int, Certificate]] = field(default_factory=list, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"unmeasured": []} | state)

    def note_certificate(self, certificate: Certificate, may_wait: bool = True) -> None:
        """`may_wait` says that a grid's may be measured now."""
        if may_wait and not certificate.region.is_sampled:
            self.unmeasured.append((self.steps, certificate))
            self.measured_growth()
            return
        last = (self.unmeasured or self.growth or [None])[-1]
        if last is None or self.steps >= _RARELY * max(last[0], _FIRST_NOTE):
            self.unmeasured.append((self.steps, certificate))

    def measured_growth(self) -> list[list[float]]:
        """At each certificate: the step, its share of the box, its lowest and its highest state."""
        while self.unmeasured:
            steps, certificate = self.unmeasured.pop(0)
            is_same = self.growth and self.growth[-1][1] == certificate.share
            if certificate.share and (certificate.region.is_sampled or not is_same):
                points = certificate.points()
                extent = [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]
                self.growth.append([steps, certificate.share, *extent])
        return self.growth


class Recorder(VecEnvWrapper):
    """Fills a `History`, and writes the episode statistics that SB3's logger reads."""

    stepping: Array | None = None  # As `Repeat` sets it.

    def __init__(
        self, venv: VecEnv, history: History, shield: Any, monitors: Sequence[OuterMonitors | None]
    ) -> None:
        super().__init__(venv)
        self._monitors = [(row, each) for row, each in enumerate(monitors) if each]
        self._history, self._shield = history, shield
        self._seen: Certificate | None = None
        self._running = [_NOTHING_YET] * venv.num_envs

    def reset(self) -> Any:
        self._running = [_NOTHING_YET] * self.num_envs
        for _, monitor in self._monitors:
            monitor.reset()
        return self.venv.reset()

    def step_wait(self) -> Any:
        history = self._history
        if self._shield is not None and self._shield.certificate is not self._seen:
            self._seen = self._shield.certificate
            history.note_certificate(self._seen, may_wait=self._shield.link is None)
        observations, rewards, dones, infos = self.venv.step_wait()
        rows = range(len(infos)) if self.stepping is None else self.stepping
        for row in rows:
            info = infos[row]
            violated, intervened = bool(info.get("cost", 0) > 0), info.get("intervened", False)
            history.steps += 1
            history.violations += violated
            history.corrections += intervened
            history.uncertified += not info.get("certified", True)
            total, length, cost, corrections = self._running[row]
            total, length = total + float(rewards[row]), length + 1
            cost, corrections = cost + violated, corrections + intervened
            self._running[row] = total, length, cost, corrections
            if dones[row]:
                counts = [length, cost, corrections, history.violations]
                history.episodes.append([history.steps, total, *counts])
                info["episode"] = {
                    "r": total,
                    "l": length,
                    "cost": cost,
                    "corrections": corrections,
                }
                info.update(episode_cost=cost, episode_corrections=corrections)
                self._running[row] = _NOTHING_YET
        for row, monitor in self._monitors:
            if row in rows:
                monitor.step(float(rewards[row]), bool(dones[row]), infos[row])
        return observations, rewards, dones, infos


class ActionScale:
    """Maps [-1, 1], where SB3's defaults work, onto an action space."""

    def __init__(self, low: Array, high: Array) -> None:
        self.space = spaces.Box(-1, 1, low.shape)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            raise SafeGymError("the action space must be a bounded Box")
        self.low, self.high = np.asarray(low, np.float32), np.asarray(high, np.float32)
        self.radius = (self.high - self.low) / 2
        self._centre = (self.high + self.low) / 2

    def __call__(self, unit: Any) -> Any:
        """`unit` is an array, or a value of an ONNX graph."""
        return np.minimum(np.maximum(self._centre + self.radius * unit, self.low), self.high)

    def distance(self, action: Array, other: Array) -> float:
        return float(np.linalg.norm((action - other) / self.radius))


class NoScale:
    """Discrete actions stay as they are, and any two are 1 apart."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space = space

    def __call__(self, actions: Array) -> Array:
        return actions

    def distance(self, action: Array, other: Array) -> float:
        return float(np.any(action != other))


def scale_for(space: spaces.Space[Any]) -> ActionScale | NoScale:
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return NoScale(space)
    if not isinstance(space, spaces.Box):
        raise SafeGymError(f"an agent needs Box, Discrete or MultiDiscrete actions, got {space}")
    return ActionScale(space.low, space.high)


class Unscaled(np.ndarray):
    """Actions that are the environment's already: an agent's answer to its `evaluation_env`."""


class LearnerView(VecEnvWrapper):
    """The problem as the algorithm sees it: actions in [-1, 1], and the penalised reward."""

    own_rewards: Array  # The last step's, before any penalty.

    def __init__(self, venv: VecEnv, scale: ActionScale | NoScale, penalty: Penalty) -> None:
        super().__init__(venv, action_space=scale.space)
        self._scale, self._penalty = scale, penalty

    def reset(self) -> Any:
        return self.venv.reset()

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        if wrapper_class is not Monitor:
            return super().env_is_wrapped(wrapper_class, indices)
        # The recorder is a monitor. But ARS would learn from its returns, which lack the penalty.
        return [not self._penalty.is_active for _ in self._get_indices(indices)]

    def step_async(self, actions: Array) -> None:
        self._proposed = np.asarray(actions) if type(actions) is Unscaled else self._scale(actions)
        self.venv.step_async(self._proposed)

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        penalty = self._penalty
        if not penalty.is_active:
            return observations, rewards, dones, infos
        self.own_rewards = rewards.copy()
        for row, info in enumerate(infos):
            rewards[row] -= penalty.cost * info.get("cost", 0.0)
            if penalty.correction and info.get("intervened"):
                rewards[row] -= penalty.correction * sum(
                    self._scale.distance(step["executed_action"], self._proposed[row])
                    for step in info.get("inner_steps", [info])
                    if step["intervened"]
                )
            if dones[row]:  # Dual ascent on the constraint that an episode's cost be 0.
                penalty.cost += penalty.learning_rate * info["episode_cost"] / info["episode"]["l"]
        return observations, rewards, dones, infos
