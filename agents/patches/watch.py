"""Notices if anything moves the plants between two calls of `learn`.

The shield must never act on a stale state, and users do evaluate on the environment that they
train on. If nothing did, the episodes go on.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import gymnasium

from . import attributes

_MOVES = ("reset", "step")


class _Tripwire:
    """Stands in for one method of a plant, until its first call."""

    def __init__(self, plant: Any, name: str) -> None:
        self._plant, self._name, self._own = plant, name, vars(plant).get(name)
        self._method = self._own or partial(getattr(type(plant), name), plant)
        self.has_tripped = False
        vars(plant)[name] = self

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        self.has_tripped = True
        self.remove()
        return self._method(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self._method,)  # Nobody watches a copy of the plant.

    def remove(self) -> None:
        if vars(self._plant).get(self._name) is self:
            del vars(self._plant)[self._name]
            if self._own is not None:
                vars(self._plant)[self._name] = self._own


class Watch:
    def __init__(self, envs: Iterable[gymnasium.Env[Any, Any]]) -> None:
        self._plants = [env.unwrapped for env in envs]
        self._attributes = [attributes.read(plant) for plant in self._plants]
        self._wires = [_Tripwire(plant, name) for plant in self._plants for name in _MOVES]

    def end(self) -> bool:
        """Whether every plant is as it was left."""
        for wire in self._wires:
            wire.remove()
        if any(wire.has_tripped for wire in self._wires):
            return False
        return self._attributes == [attributes.read(plant) for plant in self._plants]
