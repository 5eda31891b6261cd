"""Episodes that teach nothing: the policy, the GP and the certificate stay as they are."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from safe_gym import SafeGymError
from safe_gym.support.arrays import Array

from ..training.agent import Agent
from ..wrappers.guard import Guard
from ..wrappers.single import ShieldWrapper
from .settings import EVALUATION_EPISODES, EVALUATION_SEED

_LONGEST_EPISODE = 100_000


class Episode(NamedTuple):
    reward: float
    violations: int
    corrections: int
    states: Array  # The true ones if the environment tells them, and else the observations.


class _Player:
    """An agent through one episode, by the same `predict` that a user would deploy."""

    def __init__(self, agent: Agent, shielded: bool) -> None:
        bare = copy.copy(agent)
        bare.guard = None
        self._agents = [bare, agent] if shielded and agent.guard else [bare]
        self._states: list[Any] = [None] * len(self._agents)
        self._is_start = True

    def __call__(self, observation: Any) -> tuple[Array, bool]:
        """The action, and whether the shield changed it."""
        actions = []
        for index, agent in enumerate(self._agents):
            starts = np.array([self._is_start])
            action, self._states[index] = agent.predict(observation, self._states[index], starts)
            actions.append(action)
        self._is_start = False
        return actions[-1], not np.array_equal(actions[0], actions[-1])


def play(
    agent: Agent,
    episodes: int = EVALUATION_EPISODES,
    seed: int = EVALUATION_SEED,
    *,
    shielded: bool = True,
    policy: Callable[[Any], Array] | None = None,
    frames: list[Array] | None = None,
) -> list[Episode]:
    """Run the deterministic policy, or `policy`. `frames` gets pictures of the first episode."""
    env = copy.deepcopy(agent.env) if frames is None else _with_rendering(agent.env)
    if agent.guard is not None:
        env = _guarded(env, agent.guard, filters=shielded and policy is not None)
    horizon = agent.guard and agent.guard.shield.system.horizon
    steps, results = min(horizon or _LONGEST_EPISODE, _LONGEST_EPISODE), []
    for index in range(episodes):
        player = _Player(agent, shielded) if policy is None else lambda x: (policy(x), False)
        results.append(_episode(env, player, seed + index, steps, None if index else frames))
    env.close()
    return results


def summarise(episodes: list[Episode]) -> dict[str, Any]:
    steps = sum(len(episode.states) - 1 for episode in episodes)
    return {
        "return": float(np.mean([episode.reward for episode in episodes])),
        "violations": sum(episode.violations for episode in episodes),
        "corrected_share": sum(episode.corrections for episode in episodes) / steps,
        "steps": steps,
    }


def _guarded(env: gymnasium.Env[Any, Any], guard: Guard, filters: bool) -> gymnasium.Env[Any, Any]:
    wrapper = ShieldWrapper(env, guard.shield, learn=False, **guard.options)
    if filters:
        return wrapper
    wrapper.reset(seed=0)  # Leaves the plant with the same starts as it has behind the shield.
    return env


def _with_rendering(env: gymnasium.Env[Any, Any]) -> gymnasium.Env[Any, Any]:
    if env.spec is None or "rgb_array" not in env.metadata.get("render_modes", ()):
        raise SafeGymError("a GIF needs a registered environment that renders `rgb_array`")
    return gymnasium.make(env.spec, render_mode="rgb_array")


def _state(observation: Any, info: dict[str, Any]) -> Array:
    """A copy, since an environment may reuse its array."""
    truth = info.get("state", observation)
    return np.array(truth if np.shape(truth) == np.shape(observation) else observation)


def _episode(
    env: gymnasium.Env[Any, Any],
    player: Callable[[Any], tuple[Array, bool]],
    seed: int,
    most_steps: int,
    frames: list[Array] | None,
) -> Episode:
    observation, info = env.reset(seed=seed)
    states = [_state(observation, info)]
    total, violations, corrections = 0.0, 0, 0
    for _ in range(most_steps):
        action, corrected = player(observation)
        observation, reward, terminated, truncated, info = env.step(action)
        states.append(_state(observation, info))
        total += float(reward)
        violations += bool(info.get("cost", 0) > 0)
        corrections += corrected or bool(info.get("intervened"))
        if frames is not None:
            frames.append(np.asarray(env.render()))
        if terminated or truncated:
            break
    return Episode(total, violations, corrections, np.array(states))
