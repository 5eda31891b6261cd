"""Finds out whether a wrapper is an action repeat, by running a copy of it with no plant."""

from __future__ import annotations

import copy
from typing import Any

import gymnasium
import numpy as np

_DECISIONS = 8  # Enough to catch a count that is drawn at random.


class _Dummy(gymnasium.Env[Any, Any]):
    """Gives random observations and rewards, and notes each step."""

    def __init__(self, like: gymnasium.Env[Any, Any]) -> None:
        spaces = copy.deepcopy((like.observation_space, like.action_space))
        self.observation_space, self.action_space = spaces
        self.observation_space.seed(0)
        self.action_space.seed(0)
        self.steps: list[tuple[Any, Any, float]] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.observation_space.sample(), {}

    def step(self, action: Any) -> Any:
        result = self.observation_space.sample(), float(self.np_random.normal(scale=10))
        self.steps.append(copy.deepcopy((action, *result)))
        return *result, False, False, {}


def _are_same(space: gymnasium.Space[Any], one: Any, other: Any) -> bool:
    first, second = (np.asarray(gymnasium.spaces.flatten(space, each)) for each in (one, other))
    return np.array_equal(first, second)


def _times_repeated(wrapper: gymnasium.Env[Any, Any], dummy: _Dummy) -> int:
    dummy.steps, action = [], dummy.action_space.sample()
    observation, reward, *_ = wrapper.step(copy.deepcopy(action))
    actions, observations, rewards = zip(*dummy.steps, strict=True)
    is_plain = (
        all(_are_same(dummy.action_space, action, each) for each in actions)
        and _are_same(dummy.observation_space, observation, observations[-1])
        and np.isclose(float(reward), sum(rewards), atol=1e-4)
    )
    return len(actions) if is_plain else 0


def repeat_count(wrapper: gymnasium.Wrapper[Any, Any, Any, Any]) -> int:
    """The steps for which it holds each action, if it then gives the last observation and the sum
    of the rewards. Otherwise 0.
    """
    try:
        dummy = _Dummy(wrapper.env)
        alone = copy.deepcopy(wrapper, {id(wrapper.env): dummy})
        alone.reset()
        counts = {_times_repeated(alone, dummy) for _ in range(_DECISIONS)}
    except Exception:  # It is the user's code, and needs more of a plant than a repeat does.
        return 0
    is_named = any(word in type(wrapper).__name__.lower() for word in ("repeat", "skip"))
    # One that just passes a step on may do something else that would be lost.
    return counts.pop() if len(counts) == 1 and (counts != {1} or is_named) else 0
