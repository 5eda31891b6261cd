"""Episodes that teach nothing: the policy and the shield stay as they are."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from safe_gym import SafeGymError, System
from safe_gym.support.arrays import Array

from ..training.agent import Agent
from ..wrappers.guard import Guard
from ..wrappers.single import ShieldWrapper, attribute
from .referee import BY_CONSTRAINTS, BY_COST, Referee
from .settings import EVALUATION_EPISODES, EVALUATION_SEED
from .simulator import Simulator

_LONGEST_EPISODE = 100_000


class Episode(NamedTuple):
    reward: float
    violations: int
    corrections: int
    states: Array  # The true ones if the environment tells them, or those observed; then signals.
    violations_by: str | None = None  # None on a simulator of ours.


class _Player:
    """An agent through one episode, by the same `predict` that a user would deploy."""

    def __init__(self, agent: Agent, shielded: bool) -> None:
        bare = copy.copy(agent)
        bare.guard = None
        self._bare, self._shielded = bare, agent if shielded and agent.guard else None
        self._state: Any = None
        self._is_start = True

    def __call__(self, observation: Any) -> tuple[Array, bool]:
        """The action, and whether the shield changed it."""
        starts, self._is_start, agent = np.array([self._is_start]), False, self._shielded
        if agent is None or agent.guard is None:
            action, self._state = self._bare.predict(observation, self._state, starts)
            return action, False
        # The policy's own part of the state, which has the actions that were really given.
        own = self._state[:-1] or None if self._state and agent.guard.has_memory else self._state
        proposal = self._bare.predict(observation, own, starts)[0]
        action, self._state = agent.predict(observation, self._state, starts)
        return action, not np.array_equal(proposal, action)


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
    referee = _referee(env, agent.guard)
    if agent.guard is not None:
        env = _guarded(env, agent.guard, filters=shielded and policy is not None)
    horizon = agent.guard and agent.guard.shield.system.horizon
    steps, results = min(horizon or _LONGEST_EPISODE, _LONGEST_EPISODE), []
    for index in range(episodes):
        player = _Player(agent, shielded) if policy is None else lambda x: (policy(x), False)
        film = None if index else frames
        results.append(_episode(env, player, referee, seed + index, steps, film))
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


def _referee(env: gymnasium.Env[Any, Any], guard: Guard | None) -> Referee | None:
    """None for a simulator of ours, which knows the truth."""
    if isinstance(env, Simulator):
        return Referee(env.referee.system, env.action_space, env.shield_options.get("state"))
    if guard is None or env.has_wrapper_attr("simulation"):
        return None
    return Referee(guard.shield.system, env.action_space, guard.state_map)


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


def _state(observation: Any, info: dict[str, Any], referee: Referee | None, system: Any) -> Array:
    """The states and then the signals, as a copy: an environment may reuse its array."""
    if referee is not None:
        return np.concatenate(referee.system.split_observations(referee.observed(observation)))
    truth = info.get("state", observation)
    if isinstance(system, System) and np.shape(observation) == (len(system.observation_names),):
        states, signals = system.split_observations(np.asarray(observation))
        return np.append(info.get("state", states), signals)
    return np.array(truth if np.shape(truth) == np.shape(observation) else observation)


def _episode(
    env: gymnasium.Env[Any, Any],
    player: Callable[[Any], tuple[Array, bool]],
    referee: Referee | None,
    seed: int,
    most_steps: int,
    frames: list[Array] | None,
) -> Episode:
    observation, info = env.reset(seed=seed)
    system = attribute(env, "system")
    states = [_state(observation, info, referee, system)]
    total, violations, corrections, by_cost = 0.0, 0, 0, False
    if referee is not None:
        referee.begin(observation)
    for _ in range(most_steps):
        action, corrected = player(observation)
        observation, reward, terminated, truncated, info = env.step(action)
        states.append(_state(observation, info, referee, system))
        total += float(reward)
        by_cost |= "cost" in info
        if by_cost or referee is None:
            violations += bool(info.get("cost", 0) > 0)
        else:
            violations += referee.is_violation(info.get("executed_action", action), observation)
        corrections += corrected or bool(info.get("intervened"))
        if frames is not None:
            frames.append(np.asarray(env.render()))
        if terminated or truncated:
            break
    counted_by = None if referee is None else BY_COST if by_cost else BY_CONSTRAINTS
    counted_by = attribute(env, "violations_by") or counted_by  # A `Simulator` adds a cost.
    return Episode(total, violations, corrections, np.array(states), counted_by)
