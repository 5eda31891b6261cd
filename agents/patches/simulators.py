"""The simulators behind an environment of any kind, in this process or in a vector's workers."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import gymnasium

_Result = TypeVar("_Result")

PROBE = "_safe_gym_probe"


class _Probe:
    """An attribute of a worker's environment, which applies a function to that environment.

    Workers only call methods by name, and to fetch the environment would pickle it, which can kill
    them. So this finds it among the variables of the worker's loop.
    """

    def __call__(self, function: Callable[[Any], _Result]) -> _Result | None:
        frame = inspect.currentframe()
        for value in frame.f_back.f_locals.values() if frame and frame.f_back else ():
            if isinstance(value, gymnasium.Env) and getattr(value, PROBE, None) is self:
                with suppress(Exception):  # It would end the worker.
                    return function(value)
        return None


class Simulators:
    """One for each copy, with its wrappers; or a native vector, which simulates every copy."""

    def __init__(self, env: Any) -> None:
        self.vector = None if isinstance(env, gymnasium.Env) else env.unwrapped
        held = {} if self.vector is None else vars(self.vector)
        self.are_remote = "remotes" in held or "parent_pipes" in held  # SB3's, and Gymnasium's.
        self.local: list[Any] = []
        if self.are_remote:
            self._call("set_wrapper_attr", PROBE, _Probe())
        elif self.vector is None:
            self.local = [env]
        elif isinstance(held.get("envs"), list) and len(held["envs"]) == env.num_envs:
            self.local = list(held["envs"])
        else:
            self.local = [self.vector]
        self.count: int = env.num_envs if self.are_remote else len(self.local)

    def _call(self, *arguments: Any) -> Any:
        vector: Any = self.vector
        return (vector.env_method if hasattr(vector, "env_method") else vector.call)(*arguments)

    def map(self, function: Callable[[Any], _Result]) -> list[_Result | None]:
        """`function` of each, which must pickle. None stands for a worker that cannot say."""
        if self.are_remote:
            return list(self._call(PROBE, function))
        return [function(env) for env in self.local]
